"""Everything that changes during pretraining, and the step that changes it."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from locodet.backbones.file import BackboneFile
from locodet.common.errors import RunError
from locodet.common.pretrainer import PRETRAINING_INPUT
from locodet.common.processes.distributed import (
    average_gradients,
    from_all,
    on_first,
    processes,
    sum_over_processes,
)
from locodet.common.processes.memory_format import channels_last_is_safe
from locodet.common.processes.sync_norm import synchronise_norms
from pretrain.checkpoint import Checkpoint, StartedFrom
from pretrain.fast_step import fast_step
from pretrain.learner import LocalLearner
from pretrain.optimizer import build_optimizer, set_rates
from pretrain.pipeline import Pipeline
from pretrain.recipe import Recipe, as_stored
from pretrain.step import LossScale, plain_step

_ADVICE = "Any last.pth is from before this. Start a new run with a lower learning_rate."


class ImageFacts(TypedDict, total=False):
    """What a checkpoint keeps of its images."""

    images: int
    fingerprint: str
    images_sha256: str
    pixel_range: list[float]


class StepReport(NamedTuple):
    step: int
    learning_rate: float
    losses: dict[str, Any]  # by unit: tensors until they are reported, then floats


def add_gradients(
    model: LocalLearner,
    views: Tensor,
    scale: LossScale = lambda loss: loss,
    pipeline: Pipeline | None = None,
    on_gradients: Callable[[], None] = lambda: None,
) -> dict[str, Tensor]:
    """Run the step that the model's recipe chooses, and return the losses by name."""
    views = views.contiguous(memory_format=_memory_format(model, views.device))
    if model.recipe.plain_step:
        losses = plain_step(model, views, scale)
    else:
        losses = fast_step(model, views, scale, pipeline, on_gradients)
    penalty = model.tying_penalty()
    if penalty is not None:
        scale(penalty).backward()
        losses["tying"] = penalty.detach()
    return losses


def _memory_format(model: LocalLearner, device: torch.device) -> torch.memory_format:
    if "channels_last" not in model.architecture.fast_paths:
        suits = False
    elif device.type == "cpu":
        suits = channels_last_is_safe(model)
    else:
        suits = model.recipe.precision != "float32"
    if model.recipe.channels_last and suits:
        return torch.channels_last
    return torch.contiguous_format


