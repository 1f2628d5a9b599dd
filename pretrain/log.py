"""A pretraining run's log: ``metrics.jsonl``, a progress bar and, if asked for, TensorBoard."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from locodet.common.files import write_atomically
from locodet.common.pretrainer import PRETRAINING_LOG
from locodet.common.progress import TENSORBOARD, progress_bar, require_tensorboard

Log = Callable[[int, float, dict[str, float]], None]  # takes step, learning rate and losses


@contextmanager
def open_log(folder: Path, done: int, total: int, tensorboard: bool) -> Iterator[Log]:
    """Yield a function that logs one step, in a run that has ``done`` steps behind it.

    Lines after that step are dropped, since those steps will be run again.
    """
    path = folder / PRETRAINING_LOG
    with ExitStack() as stack:
        board = stack.enter_context(_board(folder, done)) if tensorboard else None
        lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
        write_atomically(path, b"".join(line for line in lines[:done] if line.endswith(b"\n")))
        file = stack.enter_context(path.open("a", buffering=1))
        bar = stack.enter_context(progress_bar("pretrain", total, done))

        def log(step: int, rate: float, losses: dict[str, float]) -> None:
            record = {"step": step, "lr": rate, "loss": losses}
            file.write(json.dumps(record) + "\n")
            bar.set_postfix(losses, refresh=False)
            bar.update()
            if board:
                board.add_scalar("lr", rate, step)
                for name, loss in losses.items():
                    board.add_scalar(f"loss/{name}", loss, step)

        yield log


def _board(folder: Path, done: int) -> Any:
    require_tensorboard()
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(str(folder / TENSORBOARD), purge_step=done + 1)
