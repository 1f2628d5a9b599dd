"""A pretraining run's log: ``metrics.jsonl``, a progress bar and, if asked for, TensorBoard."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError
from locodet.common.files import write_atomically
from locodet.common.progress import progress_bar

_FILE = "metrics.jsonl"

Log = Callable[[int, float, dict[str, float]], None]  # takes the step, the rate and the losses


@contextmanager
def open_log(folder: Path, done: int, total: int, tensorboard: bool) -> Iterator[Log]:
    """Lines after step ``done`` are dropped, since those steps will be run again."""
    path = folder / _FILE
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


def read_log(folder: Path) -> list[dict[str, Any]]:
    path = folder / _FILE
    if not path.is_file():
        raise UserError(f"{folder} has no {_FILE}. Give the --out folder of `loco pretrain`.")
    records = []
    lines = path.read_bytes().splitlines(keepends=True)
    for number, line in enumerate(lines, start=1):
        try:
            record = json.loads(line)
            records.append({"step": int(record["step"]), "loss": dict(record["loss"])})
        except (ValueError, KeyError, TypeError) as error:
            if line.strip() and line.endswith(b"\n"):  # else blank, or still being written
                raise UserError(f"{path} is damaged at line {number}.") from error
    if not records:
        raise UserError(f"{path} has no steps yet.")
    return records


def _board(folder: Path, done: int) -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise UserError("TensorBoard is not installed. Run `pip install tensorboard`.") from error
    return SummaryWriter(str(folder / "tensorboard"), purge_step=done + 1)
