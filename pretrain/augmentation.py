"""Crop, flip, colour jitter, grey and blur: torchvision's operations, with SimCLR's chances.

A loader process crops each view and draws its other parameters. Those are then applied to the
whole batch at once, on the training device, or view by view with torchvision.
"""

import math
from collections.abc import Sequence
from enum import Enum
from random import Random
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.v2 import functional as vision

from pretrain.recipe import Recipe

_RATIOS = (3 / 4, 4 / 3)

# The values of a recipe's ``views`` that differ from SimCLR's in each respect.
_TURNED = ("aerial", "microscopy")  # such images have no top, so views turn by right angles
_WITH_GAMMA = ("grey", "microscopy")  # hue does nothing to grey, so its shades could give it away
_WITH_OWN_HUE = ("aerial",)  # where colour tells crops from roofs, it is not changed or dropped
_MOST_GAMMA = 1.5


class Jitter(Enum):
    """The four adjustments of colour jitter, with their names in ``ViewParameters``."""

    BRIGHTNESS = "brightness"
    CONTRAST = "contrast"
    SATURATION = "saturation"
    HUE = "hue"


class ViewParameters(NamedTuple):
    """What is done to one view after its crop and flip."""

    jitter_order: tuple[Jitter, ...]  # empty for no colour jitter
    brightness: float  # these three are factors
    contrast: float
    saturation: float
    hue: float  # in turns of the colour circle
    grey: bool
    blur_sigma: float  # 0 for no blur

    def amount(self, jitter: Jitter) -> float:
        return getattr(self, jitter.value)


_TORCHVISION = {
    Jitter.BRIGHTNESS: vision.adjust_brightness,
    Jitter.CONTRAST: vision.adjust_contrast,
    Jitter.SATURATION: vision.adjust_saturation,
    Jitter.HUE: vision.adjust_hue,
}


def crop(image: Image.Image, recipe: Recipe, random: Random) -> Image.Image:
    """Cut a random part out of the image, resize it, and perhaps flip, turn and shade it."""
    box = crop_box(*image.size, recipe, random)
    view = image.crop(box).resize((recipe.image_size,) * 2, Image.Resampling.BICUBIC)
    if random.random() < 0.5:
        view = view.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    if recipe.views in _TURNED:
        view = view.rotate(90 * random.randrange(4))
    if recipe.views in _WITH_GAMMA:
        gamma = _MOST_GAMMA ** random.uniform(-1, 1)
        view = view.point(lambda level: round(255 * (level / 255) ** gamma))
    return view


def crop_box(width: int, height: int, recipe: Recipe, random: Random) -> tuple[int, int, int, int]:
    """Draw a box as torchvision's RandomResizedCrop does, in a tenth of its time."""
    for _ in range(10):
        area = width * height * random.uniform(recipe.min_crop_area, recipe.max_crop_area)
        ratio = math.exp(random.uniform(*map(math.log, _RATIOS)))
        w, h = round(math.sqrt(area * ratio)), round(math.sqrt(area / ratio))
        if 0 < w <= width and 0 < h <= height:
            left, top = random.randint(0, width - w), random.randint(0, height - h)
            return left, top, left + w, top + h
    w, h = min(width, round(height * _RATIOS[1])), min(height, round(width / _RATIOS[0]))
    left, top = (width - w) // 2, (height - h) // 2
    return left, top, left + w, top + h


def draw_parameters(recipe: Recipe, random: Random) -> ViewParameters:
    reach = 0.8 * recipe.jitter_strength
    order = random.sample(list(Jitter), len(Jitter)) if random.random() < 0.8 else []
    brightness, contrast, saturation = (
        random.uniform(max(0, 1 - reach), 1 + reach) for _ in range(3)
    )
    hue = random.uniform(-reach / 4, reach / 4)
    grey = random.random() < 0.2
    if recipe.views in _WITH_OWN_HUE:
        hue, grey = 0, False
    blur_sigma = random.uniform(0.1, 2)
    if random.random() >= recipe.blur_probability:
        blur_sigma = 0
    return ViewParameters(tuple(order), brightness, contrast, saturation, hue, grey, blur_sigma)


