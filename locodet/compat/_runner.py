"""Building mmengine's Runner quietly, and more than once in a process."""

import contextlib
import io
import logging
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from mmengine import Config
from mmengine.runner import Runner

from locodet.compat._checkpoints import PlainCheckpointHook


@contextlib.contextmanager
def open_runner(cfg: Config, resume_from: Path | None) -> Iterator[Runner]:
    """A Runner whose log goes to its file, and only warnings to the console."""
    # mmengine 0.10.7 keeps loggers and visualizers in global tables by name. Without a name of
    # its own, a second run would write into the first one's folder.
    cfg.experiment_name = f"run_{uuid.uuid4().hex[:8]}"
    # It has one level for both file and console, and prints the whole config while it is built.
    with contextlib.redirect_stdout(io.StringIO()):
        runner = Runner.from_cfg(cfg)
    console = runner.logger.handlers[0]
    console.setStream(sys.stderr)
    console.setLevel(logging.WARNING)
    # Its own checkpoint writer uses FileClient, and then warns the user about that.
    console.addFilter(lambda record: "will be deprecated in future" not in record.getMessage())
    # Not through the config, which is saved: run again, it would start from the trained detector.
    runner._resume = resume_from is not None
    if resume_from:
        runner._load_from = str(resume_from)
    runner.register_hook(PlainCheckpointHook())
    try:
        yield runner
    finally:
        for handler in runner.logger.handlers:
            handler.close()
        runner.logger.handlers = [logging.NullHandler()]  # it stays mmengine's current logger
