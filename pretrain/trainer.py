"""The pretraining loop and its log. It saves on SIGTERM, which schedulers send before a kill."""

import json
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch.backends import cudnn
from torch.utils.data import DataLoader

from locodet.backbones.file import BackboneFile
from locodet.common.errors import RunError, UserError
from locodet.common.files import StrPath, remove_leftovers, write_atomically
from locodet.common.folders import claimed
from locodet.common.ownership import require_replaceable
from locodet.common.pretrainer import EXECUTION_FIELDS, PRETRAINING_LOG
from locodet.common.processes.cores import sharing_cores
from locodet.common.processes.devices import warn_of_slow_precision
from locodet.common.processes.distributed import (
    from_all,
    joined,
    on_first,
    processes,
    rank,
    sum_over_processes,
)
from locodet.common.processes.memory import usable_cores
from locodet.common.progress import TENSORBOARD, progress_bar, require_tensorboard, say
from locodet.data.images.files import ImageList, find_images, fingerprint, hash_contents
from locodet.data.images.pixel_range import range_for_training
from pretrain.checkpoint import Checkpoint
from pretrain.cost import peak_activation_bytes
from pretrain.recipe import Recipe, architecture_of
from pretrain.start import Start, open_start
from pretrain.state import ImageFacts, StepReport, TrainingState
from pretrain.views import Batch, Batches, batch_keys

_MEMORY_ADVICE = (
    "Use more processes, a smaller batch_size, or --set low_memory=true precision=bfloat16."
)
_LOG_MARKER = r'\A(\Z|\{"step": \d+, "lr": [^,]+, "loss": \{)'
_PIPELINE_STEPS = 10  # between reports, each of which makes all its processes wait for the last
_WORKER_GRACE_SECONDS = 60
_Log = Callable[[StepReport], None]


def train(
    recipe: Recipe,
    data: StrPath | Sequence[StrPath],
    out: StrPath,
    *,
    tensorboard: bool = False,
    pixel_range: Sequence[float] | None = None,
) -> Path:
    """Pretrain on a folder of images, or a list of image files, and return ``out/last.pth``.

    The checkpoint is replaced after every epoch. If ``out`` holds one already, the run continues
    from it, provided that the recipe and the images are the same. On SIGTERM the run saves, and
    raises ``SystemExit(143)``. Under torchrun, call this from every process. ``pixel_range``
    has the values of black and white in images of more than 8 bits, which by default are found.
    To start from a trained backbone, call ``locodet.rank.adapt_backbone``.
    """
    architecture_of(recipe)  # raises at once for a recipe that needs such a backbone
    return train_from(None, recipe, data, out, tensorboard, pixel_range)


def train_from(
    start: Start | None,
    recipe: Recipe,
    data: StrPath | Sequence[StrPath],
    out: StrPath,
    tensorboard: bool,
    pixel_range: Sequence[float] | None,
) -> Path:
    """Do what ``train`` does, from a backbone or else from random weights."""
    path = Path(out) / "last.pth"
    with joined() as device, ExitStack() as stack:
        if recipe.model_parallel == "no" and recipe.batch_size % processes():
            raise UserError(
                f"A batch of {recipe.batch_size} cannot be split evenly over {processes()} "
                "processes. Change their number, or --set batch_size=N."
            )
        source = started_from = None
        if start:
            source, started_from = on_first(lambda: open_start(start, recipe, path))
        if device.type == "cuda":
            _warn_of_memory(recipe, device, source)
            # Every step has the same shapes, so it pays to let cuDNN time its algorithms.
            stack.callback(setattr, cudnn, "benchmark", cudnn.benchmark)
            cudnn.benchmark = True
        elif rank() == 0:
            warn_of_slow_precision(recipe.precision)
        images, described = on_first(lambda: _list_images(data, recipe.batch_size, pixel_range))
        on_first(lambda: stack.enter_context(claimed(path.parent)))
        if started_from:
            started_from = replace(started_from, image_folder=_folder_of(data))
        state = TrainingState(recipe, described, device, source, started_from)
        if saved := on_first(lambda: _saved_run(path, recipe, described)):
            state.restore(saved)
            _tell(f"{path} holds {state.step} of {state.total_steps} steps already.")
        del saved, source
        if state.step < state.total_steps:
            _run(state, images, path, device, tensorboard)
        if state.unreadable:
            _tell(f"{len(state.unreadable)} of the {len(images)} images could not be read.")
        _tell(f"Checkpoint: {path}, at step {state.step} of {state.total_steps}.")
        if start and state.step == state.total_steps:
            _tell(start.next_step)
    if state.step < state.total_steps:
        raise SystemExit(128 + signal.SIGTERM)
    return path


def _warn_of_memory(
    recipe: Recipe, device: torch.device, source: BackboneFile | None = None
) -> None:
    """Warn at once if the batch is unlikely to fit, since listing the images takes minutes."""
    if recipe.low_memory or recipe.model_parallel != "no":  # the estimate does not hold for these
        return
    views = 2 * recipe.batch_size // processes()
    needed = views * peak_activation_bytes(recipe, source)
    available = torch.cuda.get_device_properties(device).total_memory
    if needed > 0.9 * available:
        _tell(
            f"Warning: {views} views need about {needed / 1e9:.0f} GB on each GPU, which has "
            f"{available / 1e9:.0f} GB. {_MEMORY_ADVICE}"
        )


