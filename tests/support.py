import dataclasses
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LOCO = [sys.executable, "-m", "locodet"]
TINY_RECIPE = {"width": 8, "image_size": 32, "batch_size": 4, "epochs": 2, "warmup_epochs": 1}
TINY_RUN = {
    "train_cfg.max_epochs": 1,
    "train_dataloader.dataset.pipeline.2.scale": (144, 96),
    "val_dataloader.dataset.pipeline.1.scale": (144, 96),
    "model.train_cfg.rcnn.sampler.num": 16,
    "model.test_cfg.rpn.max_per_img": 20,
}


def python(*args, cwd=None, **env):
    command = [sys.executable, *map(str, args)]
    return subprocess.run(
        command, cwd=cwd, env={**os.environ, **env}, capture_output=True, text=True, timeout=900
    )


def loco(*args, **keywords):
    return python("-m", "locodet", *args, **keywords)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def torchrun(*layout):
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [sys.executable, "-m", "torch.distributed.run", *address, *layout]


def assignments(options):
    return [f"{key}={value}" for key, value in options.items()]


def signal_once_written(path, name, command):
    """Start ``command``, and signal it and its loader processes as soon as ``path`` exists."""
    with subprocess.Popen(list(map(str, command)), cwd=ROOT, start_new_session=True) as process:
        deadline = time.monotonic() + 180
        while not path.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        os.killpg(process.pid, getattr(signal, name))
    assert path.exists()
    return process.returncode


def load(path):
    import torch  # not at the top, since tests of plain code use this module too

    return torch.load(path, weights_only=True)


def edit_json(path, change):
    content = json.loads(path.read_bytes())
    change(content)
    path.write_text(json.dumps(content))


def randomise_norms(network):
    """Fresh norm layers hide faults: zero gammas silence blocks, and default statistics agree."""
    import torch

    for module in network.modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            for tensor in (module.weight, module.running_var):
                tensor.data.uniform_(0.5, 1.5)
            for tensor in (module.bias, module.running_mean):
                if tensor is not None:
                    tensor.data.normal_(0, 0.2)
    return network


class Trap:
    """Creates a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def with_larger_convolutions(resnet):
    """A backbone file of the same features, whose convolutions' weights are 16 times as large."""
    weights = dict(resnet.state_dict)
    for key, tensor in weights.items():
        if tensor.ndim == 4 or key.endswith("running_mean"):
            weights[key] = tensor * 16
        elif key.endswith("running_var"):
            weights[key] = tensor * 16**2
    return dataclasses.replace(resnet, state_dict=weights)
