"""The contract of a trained model, which ``load_model``, ``predict`` and ``export`` use."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image

from locodet.backbones.file import BackboneFile
from locodet.common.errors import UserError
from locodet.common.files import StrPath
from locodet.convert.any_backbone import OpenedBackbone, open_backbone_file
from locodet.data.fields import Record
from locodet.data.images.decoding import read_rgb, rgb_of
from locodet.data.masks import mask_in_box
from locodet.data.reading import Reading
from locodet.results.records.record import RunDescription
from locodet.results.records.result import CONVERTED_BACKBONE
from locodet.runs.graph import GraphStep


@dataclass(frozen=True)
class SavedRun:
    folder: Path
    record: RunDescription
    checkpoint: dict[str, Any]

    def backbone_file(self) -> BackboneFile:
        """For a checkpoint that has only a head. A release left the file in the sweep's folder."""
        used, name = (
            self.record.backbone,
            Path(self.record.backbone.file or CONVERTED_BACKBONE).name,
        )
        of_sweep = self.folder.absolute().parent.parent.parent / "backbones" / name
        for path in (self.folder / name, self.folder / CONVERTED_BACKBONE, of_sweep):
            if opened := open_backbone_file(path):
                if used.layers != opened.backbone.meta.layers and used.layers:
                    layers = used.layers if len(used.layers) > 1 else used.layers[0]
                    opened = OpenedBackbone(opened.backbone.at_layer(layers), opened.name)
                if opened.hash_for_fingerprint == used.hash_for_fingerprint:
                    return opened.backbone
        raise UserError(
            f"{self.folder} lacks the backbone that it was trained on. Copy that file, {name}, "
            "into the folder."
        )


class Objects(NamedTuple):
    """What a detector finds in an image, best first and in the image's own pixels."""

    boxes: np.ndarray  # (N, 4): x1, y1, x2, y2
    scores: np.ndarray
    labels: np.ndarray  # positions among the classes
    masks: list[Record] | None  # as COCO's compressed run lengths


class TrainedModel(ABC):
    """A run's model. Call it with a path, a PIL image or an (H, W, 3) array of RGB values."""

    finds_objects = True  # if not, it gives each pixel a class

    def __init__(self, run: SavedRun) -> None:
        self.folder, self.classes = run.folder, list(run.record.classes)
        self.arch = run.record.arch  # of its backbone
        self.pixel_range = Reading.of_settings(run.record.settings).pixel_range
        self.threshold = 0.0  # the least score of a detection

    def __call__(self, image: StrPath | Image.Image | np.ndarray) -> dict[str, Any]:
        """A dict of ``boxes``, ``scores``, ``labels`` and (N, H, W) ``masks``, as NumPy arrays.

        ``masks`` is None for a detector of boxes. A semantic model gives only (H, W) ``labels``.
        """
        photo = self.read(image)
        found = self.predict(photo)
        if not isinstance(found, Objects):
            return {"labels": found}
        masks = None
        if found.masks is not None:
            masks = np.zeros((len(found.masks), photo.height, photo.width), bool)
            for plane, encoded in zip(masks, found.masks, strict=True):
                window, inside = mask_in_box(encoded)
                plane[window] = inside
        return {**found._asdict(), "masks": masks}

    def read(self, image: StrPath | Image.Image | np.ndarray) -> Image.Image:
        """The image as the run saw its own: upright, and in 8-bit RGB by the run's pixel range."""
        if isinstance(image, str | os.PathLike):
            return read_rgb(Path(image).expanduser(), self.pixel_range)
        if not isinstance(image, Image.Image | np.ndarray):
            kind = type(image).__name__
            raise UserError(f"A model takes a path, a PIL image or an RGB array, not a {kind}.")
        return rgb_of(image, self.pixel_range)

    @torch.no_grad()
    def predict(self, photo: Image.Image) -> Objects | np.ndarray:
        """The objects that reach the threshold, or the (H, W) map of classes."""
        found = self.predict_all(photo)
        if not isinstance(found, Objects):
            return found
        kept = np.flatnonzero(found.scores >= self.threshold)
        masks = None if found.masks is None else [found.masks[at] for at in kept]
        return Objects(found.boxes[kept], found.scores[kept], found.labels[kept], masks)

    @abstractmethod
    def predict_all(self, photo: Image.Image) -> Objects | np.ndarray:
        """What the run would have scored for this image."""

    @abstractmethod
    def graph(self) -> list[GraphStep]:
        """The same in plain tensor operations on the CPU. The last step gives the result."""
