"""The size of the labelled regions, from which a probe's scale is chosen or judged."""

import numpy as np
from scipy import ndimage

from locodet.common.errors import counted
from locodet.data.images.decoding import read_header
from locodet.data.label_maps import IGNORED, MappedImages
from locodet.data.tiling import ScaleRule, Tiling, describe_scale, fixed_sample
from locodet.segmentation.features import STRIDE
from locodet.segmentation.pixels import CELL
from locodet.segmentation.protocols import Linear, Quick, RankCpu, Settings

_SURVEYED = 100  # maps
_LEAST_AREA = 16  # in pixels; smaller regions are mostly slips of the brush


class Regions:
    """The connected regions of one class each, in a fixed sample of the training maps."""

    def __init__(self, train: MappedImages) -> None:
        self._images = len(train.images)
        sizes, self._shapes = [], []  # for each region: the side of its box, and its image's shape
        for index in fixed_sample(self._images, _SURVEYED):
            labels = train.read_labels(index)
            own = []
            for position in np.flatnonzero(np.bincount(labels[labels != IGNORED])):
                parts, _ = ndimage.label(labels == position)
                areas = np.bincount(parts.ravel())[1:]
                for (down, across), area in zip(ndimage.find_objects(parts), areas, strict=True):
                    if area >= _LEAST_AREA:
                        own.append(((down.stop - down.start) * (across.stop - across.start)) ** 0.5)
            sizes += own or [min(labels.shape)]
            self._shapes += [labels.shape[::-1]] * max(1, len(own))
        self._sizes = np.array(sizes)

    def choose_scale(self, settings: RankCpu, val: MappedImages) -> tuple[Tiling, list[str]]:
        """The scale and the tiles, and lines that explain them and the rest of the protocol."""
        if settings.image_size:
            tiling = Tiling(tile=settings.tile, short_side=settings.image_size)
            reason = "you asked for that"
        else:
            rule = ScaleRule(
                least_object=settings.region_size,
                most_object=settings.region_size,
                most_zoom=settings.most_zoom,
                least_side=settings.least_side,
            )
            sides = [min(shape) for shape in self._shapes]
            some = fixed_sample(len(val.images), _SURVEYED)
            val_sides = [min(read_header(val.images[index])[:2]) for index in some]
            tiling, reason = rule.choose(self._sizes.tolist(), sides, val_sides, settings.tile)
        tiles = "none, because the images are small enough to be seen whole"
        if any(len(tiling.views(*shape)) > 1 for shape in {*self._shapes}):
            tiles = f"{tiling.tile} pixels wide, because images are too large to be seen whole"
        images = f"{min(self._images, settings.train_images)} of {self._images}"
        if self._images > settings.train_images:
            images += ", because train_images allows no more"
        return tiling, [
            describe_scale(tiling, reason),
            f"Tiles: {tiles}.",
            f"Training images: {images}. Up to {settings.cells:,} cells of {CELL}x{CELL} pixels "
            "are drawn.",
            f"Length: up to {counted(settings.steps, 'step')} of L-BFGS, to the optimum.",
            f"Classes: a pixel weighs its class's share to the power of {-settings.balance:g}.",
        ]

    def cautions(
        self, protocol: str, settings: Settings, tiling: Tiling | None = None
    ) -> list[str]:
        """Say why a protocol may not suit the regions. Without ``tiling``, it has a fixed scale."""
        resolved, least_steps = CELL * 2, RankCpu.steps // 3
        if isinstance(settings, Linear | Quick):
            tiling = Tiling(tile=0, short_side=settings.short_side)
            resolved, least_steps = STRIDE, Quick.steps // 2
        assert tiling
        before = float(np.median(self._sizes))
        after = float(np.median(self._sizes * [tiling.zoom_of(*shape) for shape in self._shapes]))
        cautions = []
        if after < min(0.9 * before, resolved):
            cautions.append(
                f"{protocol} shrinks the median region from {before:.0f} to {after:.0f} pixels, "
                f"and cannot outline one below {resolved}. Give it larger images."
            )
        if settings.steps < least_steps:
            cautions.append(
                f"{protocol} trains for only {counted(settings.steps, 'step')} here. A longer fit "
                "can change the scores by more than the backbones differ."
            )
        return cautions