def _run(
    state: TrainingState, images: ImageList, path: Path, device: torch.device, tensorboard: bool
) -> None:
    """Train from ``state.step`` to the end or to SIGTERM, and save after each epoch."""
    with ExitStack() as stack:
        terminated = stack.enter_context(_deferred_sigterm())
        fit_threads = stack.enter_context(sharing_cores())
        log = stack.enter_context(_open_log(path.parent, state, tensorboard))
        unreadable: list[int] = []
        for batch in load_batches(state, images, device):
            fit_threads()
            try:
                state.update(batch.finished(device) if batch else None)
            except torch.OutOfMemoryError as error:
                raise RunError(f"The batch does not fit on the GPU. {_MEMORY_ADVICE}") from error
            if batch:
                unreadable += batch.unreadable
            ends_epoch = state.step % state.steps_per_epoch == 0
            if state.pipeline and state.step % _PIPELINE_STEPS and not ends_epoch:
                continue
            for report in state.report():
                log(report)

            # All processes must save or stop together, whichever of them saw the cause.
            flags = torch.tensor([len(unreadable), terminated.is_set()], device=device)
            any_unreadable, stop = sum_over_processes(flags).tolist()
            if any_unreadable:
                _note_unreadable(state, images, from_all(unreadable))
                unreadable = []
            if stop or ends_epoch:
                state.save(path)
            if stop:
                _tell("Saved and stopped on SIGTERM. The same command continues.")
                break


def load_batches(
    state: TrainingState, images: ImageList, device: torch.device
) -> Iterable[Batch | None]:
    """This process's remaining batches. Above the first of a pipeline, each is None."""
    if state.pipeline and rank() > 0:
        return [None] * (state.total_steps - state.step)
    sharers = 1 if state.pipeline else processes()
    return DataLoader(
        Batches(images, state.recipe),
        batch_size=None,
        sampler=batch_keys(len(images), state.recipe, state.step, rank(), sharers),
        num_workers=min(state.recipe.workers, usable_cores()),
        worker_init_fn=_outlast_sigterm,
        pin_memory=device.type == "cuda",
    )


def _list_images(
    data: StrPath | Sequence[StrPath], batch_size: int, stated_range: Any
) -> tuple[ImageList, ImageFacts]:
    """The images, and what a checkpoint keeps of them."""
    if isinstance(data, str | os.PathLike):
        paths = find_images(Path(data))
    else:
        paths = [Path(file) for file in data]
    if len(paths) < batch_size:
        raise UserError(
            f"There are {len(paths)} images, fewer than one batch of {batch_size}. "
            "Add images, or lower the batch with --set batch_size=N."
        )
    described: ImageFacts = {"images": len(paths), "fingerprint": fingerprint(paths)}
    described["images_sha256"] = hash_contents(paths)
    pixel_range = range_for_training(paths, stated_range)
    if pixel_range:
        described["pixel_range"] = list(pixel_range)
    return ImageList(paths, pixel_range), described


def _folder_of(data: StrPath | Sequence[StrPath]) -> str:
    paths = [data] if isinstance(data, str | os.PathLike) else data
    return os.path.commonpath([Path(path).expanduser().absolute() for path in paths])


def _saved_run(path: Path, recipe: Recipe, data: ImageFacts) -> Checkpoint | None:
    """Read the checkpoint to resume from, if there is one. It must be of this same run."""
    remove_leftovers(path)
    if not path.exists():
        require_replaceable(path.with_name(PRETRAINING_LOG), _LOG_MARKER)
        return None
    saved = Checkpoint.read(path)
    before = asdict(Recipe(**saved.recipe))
    changes = [
        f"{key} was {before[key]} and is now {value}"
        for key, value in asdict(recipe).items()
        if value != before[key] and key not in EXECUTION_FIELDS
    ]
    if saved.data["fingerprint"] != data["fingerprint"]:
        changes.append("the images differ")
    elif saved.data.get("images_sha256") not in (None, data["images_sha256"]):
        changes.append("the images have been edited")
    elif saved.data.get("pixel_range") != data.get("pixel_range"):
        low, high = saved.data.get("pixel_range", (0, 65535))
        changes.append(f"its images were read with --pixel-range {low} {high}")
    if changes:
        raise UserError(f"{path} is from another run: {'; '.join(changes)}. Choose another --out.")
    return saved


def _note_unreadable(state: TrainingState, images: ImageList, indices: list[int]) -> None:
    for index in sorted(set(indices) - state.unreadable):
        _tell(f"Warning: cannot read {images.path(index)}. Other images take its place.")
    state.unreadable.update(indices)
    images.require_few_unreadable(state.unreadable)


def _tell(message: str) -> None:
    """Print a message once, however many processes there are."""
    if rank() == 0:
        say(message)


@contextmanager
def _deferred_sigterm() -> Iterator[threading.Event]:
    """Inside the block, SIGTERM only sets the event."""
    received = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # only that one may listen
        yield received
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: received.set())
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, previous)


def _outlast_sigterm(worker_id: int) -> None:
    """Let a loader process live on for a while after SIGTERM.

    It gets the signal too, and its death would abort the step under way.
    """
    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(_WORKER_GRACE_SECONDS))


@contextmanager
def _open_log(folder: Path, state: TrainingState, tensorboard: bool) -> Iterator[_Log]:
    """Yield a function that logs a step to metrics.jsonl, a progress bar and any TensorBoard.

    Only the first process logs. Lines after ``state.step`` are dropped, as those steps run again.
    """
    if rank() > 0:
        yield lambda report: None
        return
    path, done = folder / PRETRAINING_LOG, state.step
    with ExitStack() as stack:
        board = stack.enter_context(_board(folder, done)) if tensorboard else None
        lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
        write_atomically(path, b"".join(line for line in lines[:done] if line.endswith(b"\n")))
        file = stack.enter_context(path.open("a", buffering=1))
        bar = stack.enter_context(progress_bar("pretrain", state.total_steps, done))

        def log(report: StepReport) -> None:
            step, rate, losses = report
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
