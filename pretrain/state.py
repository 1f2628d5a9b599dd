"""Everything that changes during pretraining, and the step that changes it."""

import math
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from locodet.common.distributed import (
    average_gradients,
    from_all,
    on_first,
    processes,
    sum_over_processes,
)
from locodet.common.errors import RunError
from locodet.common.sync_norm import synchronise_norms
from pretrain.checkpoint import Checkpoint
from pretrain.learner import LocalLearner
from pretrain.optimizer import Lars, rate_factor
from pretrain.pipeline import Pipeline
from pretrain.recipe import Recipe
from pretrain.views import INPUT

_ADVICE = "Any last.pth is from before this. Start a new run with a lower learning_rate."


class TrainingState:
    def __init__(self, recipe: Recipe, data: dict[str, Any], device: torch.device) -> None:
        self.recipe, self._data = recipe, data
        self.steps_per_epoch = data["images"] // recipe.batch_size
        self.total_steps = recipe.epochs * self.steps_per_epoch
        self.step = 0
        self.unreadable: set[int] = set()

        torch.manual_seed(recipe.seed)  # so every process starts from the same weights
        self.model = LocalLearner(recipe)
        self.pipeline: Pipeline | None = None
        if recipe.model_parallel != "no":
            self.pipeline = Pipeline(recipe.model_parallel, self.model.encoder.counts, device)
        elif processes() > 1:
            synchronise_norms(self.model)
        self._own = self._own_modules().to(device)
        self._device = device
        self._unreported: list[tuple[int, float, dict[str, Tensor]]] = []
        self._optimizer = Lars(self.model.parameters(), recipe.learning_rate, recipe.weight_decay)
        self._scaler = torch.amp.GradScaler(device.type, enabled=recipe.precision == "float16")

    def update(self, views: Tensor | None) -> None:
        """Train on this process's views. In a pipeline, only the first process has any."""
        self._optimizer.zero_grad()
        if self.pipeline and views is None:
            views = self.pipeline.receive_from_below()
        assert views is not None
        losses = self.model.local_step(views, self._scaler.scale, self.pipeline)
        if not self.pipeline:
            average_gradients(self.model.parameters())

        warmup_steps = self.recipe.warmup_epochs * self.steps_per_epoch
        rate = self.recipe.learning_rate * rate_factor(self.step, warmup_steps, self.total_steps)
        self._optimizer.param_groups[0]["lr"] = rate
        self._scaler.step(self._optimizer)
        self._scaler.update()
        self.step += 1
        self._unreported.append((self.step, rate, losses))
        if self.pipeline:
            self.pipeline.finish_step()

    def report(self) -> list[tuple[int, float, dict[str, float]]]:
        """The step, rate and whole batch's losses of each update since the last report."""
        steps, self._unreported = self._unreported, []
        names = [unit.name for unit in self.model.units] if self.pipeline else list(steps[0][2])
        absent = torch.zeros((), device=self._device)
        own = torch.stack(
            [losses.get(name, absent).double() for *_, losses in steps for name in names]
        )
        whole = sum_over_processes(own) / (1 if self.pipeline else processes())
        reports = []
        for (step, rate, _), values in zip(steps, whole.view(len(steps), -1).tolist(), strict=True):
            losses = dict(zip(names, values, strict=True))
            if not all(map(math.isfinite, values)):
                raise RunError(f"The loss is not finite at step {step}: {losses}. {_ADVICE}")
            reports.append((step, rate, losses))
        return reports

    def save(self, path: Path) -> None:
        """Call this from every process."""
        weights, optimizer = self.model.state_dict(), self._optimizer.state_dict()
        if self.pipeline:
            own = {id(tensor) for tensor in self._own.state_dict(keep_vars=True).values()}
            tensors = self.model.state_dict(keep_vars=True).items()
            weights = dict(from_all([(k, v.detach().cpu()) for k, v in tensors if id(v) in own]))
            indices = [i for i, weight in enumerate(self.model.parameters()) if id(weight) in own]
            states = [(i, {k: v.cpu() for k, v in optimizer["state"][i].items()}) for i in indices]
            optimizer["state"] = dict(sorted(from_all(states), key=lambda item: item[0]))
        on_first(lambda: self._write(path, weights, optimizer))

    def _write(self, path: Path, weights: dict[str, Tensor], optimizer: dict[str, Any]) -> None:
        def part(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}

        # The loss shows a bad update only one step later, which could be after this save.
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            raise RunError(f"The weights are not finite after step {self.step}. {_ADVICE}")
        Checkpoint(
            recipe=asdict(self.recipe),
            epoch=self.step // self.steps_per_epoch,
            step=self.step,
            encoder=part("encoder."),
            decoders=part("decoders."),
            optimizer=optimizer,
            scaler=self._scaler.state_dict(),
            unreadable=sorted(self.unreadable),
            input=INPUT,
            data=self._data,
        ).save(path)

    def _own_modules(self) -> nn.Module:
        """In a pipeline, the other processes' weights stay unused in host memory."""
        if not self.pipeline:
            return self.model
        blocks, own = list(chain.from_iterable(self.model.encoder.blocks())), self.pipeline.blocks
        units = [unit for unit in self.model.units if unit.blocks[-1] in own]
        return nn.ModuleList(
            [*(blocks[i] for i in own), *(self.model.decoders[u.name] for u in units)]
        )

    def restore(self, saved: Checkpoint) -> None:
        self.model.encoder.load_state_dict(saved.encoder)
        self.model.decoders.load_state_dict(saved.decoders)
        self._optimizer.load_state_dict(saved.optimizer)
        self._scaler.load_state_dict(saved.scaler)
        self.step, self.unreadable = saved.step, set(saved.unreadable)
