"""The protocol ``quick``: fit the classifier to patches whose features are computed once."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from locodet.common.errors import UserError
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import read_rgb
from locodet.data.label_maps import IGNORED, MappedImages
from locodet.runs.trial import Trial, require_finite_loss
from locodet.segmentation.features import (
    STRIDE,
    PatchFeatures,
    as_input,
    build_optimizer,
    resized_labels,
    scaled_size,
    set_learning_rate,
    state_of,
)
from locodet.segmentation.protocols import Quick

_SAMPLES = 4  # of the labels, along each side of a patch


def training_sample(images: int, settings: Quick) -> list[int]:
    """The images to train on. They are the same for every seed, so runs share their features."""
    order = torch.randperm(images, generator=torch.Generator().manual_seed(0))
    return sorted(order[: settings.most_images].tolist())


def train_quick(
    trial: Trial, settings: Quick, features: PatchFeatures, data: MappedImages, head: nn.Sequential
) -> None:
    generator = torch.Generator().manual_seed(trial.seed)
    bank, targets = _collect_patches(trial, settings, features, data, generator)
    variance, mean = torch.var_mean(bank, dim=0, correction=0)
    norm, classifier = head.get_submodule("norm"), head.get_submodule("classifier")
    norm.load_state_dict({**norm.state_dict(), "running_mean": mean, "running_var": variance})
    head.eval()  # the norm only standardises, by the statistics of all the patches

    optimizer, losses = build_optimizer(classifier.parameters(), settings), []
    weight, bias = classifier.get_parameter("weight"), classifier.get_parameter("bias")
    with trial.progress_bar(settings.steps) as bar:
        for step in range(settings.steps):
            rows = torch.randint(len(bank), (settings.batch_size,), generator=generator)
            with torch.no_grad():
                batch = norm(bank[rows].to(features.device)[:, :, None, None]).flatten(1)
            labels = targets[rows].to(features.device)  # (patches, samples)
            log_probabilities = functional.linear(batch, weight.flatten(1), bias).log_softmax(1)
            scored = labels != IGNORED
            loss = -(log_probabilities.gather(1, labels * scored) * scored).sum() / scored.sum()
            losses.append(loss.item())
            require_finite_loss(losses[-1], step)
            set_learning_rate(optimizer, settings, step)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            bar.update()
    trial.save(losses, state_of(head, optimizer))


def _collect_patches(
    trial: Trial,
    settings: Quick,
    features: PatchFeatures,
    data: MappedImages,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """(patches, channels) of features, and (patches, 16) of the labels across each patch."""
    chosen = training_sample(len(data.images), settings)
    most_each = math.ceil(settings.most_patches / len(chosen))
    # Memory is only taken up as rows are written.
    bank, targets = torch.empty(most_each * len(chosen), features.channels), []
    filled = 0
    with progress_bar("features", len(chosen), unit="image") as bar:
        for index in chosen:
            photo = read_rgb(data.images[index], trial.reading.pixel_range)
            size = scaled_size(photo, settings.short_side)
            patches = features(as_input(photo, size)[None])[0].flatten(1).T.cpu()
            labels = labels_by_patch(resized_labels(data.read_labels(index), size))
            usable = (labels != IGNORED).any(1).nonzero()[:, 0]
            kept = usable[torch.randperm(len(usable), generator=generator)[:most_each]]
            bank[filled : filled + len(kept)] = patches[kept]
            targets.append(labels[kept])
            filled += len(kept)
            bar.update()
    if not filled:
        raise UserError("Every pixel of the training images is ignored.")
    return bank[:filled], torch.cat(targets)


def labels_by_patch(labels: Tensor) -> Tensor:
    """From an (H, W) map to (patches, 16): each patch's labels on a grid of 4x4 points."""
    below, right = (-side % STRIDE for side in labels.shape)
    step = STRIDE // _SAMPLES
    whole = functional.pad(labels, (0, right, 0, below), value=IGNORED)
    points = whole[step // 2 :: step, step // 2 :: step]
    patches = points.unfold(0, _SAMPLES, _SAMPLES).unfold(1, _SAMPLES, _SAMPLES)
    return patches.reshape(-1, _SAMPLES**2)
