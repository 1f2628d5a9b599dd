"""From image files to pairs of augmented views."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision.transforms import v2

from pretrain._errors import UserError
from pretrain._recipe import Recipe

# Views are RGB in [0, 1]. On the 0 to 255 scale that detectors use, that is:
INPUT = {"mean": [0.0, 0.0, 0.0], "std": [255.0, 255.0, 255.0], "channel_order": "rgb"}

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".ppm", ".pgm"}


def find_images(folder: Path) -> list[Path]:
    """Every image below ``folder``, in a fixed order. Hidden files and folders are left out."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder of images.")
    found = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    images = sorted(path for path in found if path.suffix.lower() in _SUFFIXES)
    if not images:
        raise UserError(f"{folder} holds no images ({', '.join(sorted(_SUFFIXES))}).")
    return images


def fingerprint(images: Sequence[Path]) -> str:
    """Identifies a list of images by names and sizes, wherever their folder is moved."""
    listing = "\n".join(f"{path.name} {path.stat().st_size}" for path in images)
    return hashlib.sha256(os.fsencode(listing)).hexdigest()


def read_rgb(path: Path) -> Image.Image:
    """The image, upright and in 8-bit RGB."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return image.convert("RGB")
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise UserError(f"Cannot read the image {path} ({error}). Replace or remove it.") from error


def _augmentation(recipe: Recipe) -> v2.Compose:
    """SimCLR's sequence: crop, flip, colour jitter, grey, blur."""
    strength = recipe.jitter_strength
    jitter = v2.ColorJitter(0.8 * strength, 0.8 * strength, 0.8 * strength, 0.2 * strength)
    blur = v2.GaussianBlur(recipe.image_size // 20 * 2 + 1, sigma=(0.1, 2.0))
    return v2.Compose(
        [
            v2.RandomResizedCrop(
                recipe.image_size,
                scale=(recipe.min_crop_area, recipe.max_crop_area),
                interpolation=v2.InterpolationMode.BICUBIC,
            ),
            v2.RandomHorizontalFlip(),
            v2.RandomApply([jitter], p=0.8),
            v2.RandomGrayscale(p=0.2),
            v2.PILToTensor(),
            v2.ToDtype(torch.float32, scale=True),
            v2.RandomApply([blur], p=recipe.blur_probability),
        ]
    )


class ViewPairs(torch.utils.data.Dataset):
    """Maps ``(index, seed)`` to two views of that image, as (2, 3, H, W).

    The seed comes with the index, so the views do not depend on the number of workers or on
    where a run was resumed.
    """

    def __init__(self, images: Sequence[Path], recipe: Recipe) -> None:
        self._images = images
        self._augment = _augmentation(recipe)

    def __getitem__(self, key: tuple[int, int]) -> Tensor:
        index, seed = key
        image = read_rgb(self._images[index])
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return torch.stack([self._augment(image), self._augment(image)])

    def batches(self, batch_size: int, seed: int, epoch: int) -> list[list[tuple[int, int]]]:
        """One epoch's keys. An incomplete last batch is dropped: it would have fewer negatives."""
        count = len(self._images)
        generator = np.random.RandomState([seed, epoch])  # its stream is fixed across versions
        order = generator.permutation(count).tolist()
        seeds = generator.randint(2**32, size=count, dtype=np.int64).tolist()
        keys = list(zip(order, seeds, strict=True))
        return [keys[end - batch_size : end] for end in range(batch_size, count + 1, batch_size)]
