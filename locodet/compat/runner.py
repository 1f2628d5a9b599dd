"""mmengine's Runner on CPUs as on GPUs: quiet, safe to resume, and more than once in a process."""

import contextlib
import functools
import io
import logging
import re
import sys
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mmengine.device.utils
import numpy as np
import torch
from mmengine import Config
from mmengine.config import config
from mmengine.hooks import Hook
from mmengine.model import MMDistributedDataParallel
from mmengine.optim import OptimWrapper
from mmengine.runner import BaseLoop, Runner
from mmengine.visualization import TensorboardVisBackend
from torch import Tensor, nn
from torch.distributed import GradBucket
from torch.utils.data import DataLoader

from locodet.common.processes.devices import local_device
from locodet.common.processes.distributed import gather_rows, processes
from locodet.common.processes.sync_norm import synchronise_on_cpu
from locodet.compat.random_state import GlobalBatchSampler, RandomStateHook, report_random_state

# Its own checkpoint writer uses FileClient and then warns about that, and skipping takes no time.
_NEEDLESS_WARNINGS = ("will be deprecated in future", "Advance dataloader")

_format_code = config.FormatCode


@functools.lru_cache(maxsize=1)
def _formatted(text: str, style: tuple[tuple[str, object], ...]) -> tuple[str, bool]:
    return _format_code(text, style_config=dict(style))


def _format_once(text: str, style_config: dict[str, object], **unused: Any) -> tuple[str, bool]:
    """Format a config's text, and remember the last one.

    mmengine 0.10.7 runs yapf over the whole config four times before the first step, and again for
    each checkpoint. When it reads a config, it fills in ``{{ fileDirname }}`` and the like even
    inside a class's name. Two braces meet only in strings, so the second is escaped.
    """
    text = re.sub(r"(?<=\{)\{", r"\\x7b", text)
    return _formatted(text, tuple(style_config.items()))


config.FormatCode = _format_once


class PlainCheckpointHook(Hook):
    """Makes detector checkpoints that load with ``weights_only=True`` and never run code.

    mmengine 0.10.7 pickles ``HistoryBuffer`` objects into a checkpoint, which torch 2.6 and later
    refuse to load. On resuming, it also executes the text in ``meta["config"]`` as Python.
    """

    priority = "LOWEST"  # after every hook that adds to a checkpoint

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        # The hub holds the windows that smooth logged values. They refill in a few steps.
        checkpoint["message_hub"] = {"log_scalars": {}, "runtime_info": {}, "resumed_keys": {}}
        for key in checkpoint.keys() - {"state_dict"}:
            checkpoint[key] = _plain(checkpoint[key])

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict[str, Any]) -> None:
        checkpoint.get("meta", {}).pop("config", None)


