"""A run that has started, as an evaluation sees it: its inputs, its guards and its checkpoint."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from locodet.backbones.architecture import ALL_FROZEN
from locodet.backbones.file import BackboneFile
from locodet.backbones.frozen import FrozenBackbone
from locodet.common.errors import RunError, first_few
from locodet.common.files import write_atomically
from locodet.common.plain_data import as_plain
from locodet.common.processes.distributed import on_first, rank
from locodet.common.progress import progress_bar, say
from locodet.common.tensor_files import load_tensors, to_bytes
from locodet.data.reading import Reading
from locodet.results.records.record import RunDescription
from locodet.results.records.result import (
    CHECKPOINT,
    CONVERTED_BACKBONE,
    LOSSES,
    Progress,
    write_progress,
)

CHECKPOINT_VERSION = 1
_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


@dataclass(frozen=True)
class Job:
    """A run that has been checked. It holds plain values, so other processes can be sent it."""

    evaluation: str
    folder: str
    backbone_file: str
    record: RunDescription
    config: dict[str, Any]
    tensorboard: bool


class BackboneGuard:
    """Proves that a run starts from the backbone file, and leaves its frozen part alone."""

    def __init__(self, backbone: BackboneFile) -> None:
        self._backbone, self._frozen = backbone, list[str]()
        self._must_change = False
        self._weights: Callable[[], Mapping[str, Tensor]] | None = None

    def watch(
        self,
        weights: Callable[[], Mapping[str, Tensor]],
        frozen_stages: int = ALL_FROZEN,
        norm_eval: bool = True,
    ) -> None:
        """Say how to get the ``state_dict`` of the backbone in use, and what must stay frozen.

        That is not taken from ``requires_grad``, since this flag is what is under test.
        """
        self._weights, architecture = weights, self._backbone.architecture
        self._frozen = [
            key
            for key in self._backbone.state_dict
            if architecture.is_frozen(key, frozen_stages)
            or (norm_eval and key.endswith(_STATISTICS))
        ]

    def release_statistics(self) -> None:
        """Let the norms' statistics move, for a protocol that estimates them."""
        self._frozen = [key for key in self._frozen if not key.endswith(_STATISTICS)]

    def require_tuning(self) -> None:
        """Have ``check_end`` prove that most of what is not frozen has changed.

        Weight decay alone cannot do that, if the norms and biases have none.
        """
        self._must_change = True

    def check_start(self, resumed: bool = False) -> None:
        """Call this before the first step. In a ``resumed`` run, what is not frozen has moved."""
        if wrong := self._differing(only_frozen=resumed):
            raise RunError(
                f"Before the first step, {len(wrong)} backbone tensors differ from the backbone "
                f"file: {first_few(wrong)}. Look for load_from, a hook or a backbone setting "
                "that replaces them."
            )

    def check_end(self) -> None:
        if wrong := self._differing(only_frozen=True):
            raise RunError(
                f"{len(wrong)} frozen backbone tensors changed during training: "
                f"{first_few(wrong)}. The scores are not those of a frozen backbone, so no result "
                "was written."
            )
        tuned = len(self._backbone.state_dict) - len(self._frozen)
        if self._must_change and 2 * (changed := len(self._differing(False))) <= tuned:
            raise RunError(
                f"Only {changed} of the backbone's {tuned} tuned tensors changed during training. "
                "The scores are not those of a tuned backbone, so no result was written. Its "
                "learning rate may be zero, or the run may have ended early in its warm-up."
            )

    def current_weights(self) -> dict[str, Tensor]:
        assert self._weights is not None
        return {key: tensor.cpu() for key, tensor in self._weights().items()}

    def _differing(self, only_frozen: bool) -> list[str]:
        if self._weights is None:
            raise RunError("The evaluation did not guard its backbone, so no result was written.")
        found, expected = self._weights(), self._backbone.state_dict
        return [
            key
            for key in (self._frozen if only_frozen else sorted({*found, *expected}))
            if key not in found
            or key not in expected
            or not torch.equal(found[key].cpu(), expected[key])
        ]


def require_finite_loss(loss: float, step: int) -> None:
    """Stop a diverged run. It would finish, and give a score that blames the backbone."""
    if not math.isfinite(loss):
        raise RunError(
            f"The loss is {loss} at step {step + 1}. Check the backbone's input normalisation, "
            "the learning rate, and in float16 the size of the features."
        )


class Trial:
    """One process's part in a run."""

    def __init__(self, job: Job, backbone: BackboneFile, checkpoint_format: str) -> None:
        self._format = {"format": checkpoint_format, "format_version": CHECKPOINT_VERSION}
        self.job, self.backbone, self.guard = job, backbone, BackboneGuard(backbone)
        self.folder, self.config, self.seed = Path(job.folder), job.config, job.record.seed
        self.reading = Reading.of_settings(job.record.settings)
        self.resumed = on_first((self.folder / CHECKPOINT).exists)
        self.warnings: list[str] = []  # tables repeat them
        self.storing_seconds: Callable[[], float] = lambda: 0  # see ``Progress``

    @property
    def data_root(self) -> Path:
        return Path(self.config["data_root"])

    def frozen_backbone(self, device: torch.device) -> FrozenBackbone:
        """Build the backbone, wholly frozen and under the guard."""
        module = FrozenBackbone(self.backbone).to(device)
        self.guard.watch(module.network.state_dict)
        self.guard.check_start()
        return module

    def keep_backbone(self) -> None:
        """Copy the backbone file into the run's folder, so that ``load_model`` needs no other."""
        source = Path(self.job.backbone_file)
        if source.parent != self.folder:
            write_atomically(self.folder / CONVERTED_BACKBONE, source.read_bytes())

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        say(f"Warning: {text}")

    def progress_bar(self, total: int, done: int = 0, unit: str = "step") -> tqdm:
        """The bar of the training. It also tells a sweep how far the run is."""

        def note(share: float) -> None:
            write_progress(self.folder, Progress(share, self.storing_seconds()))

        return progress_bar("train", total, done, unit, hidden=rank() > 0, on_redraw=note)

    def stamp(self) -> dict[str, object]:
        """What each checkpoint holds besides its state: its format, and its run."""
        return {**self._format, "run": as_plain(self.job.record)}

    def save(self, losses: list[float], state: Mapping[str, object]) -> None:
        """Write the loss of each step so far, and a checkpoint. Call it from one process."""
        lines = [json.dumps({"step": at + 1, "loss": loss}) for at, loss in enumerate(losses)]
        write_atomically(self.folder / LOSSES, "\n".join(lines) + "\n")
        content = {**self.stamp(), **state, "losses": losses}
        write_atomically(self.folder / CHECKPOINT, to_bytes(content))

    def load(self) -> dict[str, Any]:
        """Read the checkpoint that ``save`` wrote. The run has checked that it is its own."""
        return load_tensors(self.folder / CHECKPOINT)