class TrainingState:
    """The model, its optimiser and the step count of this process."""

    def __init__(
        self,
        recipe: Recipe,
        data: ImageFacts,
        device: torch.device,
        source: BackboneFile | None = None,
        started_from: StartedFrom | None = None,
    ) -> None:
        self.recipe, self._data, self._started_from = recipe, data, started_from
        self.steps_per_epoch = data["images"] // recipe.batch_size
        self.total_steps = recipe.epochs * self.steps_per_epoch
        self.step = 0
        self.unreadable: set[int] = set()

        torch.manual_seed(recipe.seed)  # so every process starts from the same weights
        self.model = LocalLearner(recipe, source)
        self.pipeline: Pipeline | None = None
        if recipe.model_parallel != "no":
            self.pipeline = Pipeline(recipe.model_parallel, self.model.encoder.counts, device)
        elif processes() > 1:
            synchronise_norms(self.model)
        self._own = self._own_modules().to(device)
        self._device = device
        self._unreported: list[StepReport] = []
        self._optimizer = build_optimizer(self.model)
        self._scaler = torch.amp.GradScaler(device.type, enabled=recipe.precision == "float16")

    def update(self, views: Tensor | None) -> None:
        """Train on this process's views. In a pipeline, only the first process has any."""
        if self.pipeline and views is None:
            views = self.pipeline.receive_from_below()
        assert views is not None
        rate = set_rates(self._optimizer, self.recipe, self.step, self.steps_per_epoch)
        # float16 skips a whole step if any gradient overflows, and soft sharing adds its penalty
        # last. Otherwise each stage is updated at once, so that its gradients take no memory.
        if self._scaler.is_enabled() or self.recipe.sharing == "soft":
            losses = add_gradients(self.model, views, self._scaler.scale)
        else:
            losses = add_gradients(
                self.model, views, pipeline=self.pipeline, on_gradients=self._apply_gradients
            )
        self._apply_gradients()
        self._scaler.update()
        self.step += 1
        self._unreported.append(StepReport(self.step, rate, losses))
        if self.pipeline:
            self.pipeline.finish_step()

    def _apply_gradients(self) -> None:
        """Update the weights that have a gradient, and free those."""
        weights = [weight for weight in self._weights() if weight.grad is not None]
        if not weights:
            return
        if not self.pipeline:
            average_gradients(weights)
        self._scaler.step(self._optimizer)
        self._optimizer.zero_grad()

    def _weights(self) -> list[Tensor]:
        """In the order by which the optimiser's state numbers them."""
        return [weight for group in self._optimizer.param_groups for weight in group["params"]]

    def report(self) -> list[StepReport]:
        """Report each update since the last call, with the losses of the whole batch."""
        updates, self._unreported = self._unreported, []
        if self.pipeline:  # each loss is on one process
            names, sharers = [unit.name for unit in self.model.units], 1
        else:
            names, sharers = list(updates[0].losses), processes()
        absent = torch.zeros((), device=self._device)
        own = [update.losses.get(name, absent).double() for update in updates for name in names]
        whole = sum_over_processes(torch.stack(own)) / sharers
        reports = []
        for update, values in zip(updates, whole.view(len(updates), -1).tolist(), strict=True):
            losses = dict(zip(names, values, strict=True))
            if not all(map(math.isfinite, values)):
                raise RunError(f"The loss is not finite at step {update.step}: {losses}. {_ADVICE}")
            reports.append(update._replace(losses=losses))
        return reports

    def save(self, path: Path) -> None:
        """Write the checkpoint. Call this from every process."""
        weights, optimizer = self.model.state_dict(), self._optimizer.state_dict()
        if self.pipeline:
            weights, optimizer["state"] = self._gather_stages(optimizer["state"])
        optimizer["state"] = dict(sorted(optimizer["state"].items()))
        on_first(lambda: self._write(path, weights, optimizer))

    def _gather_stages(self, moments: dict[int, Any]) -> tuple[dict[str, Tensor], dict[int, Any]]:
        """Collect each weight and its optimiser state from the process that trains it."""
        own = {id(tensor) for tensor in self._own.state_dict(keep_vars=True).values()}
        weights = [
            (key, tensor.detach().cpu())
            for key, tensor in self.model.state_dict(keep_vars=True).items()
            if id(tensor) in own
        ]
        states = [
            (index, {name: tensor.cpu() for name, tensor in moments[index].items()})
            for index, weight in enumerate(self._weights())
            if id(weight) in own and index in moments
        ]
        return dict(from_all(weights)), dict(from_all(states))

    def _write(self, path: Path, weights: dict[str, Tensor], optimizer: dict[str, Any]) -> None:
        def part(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}

        # The loss shows a bad update only one step later, which could be after this save.
        if not all(tensor.isfinite().all() for tensor in weights.values()):
            raise RunError(f"The weights are not finite after step {self.step}. {_ADVICE}")
        origin = self._started_from
        Checkpoint(
            recipe=as_stored(self.recipe),
            epoch=self.step // self.steps_per_epoch,
            step=self.step,
            encoder=part("encoder."),
            decoders=part("decoders."),
            optimizer=optimizer,
            scaler=self._scaler.state_dict(),
            unreadable=sorted(self.unreadable),
            input=origin.meta.normalisation if origin else PRETRAINING_INPUT,
            data=dict(self._data),
            started_from=origin,
        ).save(path)

    def _own_modules(self) -> nn.Module:
        """What this process trains. In a pipeline, the rest stays unused in host memory."""
        if not self.pipeline:
            return self.model
        blocks, own = self.model.blocks(), self.pipeline.blocks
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
