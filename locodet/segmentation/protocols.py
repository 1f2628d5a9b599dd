"""The settings of the protocols. Released defaults never change."""

from dataclasses import dataclass, fields

from locodet.common.errors import UserError
from locodet.common.settings import convert_fields

INCIDENTAL = ("store", "workers", "save_interval")  # these cannot change a result
_MAY_BE_ZERO = ("weight_decay", "warmup_steps", "dropout", "balance", "image_size", *INCIDENTAL[:2])


@dataclass(frozen=True, kw_only=True)
class Linear:
    """DINOv3's linear probe for ADE20K. docs/probes.md says where ours differs."""

    steps: int = 40_000
    batch_size: int = 16  # images, over all processes
    learning_rate: float = 1e-3
    weight_decay: float = 1e-3
    warmup_steps: int = 1500
    dropout: float = 0.1
    short_side: int = 512  # of an image at scale 1
    min_scale: float = 0.5
    max_scale: float = 2.0
    crop: int = 512  # and the side of the window in evaluation
    window_stride: int = 341
    store: bool = False  # no crop comes twice, so this has no effect
    workers: int = 4  # loader processes, for each process
    save_interval: int = 1000

    def __post_init__(self) -> None:
        _check_fields(self)
        if self.min_scale > self.max_scale or self.window_stride > self.crop or self.dropout >= 1:
            raise UserError(
                "min_scale cannot exceed max_scale, nor window_stride the crop, and dropout must "
                "be below 1."
            )


@dataclass(frozen=True, kw_only=True)
class Quick:
    """A classifier of patches, on features that are computed once."""

    steps: int = 600
    batch_size: int = 2048  # patches
    learning_rate: float = 3e-3
    weight_decay: float = 1e-2
    warmup_steps: int = 0
    short_side: int = 256
    most_images: int = 2000  # of a larger training set, a fixed sample is used
    most_patches: int = 200_000  # that are kept in memory
    store: bool = True

    def __post_init__(self) -> None:
        _check_fields(self)


@dataclass(frozen=True, kw_only=True)
class RankCpu:
    """A logistic regression on pixels from all four maps, which is fitted to convergence."""

    steps: int = 300  # passes of L-BFGS, at most
    penalty: float = 1e-2  # on the squared weights, against the mean cross-entropy
    balance: float = (
        0.5  # a pixel's weight is its class's share of them, to the power of minus this
    )
    cells: int = 100_000  # of 4x4 pixels, that are sampled from the training images
    train_images: int = 1000  # of a larger set, a fixed sample is used
    image_size: int = 0  # a short side, in place of the one that the labels ask for
    region_size: int = 20  # the scale's rule; see ScaleRule
    most_zoom: float = 1.0
    least_side: int = 384
    tile: int = 384
    store: bool = True

    def __post_init__(self) -> None:
        _check_fields(self)


@dataclass(frozen=True, kw_only=True)
class RankGpu(RankCpu):
    """The same, on more and larger images."""

    cells: int = 500_000
    train_images: int = 10_000
    region_size: int = 40
    most_zoom: float = 2.0
    least_side: int = 768
    tile: int = 768


Settings = Linear | Quick | RankCpu
PROTOCOLS = {"linear": Linear, "quick": Quick, "rank_cpu": RankCpu, "rank_gpu": RankGpu}


def _check_fields(settings: Settings) -> None:
    convert_fields(settings)
    for field in fields(settings):
        if getattr(settings, field.name) == 0 and field.name not in _MAY_BE_ZERO:
            raise UserError(f"{field.name} must be above 0.")