def finish_one(view: Tensor, parameters: ViewParameters) -> Tensor:
    """Augment a view of (3, H, W) bytes with torchvision, giving floats from 0 to 1."""
    view = view / 255
    for jitter in parameters.jitter_order:
        view = _TORCHVISION[jitter](view, parameters.amount(jitter))
    if parameters.grey:
        view = vision.rgb_to_grayscale(view, 3)
    if parameters.blur_sigma:
        side = 2 * _radius(view) + 1
        view = vision.gaussian_blur(view, [side, side], [parameters.blur_sigma] * 2)
    return view


def finish_batch(views: Tensor, parameters: Sequence[ViewParameters]) -> Tensor:
    """Do the same for (N, 3, H, W). Rows are chosen on the CPU, so nothing waits for a GPU."""
    views = views.contiguous() / 255

    def on_device(amounts: dict[int, float]) -> tuple[Tensor, Tensor]:
        """Some rows' indices, and their amounts as (rows, 1, 1, 1)."""
        rows = torch.tensor(list(amounts), dtype=torch.long).to(views.device, non_blocking=True)
        values = torch.tensor(list(amounts.values())).to(views, non_blocking=True)
        return rows, values.view(-1, 1, 1, 1)

    for turn in range(len(Jitter)):
        due: dict[Jitter, dict[int, float]] = {jitter: {} for jitter in Jitter}
        for row, view in enumerate(parameters):
            if view.jitter_order:
                jitter = view.jitter_order[turn]
                due[jitter][row] = view.amount(jitter)
        for jitter, amounts in due.items():
            rows, amount = on_device(amounts)
            views[rows] = _adjusted(views[rows], jitter, amount)
    rows, _ = on_device({row: 1 for row, view in enumerate(parameters) if view.grey})
    views[rows] = _grey(views[rows])
    rows, sigma = on_device(
        {row: view.blur_sigma for row, view in enumerate(parameters) if view.blur_sigma}
    )
    if len(rows):
        views[rows] = _blurred(views[rows], sigma)
    return views


def _grey(x: Tensor) -> Tensor:
    return 0.2989 * x[:, :1] + 0.587 * x[:, 1:2] + 0.114 * x[:, 2:]


def _adjusted(x: Tensor, jitter: Jitter, amount: Tensor) -> Tensor:
    """Apply one jitter. The factors move colours away from black, mean grey and grey."""
    if jitter is Jitter.HUE:
        return _shift_hue(x, amount)
    if jitter is Jitter.BRIGHTNESS:
        return (x * amount).clamp_(0, 1)
    origin = _grey(x).mean((2, 3), keepdim=True) if jitter is Jitter.CONTRAST else _grey(x)
    return origin.lerp(x, amount).clamp_(0, 1)


def _shift_hue(x: Tensor, turns: Tensor) -> Tensor:
    """Turn colours around the circle of hues, which is measured here in sixths from red."""
    red, green, blue = x.split(1, dim=1)
    value = x.amax(1, keepdim=True)
    chroma = value - x.amin(1, keepdim=True)
    others = torch.where(green == value, blue - red + 2 * chroma, red - green + 4 * chroma)
    hue = torch.where(red == value, green - blue, others) / chroma.clamp(min=1e-12) + 6 * turns
    away = hue - torch.arange(0, 6, 2, device=x.device).view(3, 1, 1)  # from each primary
    away = (away - 6 * (away / 6).round()).abs_()
    return value - chroma * (away - 1).clamp_(0, 1)


def _radius(x: Tensor) -> int:
    return x.shape[-1] // 20  # the kernel is a tenth of the side


def _blurred(x: Tensor, sigma: Tensor) -> Tensor:
    """Blur each view with its own Gaussian, as grouped convolutions down and across."""
    radius = _radius(x)
    offsets = torch.arange(-radius, radius + 1, device=x.device)
    kernels = (-0.5 * (offsets / sigma).square()).softmax(-1).repeat_interleave(3, dim=0)
    planes = functional.pad(x, [radius] * 4, mode="reflect").flatten(0, 1)[None]
    for kernel in (kernels, kernels.transpose(2, 3)):
        planes = functional.conv2d(planes, kernel, groups=len(kernel))
    return planes.view_as(x)
