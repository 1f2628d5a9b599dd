"""Everything that changes during pretraining, and the step that changes it."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pretrain._checkpoint import Checkpoint
from pretrain._distributed import average_gradients, processes, sum_over_processes
from pretrain._errors import RunError
from pretrain._local import LocalLearner
from pretrain._optimizer import Lars, rate_factor
from pretrain._recipe import Recipe
from pretrain._sync_norm import synchronise_norms
from pretrain._views import INPUT

_ADVICE = "Any last.pth is from before this. Start a new run with a lower learning_rate."


class TrainingState:
    def __init__(self, recipe: Recipe, data: dict[str, Any], device: torch.device) -> None:
        self.recipe, self._data = recipe, data
        self.steps_per_epoch = data["images"] // recipe.batch_size
        self.total_steps = recipe.epochs * self.steps_per_epoch
        self.step = 0
        self.unreadable: set[int] = set()

        torch.manual_seed(recipe.seed)  # so every process starts from the same weights
        self.model = LocalLearner(recipe).to(device)
        if processes() > 1:
            synchronise_norms(self.model)
        self._optimizer = Lars(self.model.parameters(), recipe.learning_rate, recipe.weight_decay)
        self._scaler = torch.amp.GradScaler(device.type, enabled=recipe.precision == "float16")

    def update(self, views: Tensor) -> tuple[float, dict[str, float]]:
        """Train on this process's views. Returns the rate, and the whole batch's losses."""
        self._optimizer.zero_grad()
        try:
            own = self.model.local_step(views, self._scaler.scale)
        except torch.OutOfMemoryError as error:
            raise RunError(
                f"{len(views)} views do not fit on one GPU. Use more processes, "
                "--set precision=bfloat16, or a smaller batch_size."
            ) from error
        means = sum_over_processes(torch.stack(list(own.values()))) / processes()
        losses = dict(zip(own, means.tolist(), strict=True))
        if not all(map(math.isfinite, losses.values())):
            raise RunError(f"The loss is not finite at step {self.step + 1}: {losses}. {_ADVICE}")
        average_gradients(self.model.parameters())

        warmup_steps = self.recipe.warmup_epochs * self.steps_per_epoch
        rate = self.recipe.learning_rate * rate_factor(self.step, warmup_steps, self.total_steps)
        self._optimizer.param_groups[0]["lr"] = rate
        self._scaler.step(self._optimizer)
        self._scaler.update()
        self.step += 1
        return rate, losses

    def save(self, path: Path) -> None:
        # The loss shows a bad update only one step later, which could be after this save.
        if not all(tensor.isfinite().all() for tensor in self.model.state_dict().values()):
            raise RunError(f"The weights are not finite after step {self.step}. {_ADVICE}")
        Checkpoint(
            recipe=asdict(self.recipe),
            epoch=self.step // self.steps_per_epoch,
            step=self.step,
            encoder=self.model.encoder.state_dict(),
            decoders=self.model.decoders.state_dict(),
            optimizer=self._optimizer.state_dict(),
            scaler=self._scaler.state_dict(),
            unreadable=sorted(self.unreadable),
            input=INPUT,
            data=self._data,
        ).save(path)

    def restore(self, saved: Checkpoint) -> None:
        self.model.encoder.load_state_dict(saved.encoder)
        self.model.decoders.load_state_dict(saved.decoders)
        self._optimizer.load_state_dict(saved.optimizer)
        self._scaler.load_state_dict(saved.scaler)
        self.step, self.unreadable = saved.step, set(saved.unreadable)
