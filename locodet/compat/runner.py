"""mmengine's Runner on CPUs as on GPUs, built quietly, and more than once in a process."""

import contextlib
import io
import logging
import sys
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mmengine import Config
from mmengine.model import MMDistributedDataParallel
from mmengine.optim import OptimWrapper
from mmengine.runner import Runner
from torch import nn

from locodet.common.distributed import local_device, processes
from locodet.common.sync_norm import synchronise_on_cpu
from locodet.compat.batches import SkipBatchesHook
from locodet.compat.checkpoints import PlainCheckpointHook

# Its own checkpoint writer uses FileClient and then warns about that, and skipping takes no time.
_NEEDLESS_WARNINGS = ("will be deprecated in future", "Advance dataloader")


class _CpuDataParallel(MMDistributedDataParallel):
    def _passing_sync_batchnorm_handle(self, module: nn.Module) -> None:
        """In torch 2.14, all that this does is refuse any kind of SyncBatchNorm on a CPU."""


class _Runner(Runner):
    def wrap_model(self, model_wrapper_cfg: Any, model: nn.Module) -> nn.Module:
        """Wrap the model for several processes, on CPUs too.

        mmengine 0.10.7 assumes a GPU for each process, and torch's SyncBN refuses CPUs.
        """
        if not self.distributed or local_device().type == "cuda":
            return super().wrap_model(model_wrapper_cfg, model)
        synchronise_on_cpu(model)
        unused = self.cfg.get("find_unused_parameters", False)
        return _CpuDataParallel(model, broadcast_buffers=False, find_unused_parameters=unused)

    def scale_lr(self, optim_wrapper: OptimWrapper, auto_scale_lr: Any = None) -> None:
        """Scale the learning rate by our batch size, which counts all processes already."""
        if auto_scale_lr and auto_scale_lr.get("enable"):
            base = auto_scale_lr["base_batch_size"] * self.world_size
            super().scale_lr(optim_wrapper, {**auto_scale_lr, "base_batch_size": base})


def detector_of(runner: Runner) -> Any:
    """The model without its wrapper for several processes."""
    return getattr(runner.model, "module", runner.model)


@contextlib.contextmanager
def open_runner(cfg: Config, resume_from: Path | None) -> Iterator[Runner]:
    """A Runner whose log goes to its file, and only warnings to the console.

    The caller has joined the process group, since mmengine's ``init_dist`` needs a GPU.
    """
    # mmengine 0.10.7 keeps loggers and visualizers in global tables by name. Without a name of
    # its own, a second run would write into the first one's folder.
    cfg.experiment_name = f"run_{uuid.uuid4().hex[:8]}"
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
    runner.register_hook(SkipBatchesHook())
    try:
        yield runner
    finally:
        for handler in runner.logger.handlers:
            handler.close()
        runner.logger.handlers = [logging.NullHandler()]  # it stays mmengine's current logger
