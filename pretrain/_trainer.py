"""The pretraining loop."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from pretrain._checkpoint import Checkpoint
from pretrain._errors import RunError, UserError
from pretrain._files import StrPath, write_atomically
from pretrain._images import INPUT, ViewPairs, find_images, fingerprint
from pretrain._launch import require_single_process
from pretrain._loco import LoCo
from pretrain._optimizer import Lars, rate_factor
from pretrain._progress import progress_bar, say
from pretrain._recipe import Recipe
from pretrain._tensor_files import load_tensors
from pretrain.backbones._resnet import ResNet


def train(recipe: Recipe, data: StrPath | Sequence[StrPath], out: StrPath) -> Path:
    """Pretrain on a folder of images, or a list of image files, and return ``out/last.pth``.

    The checkpoint is replaced after every epoch. If ``out`` holds one already, the run continues
    from it, provided that the recipe and the images are the same.
    """
    require_single_process()
    if isinstance(data, str | os.PathLike):
        images = find_images(Path(data))
    else:
        images = [Path(file) for file in data]
    steps_per_epoch = len(images) // recipe.batch_size
    if steps_per_epoch == 0:
        raise UserError(
            f"There are {len(images)} images, fewer than one batch of {recipe.batch_size}. "
            "Add images, or lower the batch with --set batch_size=N."
        )
    total_steps = recipe.epochs * steps_per_epoch
    warmup_steps = recipe.warmup_epochs * steps_per_epoch
    described_data = {"images": len(images), "fingerprint": fingerprint(images)}

    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    torch.manual_seed(recipe.seed)
    model = LoCo(ResNet(recipe.depth, recipe.width), recipe.projection_dim, recipe.temperature)
    model.to(device)
    optimizer = Lars(model.parameters(), recipe.learning_rate, recipe.weight_decay)

    path, log_path = Path(out) / "last.pth", Path(out) / "metrics.jsonl"
    step = 0
    if path.exists():
        saved = Checkpoint.parse(load_tensors(path), path)
        _require_same_run(saved, recipe, described_data, path)
        say(f"{path} holds {saved.epoch} of {recipe.epochs} epochs already.")
        if saved.step == total_steps:
            return path
        model.encoder.load_state_dict(saved.encoder)
        model.decoders.load_state_dict(saved.decoders)
        optimizer.load_state_dict(saved.optimizer)
        step = saved.step
    logged = log_path.read_text().splitlines(keepends=True) if log_path.exists() else []
    write_atomically(log_path, "".join(logged[:step]))  # later steps will be run again

    pairs = ViewPairs(images, recipe)
    with progress_bar("pretrain", total_steps, step) as bar, log_path.open("a", 1) as log:
        for epoch in range(step // steps_per_epoch, recipe.epochs):
            batches = pairs.batches(recipe.batch_size, recipe.seed, epoch)
            for batch in DataLoader(pairs, batch_sampler=batches, num_workers=recipe.workers):
                rate = recipe.learning_rate * rate_factor(step, warmup_steps, total_steps)
                views = batch.to(device).transpose(0, 1).flatten(0, 1)  # (2N, 3, H, W)
                losses = _update(model, optimizer, views, rate, step)
                step += 1
                print(json.dumps({"step": step, "lr": rate, "loss": losses}), file=log)
                bar.set_postfix(losses, refresh=False)
                bar.update()
            Checkpoint(
                recipe=asdict(recipe),
                epoch=epoch + 1,
                step=step,
                encoder=model.encoder.state_dict(),
                decoders=model.decoders.state_dict(),
                optimizer=optimizer.state_dict(),
                input=INPUT,
                data=described_data,
            ).save(path)
    return path


def _update(
    model: LoCo, optimizer: Lars, views: torch.Tensor, rate: float, step: int
) -> dict[str, float]:
    optimizer.zero_grad()
    losses = {name: loss.item() for name, loss in model.local_step(views).items()}
    if not all(map(math.isfinite, losses.values())):
        raise RunError(
            f"The loss is not finite at step {step + 1}: {losses}. "
            "Start again with a lower learning_rate."
        )
    for group in optimizer.param_groups:
        group["lr"] = rate
    optimizer.step()
    return losses


def _require_same_run(saved: Checkpoint, recipe: Recipe, data: dict[str, Any], path: Path) -> None:
    before = asdict(Recipe(**saved.recipe))
    changes = [
        f"{key} was {before[key]} and is now {value}"
        for key, value in asdict(recipe).items()
        if value != before[key] and key != "workers"
    ]
    if saved.data != data:
        changes.append("the images differ")
    if changes:
        raise UserError(f"{path} is from another run: {'; '.join(changes)}. Choose another --out.")
