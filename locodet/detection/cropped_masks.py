"""Masks that are kept within their own boxes, so that many objects cost little time and memory."""

from typing import Any, NamedTuple

import numpy as np
from mmdet.structures.mask import BitmapMasks


class Crop(NamedTuple):
    top: int
    left: int
    pixels: np.ndarray  # (H, W) bytes; the mask is zero outside them


class CroppedMasks(BitmapMasks):
    """Selecting, flipping and padding work on the crops. All else draws the whole ``masks``."""

    def __init__(self, crops: list[Crop], height: int, width: int) -> None:
        self._crops, self.height, self.width = crops, height, width

    @staticmethod
    def crop_of(mask: np.ndarray) -> Crop:
        rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
        if not len(rows):
            return Crop(0, 0, np.zeros((0, 0), np.uint8))
        pixels = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].copy()
        return Crop(int(rows[0]), int(columns[0]), pixels)

    @property
    def masks(self) -> np.ndarray:
        whole = np.zeros((len(self), self.height, self.width), np.uint8)
        for mask, (top, left, pixels) in zip(whole, self._crops, strict=True):
            mask[top : top + pixels.shape[0], left : left + pixels.shape[1]] = pixels
        return whole

    @property
    def nbytes(self) -> int:
        return sum(crop.pixels.nbytes for crop in self._crops)

    def __len__(self) -> int:
        return len(self._crops)

    def __getitem__(self, index: Any) -> "CroppedMasks":
        chosen = np.arange(len(self))[index].reshape(-1)
        return CroppedMasks([self._crops[at] for at in chosen], self.height, self.width)

    def __deepcopy__(self, memo: dict[int, Any]) -> "CroppedMasks":
        return self  # nothing changes it, and mmdet copies every sample for the RPN

    def flip(self, flip_direction: str = "horizontal") -> BitmapMasks:
        if flip_direction != "horizontal":
            return super().flip(flip_direction)
        crops = [
            Crop(top, self.width - left - pixels.shape[1], pixels[:, ::-1])
            for top, left, pixels in self._crops
        ]
        return CroppedMasks(crops, self.height, self.width)

    def pad(self, out_shape: tuple[int, int], pad_val: int = 0) -> BitmapMasks:
        if pad_val:
            return super().pad(out_shape, pad_val)
        return CroppedMasks(self._crops, *out_shape)
