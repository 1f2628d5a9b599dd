"""SimCLR's augmentations: crop, flip, colour jitter, grey, blur.

A loader process crops each view and draws its other parameters. Those are then applied to the
whole batch at once, on the training device, or view by view with torchvision.
"""

import math
from random import Random

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from torchvision.transforms.v2 import functional as vision

from pretrain.recipe import Recipe

# A view's parameters: which adjustment comes 1st to 4th (-1 for none), their amounts, grey, blur.
_ORDER, _AMOUNTS, _GREY, _SIGMA = slice(0, 4), slice(4, 8), 8, 9
_RATIOS = (3 / 4, 4 / 3)


def crop(image: Image.Image, recipe: Recipe, random: Random) -> Image.Image:
    box = crop_box(*image.size, recipe, random)
    view = image.crop(box).resize((recipe.image_size,) * 2, Image.Resampling.BICUBIC)
    return view.transpose(Image.Transpose.FLIP_LEFT_RIGHT) if random.random() < 0.5 else view


def crop_box(width: int, height: int, recipe: Recipe, random: Random) -> tuple[int, int, int, int]:
    """Distributed as torchvision's RandomResizedCrop, whose own draw takes ten times as long."""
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


def draw_parameters(recipe: Recipe, random: Random) -> list[float]:
    reach = 0.8 * recipe.jitter_strength
    order = random.sample(range(4), 4) if random.random() < 0.8 else [-1] * 4
    factors = [random.uniform(max(0, 1 - reach), 1 + reach) for _ in range(3)]
    hue = random.uniform(-reach / 4, reach / 4)
    grey = random.random() < 0.2
    sigma = random.uniform(0.1, 2) * (random.random() < recipe.blur_probability)
    return [*order, *factors, hue, grey, sigma]


def finish_one(view: Tensor, parameters: list[float]) -> Tensor:
    """(3, H, W) bytes to floats from 0 to 1."""
    adjust = (
        vision.adjust_brightness,
        vision.adjust_contrast,
        vision.adjust_saturation,
        vision.adjust_hue,
    )
    view = view / 255
    for kind in map(int, parameters[_ORDER]):
        if kind >= 0:
            view = adjust[kind](view, parameters[_AMOUNTS][kind])
    if parameters[_GREY]:
        view = vision.rgb_to_grayscale(view, 3)
    if sigma := parameters[_SIGMA]:
        view = vision.gaussian_blur(view, [2 * _radius(view) + 1] * 2, [sigma] * 2)
    return view


def finish_batch(views: Tensor, parameters: Tensor) -> Tensor:
    """The same for (N, 3, H, W). ``parameters`` stay on the CPU, so nothing waits for a GPU."""
    views = views.contiguous() / 255

    def chosen(mask: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        rows = mask.nonzero()[:, 0]
        values = column[rows].to(views, non_blocking=True).view(-1, 1, 1, 1)
        return rows.to(views.device, non_blocking=True), values

    for kinds in parameters[:, _ORDER].T:
        for kind, amounts in enumerate(parameters[:, _AMOUNTS].T):
            rows, amount = chosen(kinds == kind, amounts)
            views[rows] = _adjusted(views[rows], kind, amount)
    rows, _ = chosen(parameters[:, _GREY] > 0, parameters[:, _GREY])
    views[rows] = _grey(views[rows])
    rows, sigma = chosen(parameters[:, _SIGMA] > 0, parameters[:, _SIGMA])
    if len(rows):
        views[rows] = _blurred(views[rows], sigma)
    return views


def _grey(x: Tensor) -> Tensor:
    return 0.2989 * x[:, :1] + 0.587 * x[:, 1:2] + 0.114 * x[:, 2:]


def _adjusted(x: Tensor, kind: int, amount: Tensor) -> Tensor:
    """Brightness, contrast and saturation move away from black, mean grey and grey."""
    if kind == 3:
        return _turned(x, amount)
    if kind == 0:
        return (x * amount).clamp_(0, 1)
    origin = _grey(x).mean((2, 3), keepdim=True) if kind == 1 else _grey(x)
    return origin.lerp(x, amount).clamp_(0, 1)


def _turned(x: Tensor, turns: Tensor) -> Tensor:
    """Around the circle of hues, which is measured here in sixths from red."""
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
    """Each channel of each view is a group of one convolution down and one across."""
    radius = _radius(x)
    offsets = torch.arange(-radius, radius + 1, device=x.device)
    kernels = (-0.5 * (offsets / sigma).square()).softmax(-1).repeat_interleave(3, dim=0)
    planes = functional.pad(x, [radius] * 4, mode="reflect").flatten(0, 1)[None]
    for kernel in (kernels, kernels.transpose(2, 3)):
        planes = functional.conv2d(planes, kernel, groups=len(kernel))
    return planes.view_as(x)