def _plain(value: Any) -> Any:
    """Built-in containers and numbers in place of ``ConfigDict`` and NumPy's."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_plain(item) for item in value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


class _CpuDataParallel(MMDistributedDataParallel):
    def _passing_sync_batchnorm_handle(self, module: nn.Module) -> None:
        """In torch 2.14, all that this does is refuse any kind of SyncBatchNorm on a CPU."""


def _average_in_order(state: None, bucket: GradBucket) -> torch.futures.Future[Tensor]:
    """Average gradients by adding them in the order of the ranks.

    In gloo's own sum, the order depends on a gradient's place in its bucket. DDP changes that place
    after its first step, so a resumed run would round differently.
    """
    shares = gather_rows(bucket.buffer().div(processes())[None])
    future: torch.futures.Future[Tensor] = torch.futures.Future()
    future.set_result(functools.reduce(torch.add, shares))
    return future


class _Runner(Runner):
    def wrap_model(self, model_wrapper_cfg: Any, model: nn.Module) -> nn.Module:
        """Wrap the model for several processes, on CPUs too.

        mmengine 0.10.7 assumes a GPU for each process, and torch's SyncBN refuses CPUs.
        """
        if not self.distributed or torch.cuda.is_available():
            return super().wrap_model(model_wrapper_cfg, model)
        synchronise_on_cpu(model)
        unused = self.cfg.get("find_unused_parameters", False)
        wrapped = _CpuDataParallel(model, broadcast_buffers=False, find_unused_parameters=unused)
        wrapped.register_comm_hook(None, _average_in_order)
        return wrapped

    @staticmethod
    def build_dataloader(*args: Any, **options: Any) -> DataLoader:
        loader = Runner.build_dataloader(*args, **options)
        if isinstance(loader.batch_sampler, GlobalBatchSampler) and loader.num_workers:
            report_random_state(loader)
        return loader

    def load_checkpoint(self, *args: Any, **options: Any) -> Any:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints past its logger
            return super().load_checkpoint(*args, **options)

    def scale_lr(self, optim_wrapper: OptimWrapper, auto_scale_lr: Any = None) -> None:
        """Scale the learning rate by our batch size, which counts all processes already."""
        if auto_scale_lr and auto_scale_lr.get("enable"):
            base = auto_scale_lr["base_batch_size"] * self.world_size
            super().scale_lr(optim_wrapper, {**auto_scale_lr, "base_batch_size": base})


def detector_of(runner: Runner) -> Any:
    """The model without its wrapper for several processes."""
    return getattr(runner.model, "module", runner.model)


def log_to_tensorboard(runner: Runner, folder: Path) -> None:
    """Add TensorBoard to the trackers. Not through the config, which is saved with its paths."""
    runner.visualizer._vis_backends["--tensorboard"] = TensorboardVisBackend(str(folder))


def _end_loader_processes(runner: Runner) -> None:
    """Drop the loaders' iterators. Left to the garbage collector, each process costs 5 seconds."""
    for loop in (runner._train_loop, runner._val_loop):
        if isinstance(loop, BaseLoop):
            loop.dataloader_iterator = loop.dataloader._iterator = None


@contextlib.contextmanager
def open_runner(cfg: Config, resume_from: Path | None) -> Iterator[Runner]:
    """A Runner whose log goes to its file, and only warnings to the console.

    The caller has joined the process group, since mmengine's ``init_dist`` needs a GPU.
    """
    # mmengine 0.10.7 keeps loggers and visualizers in global tables by name. Without a name of
    # its own, a second run would write into the first one's folder.
    cfg.experiment_name = f"run_{uuid.uuid4().hex[:8]}"
    # It would choose Apple's MPS by itself, which has no double precision and lacks operators.
    mmengine.device.utils.DEVICE = local_device().type
    cfg.launcher = "pytorch" if processes() > 1 else "none"
    # It has one level for both file and console, and prints the whole config while it is built.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Setting MKL_NUM_THREADS|`broadcast_buffers` is depre")
        runner = _Runner.from_cfg(cfg)
    # In channels last, a 1x1 kernel has two sets of strides for one layout, which alarms DDP.
    warnings.filterwarnings("ignore", r"(?s)Grad strides do not match .*, 1, 1\], strides")
    console = runner.logger.handlers[0]
    console.setStream(sys.stderr)
    console.setLevel(logging.WARNING if runner.rank == 0 else logging.ERROR)
    console.addFilter(lambda entry: not any(t in entry.getMessage() for t in _NEEDLESS_WARNINGS))
    # Not through the config, which is saved: run again, it would start from the trained detector.
    runner._resume = resume_from is not None
    if resume_from:
        runner._load_from = str(resume_from)
    runner.register_hook(PlainCheckpointHook())
    runner.register_hook(RandomStateHook())
    try:
        yield runner
    finally:
        _end_loader_processes(runner)
        runner.visualizer.close()  # mmengine never does, so a tracker could lose its last figures
        for handler in runner.logger.handlers:
            handler.close()
        runner.logger.handlers = [logging.NullHandler()]  # it stays mmengine's current logger
