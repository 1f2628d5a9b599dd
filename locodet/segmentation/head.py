"""What both protocols train: a norm, a 1x1 convolution, and their optimiser."""

import math
from collections import OrderedDict
from collections.abc import Iterable

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from locodet.segmentation.features import STRIDE
from locodet.segmentation.protocols import Settings


def build_head(channels: int, classes: int, seed: int) -> nn.Sequential:
    """From (N, channels, H, W) features to (N, classes, H, W) logits."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        classifier = nn.Conv2d(channels, classes, kernel_size=1)
        nn.init.normal_(classifier.weight, std=0.01)
    if classifier.bias is not None:
        nn.init.zeros_(classifier.bias)
    return nn.Sequential(OrderedDict(norm=nn.BatchNorm2d(channels), classifier=classifier))


def build_optimizer(parameters: Iterable[Tensor], settings: Settings) -> torch.optim.Optimizer:
    return torch.optim.AdamW(parameters, settings.learning_rate, weight_decay=settings.weight_decay)


def set_learning_rate(optimizer: torch.optim.Optimizer, settings: Settings, step: int) -> None:
    """A linear warm-up, then a cosine down to zero. ``step`` counts from 0."""
    if step < settings.warmup_steps:
        share = (step + 1) / settings.warmup_steps
    else:
        progress = (step - settings.warmup_steps) / (settings.steps - settings.warmup_steps)
        share = (1 + math.cos(math.pi * progress)) / 2
    for group in optimizer.param_groups:
        group["lr"] = share * settings.learning_rate


def state_of(head: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, object]:
    return {"head": head.state_dict(), "optimizer": optimizer.state_dict()}


def to_pixels(logits: Tensor, height: int, width: int) -> Tensor:
    """Interpolate the logits of patches to the pixels of their image."""
    whole = functional.interpolate(logits, scale_factor=STRIDE, mode="bilinear")
    return whole[:, :, :height, :width]


def resized_labels(labels: np.ndarray, size: tuple[int, int]) -> Tensor:
    """A map at a width and height, by the pixel under each new pixel's centre."""
    picture = Image.fromarray(labels.astype(np.int32)).resize(size, Image.Resampling.NEAREST)
    return torch.from_numpy(np.array(picture)).long()
