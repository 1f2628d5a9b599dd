"""What the report shows of a backbone besides its scores: its cost, and its features."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode
from torchvision.transforms.functional import pil_to_tensor

from locodet.backbones.file import BackboneFile
from locodet.backbones.frozen import FrozenBackbone
from locodet.common.progress import say
from locodet.data.images.decoding import PixelRange
from locodet.results.records.feature_pictures import choose_photos, write_pictures

_COST_SIDE = 224  # the size at which papers quote a backbone's cost
_TIMED = 3  # images
_STRIDE = 16  # ViTs and hierarchical networks both have a map there


def profile_backbone(
    file: BackboneFile, images: list[Path], pixel_range: PixelRange | None, folder: Path
) -> int | None:
    """Draw the backbone's features into a run's folder, and count its multiply-adds."""
    try:
        backbone = FrozenBackbone(file)
        photos = choose_photos(images, pixel_range)
        write_pictures(folder, photos, draw_features(backbone, photos))
        return count_multiply_adds(backbone)
    except Exception as error:  # the run's scores must not be lost for the sake of a picture
        say(f"Warning: the report will lack this backbone's cost or features: {error}")
        return None


@torch.no_grad()
def time_predictions(predict: Callable[[int], object], images: int) -> float:
    """The mean seconds that ``predict`` takes for a few evenly spread validation images.

    On a CPU, the time in which other runs held the cores is not counted.
    """
    positions = sorted({images * part // _TIMED for part in range(_TIMED)})
    started, busy = time.perf_counter(), time.process_time()
    for position in positions:
        predict(position)
    if torch.cuda.is_available():
        torch.cuda.synchronize()
        seconds = time.perf_counter() - started
    else:
        seconds = min(time.perf_counter() - started, time.process_time() - busy)
    return round(seconds / len(positions), 5)


@torch.no_grad()
def count_multiply_adds(backbone: FrozenBackbone) -> int:
    """Count the multiply-adds of convolutions and matrix products, for one 224x224 image."""
    image = torch.zeros(1, 3, _COST_SIDE, _COST_SIDE, device=backbone.mean.device)
    # The counter does not see inside the fused attention of CPUs.
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        backbone(image)
    return counter.get_total_flops() // 2


@torch.no_grad()
def draw_features(backbone: FrozenBackbone, photos: list[Image.Image]) -> list[Image.Image]:
    """Draw each photo's map at stride 16, with three principal components as red, green and blue.

    A picture has a pixel for each cell of the map. The photos share their components.
    """
    maps = [_map_of(backbone, photo) for photo in photos]
    cells = torch.cat([level.flatten(0, 1) for level in maps])
    # At unit length, since a few tokens of a ViT are long enough to take every component.
    colours = principal_colours(functional.normalize(cells.nan_to_num().double(), dim=1))
    parts = colours.split([level.shape[0] * level.shape[1] for level in maps])
    return [
        Image.fromarray(part.reshape(*level.shape[:2], 3).numpy().astype(np.uint8))
        for part, level in zip(parts, maps, strict=True)
    ]


def principal_colours(cells: Tensor) -> Tensor:
    """From (cells, channels) to (cells, 3), stretched from 0 to 255 between two percentiles."""
    centred = functional.pad(cells - cells.mean(0), (0, max(0, 3 - cells.shape[1])))
    _, vectors = torch.linalg.eigh(centred.T @ centred)
    axes = vectors[:, -3:].flip(1)
    axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()  # a sign is arbitrary
    components = centred @ axes
    low, high = components.quantile(0.02, dim=0), components.quantile(0.98, dim=0)
    return (255 * (components - low) / (high - low).clamp(min=1e-6)).clamp(0, 255).round()


def _map_of(backbone: FrozenBackbone, photo: Image.Image) -> Tensor:
    """(rows, columns, channels), without the cells of the padding."""
    image = pil_to_tensor(photo)[None].to(backbone.mean.device) / 255
    level = max((at for at, stride in enumerate(backbone.strides) if stride == _STRIDE), default=-1)
    rows, columns = (math.ceil(side / backbone.strides[level]) for side in image.shape[2:])
    return backbone(image)[level][0, :, :rows, :columns].permute(1, 2, 0).cpu()
