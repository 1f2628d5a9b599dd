"""What the protocols of ``loco rank`` take from the training labels, and whether others suit those.

Nothing here looks at a backbone, or at more of the validation set than the size of its images.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from mmengine import Config

from locodet.backbones.architecture import ALL_FROZEN
from locodet.common.errors import UserError, counted
from locodet.data.checks.dataset import MAX_DETECTIONS, STEP_OF_RECALL
from locodet.data.compact import CompactAnnotations
from locodet.data.objects import why_untrainable
from locodet.data.tiling import ScaleRule, Tiling, View, describe_scale, fixed_sample

# The settings that follow from the labels. Each is a departure only if the user sets another value.
FITTED = (
    *("model.tiling.short_side", "model.tiling.zoom", "model.rpn_head.anchor_generator.scales"),
    *("model.test_cfg.rpn.nms_pre", "model.test_cfg.rpn.max_per_img"),
    *("model.test_cfg.rcnn.max_per_img", "val_evaluator.max_detections"),
)
_SURVEYED = 2000  # images, whose objects decide the scale
_SHORT_SCHEDULE = 1000  # steps
_OVERHEAD = 3e9  # the time that an image takes outside convolutions, in their multiply-adds


def is_fitted(cfg: Config) -> bool:
    return bool(cfg.get("fitting"))


@dataclass(frozen=True)
class Sampling:
    """Which views of the training set a run uses."""

    most_images: int | None
    most_views: int  # that the steps can show
    negatives: float  # the largest share of views with no object of their own


def training_views(
    labels: CompactAnnotations, tiling: Tiling, sampling: Sampling
) -> tuple[list[tuple[int, View]], int]:
    """Each view with the position of its image, and how many of them are negatives."""
    images = labels.outline.images
    positives: list[tuple[int, View]] = []
    negatives: list[tuple[int, View]] = []
    for position in fixed_sample(
        len(images), min(sampling.most_images or len(images), sampling.most_views)
    ):
        boxes = _boxes_of(labels, position)
        for view in tiling.views(images[position]["width"], images[position]["height"]):
            (positives if view.answers_for(boxes).any() else negatives).append((position, view))
    if not positives:
        raise UserError("The training images that are used have no object. Use more of them.")
    allowed = math.ceil(len(positives) * sampling.negatives / (1 - sampling.negatives))
    views = positives + [negatives[at] for at in fixed_sample(len(negatives), allowed)]
    kept = fixed_sample(len(views), sampling.most_views)
    return sorted(views[at] for at in kept), sum(at >= len(positives) for at in kept)


def _boxes_of(labels: CompactAnnotations, position: int) -> np.ndarray:
    """(objects, 4): the corners of those objects of an image that are trained on."""
    image = labels.outline.images[position]
    objects = [item for item in labels.objects_of(position) if not item["iscrowd"]]
    boxes = np.array([i["bbox"] for i in objects if not why_untrainable(i, image)], float).reshape(
        -1, 4
    )
    boxes[:, 2:] += boxes[:, :2]
    return boxes


class _Survey:
    """The objects of a fixed sample of the training images that have any."""

    def __init__(self, labels: CompactAnnotations) -> None:
        labelled = [position for position, classes in enumerate(labels.classes) if classes]
        self.images = []  # the width, height and boxes of each
        for at in fixed_sample(len(labelled), _SURVEYED):
            image = labels.outline.images[labelled[at]]
            self.images.append((image["width"], image["height"], _boxes_of(labels, labelled[at])))
        self.shapes = [(width, height) for width, height, boxes in self.images for _ in boxes]
        corners = np.concatenate([boxes for *_, boxes in self.images])
        self.sizes = np.sqrt((corners[:, 2:] - corners[:, :2]).prod(1))  # of each object


@dataclass
class Fit:
    settings: dict[str, object] = field(default_factory=dict)  # of ``FITTED``, as the labels ask
    choices: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    view_pixels: float = 0  # of a training view, on average
    views: int = 0


def fit_to_labels(
    cfg: Config,
    own: Mapping[str, object],
    source: CompactAnnotations,
    train: CompactAnnotations,
    val_sides: list[int],
) -> Fit:
    """Write the scale, the anchors and the limits into ``cfg``, but keep the user's ``own``.

    ``train`` is ``source`` or a split of it. All splits get the source's scale, so that they pool.
    """
    for name in ("image_size", "train_images"):
        if cfg[name] is not None and (type(cfg[name]) is not int or cfg[name] < 1):
            raise UserError(f"{name} must be a whole number from 1, not {cfg[name]!r}.")
    survey, fit, tile = _Survey(source), Fit(), cfg.model.tiling.tile

    def settle(settings: Mapping[str, object]) -> None:
        fit.settings.update(settings)
        cfg.merge_from_dict({key: own.get(key, value) for key, value in settings.items()})

    if cfg.image_size:
        chosen, reason = Tiling(tile=tile, short_side=cfg.image_size), "you asked for that"
    else:
        sides = [min(shape) for shape in survey.shapes]
        chosen, reason = ScaleRule(**cfg.fitting.scale).choose(
            survey.sizes.tolist(), sides, val_sides, tile
        )
    settle({"model.tiling.short_side": chosen.short_side, "model.tiling.zoom": chosen.zoom})
    if own.get("model.tiling.zoom") and "model.tiling.short_side" not in own:
        cfg.model.tiling.short_side = None  # it would overrule the user's zoom
    tiling = Tiling(**cfg.model.tiling)
    fit.choices.append(describe_scale(tiling, reason if tiling == chosen else "you asked for that"))

    sizes = survey.sizes * [tiling.zoom_of(*shape) for shape in survey.shapes]
    small, stride = float(np.quantile(sizes, 0.25)), cfg.model.rpn_head.anchor_generator.strides[0]
    scales = cfg.fitting.anchor_scales
    scale = min(scales, key=lambda each: abs(math.log(each * stride / small)))
    settle({"model.rpn_head.anchor_generator.scales": [scale]})
    fit.choices.append(
        f"Anchors: from {_least_anchor(cfg):g} pixels, because a quarter of the objects are then "
        f"under {small:.0f}."
    )
    limits, reason = _limits(cfg, survey, tiling)
    settle(limits)
    if cfg.val_evaluator.max_detections != MAX_DETECTIONS:
        if cfg.val_evaluator.max_detections != limits["val_evaluator.max_detections"]:
            reason = "you asked for that"
        fit.choices.append(
            f"Detections: up to {cfg.val_evaluator.max_detections} an image, because {reason}."
        )

    steps, batch = cfg.train_cfg.max_iters, cfg.train_dataloader.batch_size
    if type(steps) is not int or steps < 1:
        raise UserError(f"The number of steps must be a whole number from 1, not {steps!r}.")
    sampling = Sampling(cfg.train_images, steps * batch, cfg.fitting.negatives)
    views, negatives = training_views(train, tiling, sampling)
    cfg.train_dataloader.dataset.update(tiling=vars(tiling), sampling=vars(sampling))
    cfg.val_dataloader.dataset.tiling = vars(tiling)
    if "train_cfg.val_interval" not in own:
        cfg.train_cfg.val_interval = math.ceil(steps / cfg.fitting.scorings)
    fit.views, fit.view_pixels = (
        len(views),
        np.mean([np.prod(view.size) for _, view in views]).item(),
    )
    fit.choices += _describe_views(train, tiling, sampling, views, negatives)
    who = "you asked" if "train_cfg.max_iters" in own else "the protocol prescribes"
    fit.choices.append(
        f"Length: {counted(steps, 'step')} with a batch of {batch}, as {who}. That is "
        f"{counted(round(steps * batch / len(views)), 'epoch')}."
    )
    fit.cautions = _cautions(cfg, survey.sizes, sizes, steps)
    return fit


def _limits(cfg: Config, survey: _Survey, tiling: Tiling) -> tuple[dict[str, int], str]:
    """Allow enough detections for the fullest image, and enough proposals for the fullest view."""
    counts = [len(boxes) for *_, boxes in survey.images]
    limit = MAX_DETECTIONS
    if sum(max(0, count - limit) for count in counts) >= STEP_OF_RECALL * sum(counts):
        limit *= math.ceil(1.5 * max(counts) / limit)
    in_view = max(
        int(view.answers_for(boxes).sum())
        for width, height, boxes in survey.images
        for view in tiling.views(width, height)
    )
    proposals = max(cfg.fitting.least_proposals, 100 * math.ceil(3 * in_view / 100))
    limits = {
        "val_evaluator.max_detections": limit,
        "model.test_cfg.rcnn.max_per_img": limit,
        "model.test_cfg.rpn.nms_pre": proposals,
        "model.test_cfg.rpn.max_per_img": proposals,
    }
    return limits, f"a training image has {max(counts)} objects"


def _describe_views(
    labels: CompactAnnotations,
    tiling: Tiling,
    sampling: Sampling,
    views: list[tuple[int, View]],
    negatives: int,
) -> list[str]:
    images, used = labels.outline.images, Counter(position for position, _ in views)
    cut = sum(len(tiling.views(images[at]["width"], images[at]["height"])) > 1 for at in used)
    tiles = "Tiles: none, because each image is small enough to be seen whole."
    if cut:
        tiles = (
            f"Tiles: {tiling.tile} pixels wide, because {cut} of the training images are too large "
            "to be seen whole. Large objects are sought in smaller copies of an image."
        )
    line = f"Training images: {len(used)} of {len(images)}"
    line += f", seen as {len(views)} tiles and smaller copies" if cut else ""
    line += f", with {counted(negatives, 'negative')} among them" if negatives else ""
    if sampling.most_images and sampling.most_images < len(images):
        line += f", because you asked for {sampling.most_images}"
    elif len(views) == sampling.most_views:
        line += ", because the steps show no more"
    elif len(used) < len(images):
        line += f", because at most {sampling.negatives:.0%} may have no object"
    return [tiles, f"{line}."]


def check_suitability(cfg: Config, train: CompactAnnotations) -> list[str]:
    """For a protocol with a fixed scale: say why it may not suit the labels."""
    survey, loop, loader = _Survey(train), cfg.train_cfg, cfg.train_dataloader
    sizes = survey.sizes
    for step in filter(None, loader.dataset.get("pipeline") or []):
        if step.get("type") == "Resize" and isinstance(step.get("scale"), tuple):
            short, long = min(step["scale"]), max(step["scale"])
            sizes = sizes * [min(short / min(each), long / max(each)) for each in survey.shapes]
    steps = loop.get("max_iters")
    if steps is None and isinstance(loop.get("max_epochs"), int):
        steps = loop.max_epochs * math.ceil(sum(map(bool, train.classes)) / loader.batch_size)
    return _cautions(cfg, survey.sizes, sizes, steps)


def _cautions(cfg: Config, own_sizes: np.ndarray, sizes: np.ndarray, steps: object) -> list[str]:
    cautions, anchor = [], _least_anchor(cfg)
    before, after = float(np.median(own_sizes)), float(np.median(sizes))
    if after < min(0.9 * before, 0.75 * anchor):
        advice = "Raise --image-size." if is_fitted(cfg) else "The protocols loco_rank_* do not."
        cautions.append(
            f"{cfg.protocol} shrinks the median object from {before:.0f} to {after:.0f} pixels, "
            f"and its smallest anchor has {anchor:g}. Most objects may be too small to find. "
            + advice
        )
    if isinstance(steps, int) and steps < _SHORT_SCHEDULE:
        cautions.append(
            f"{cfg.protocol} trains for only {counted(steps, 'step')} here. A longer schedule can "
            "change the scores by more than the backbones differ."
        )
    return cautions


def rough_work(cfg: Config, fit: Fit, val_images: int) -> tuple[float, float]:
    """The pixels that the backbone sees, from an empty store, and the other multiply-adds."""
    width, rois = cfg.model.neck.out_channels, cfg.model.train_cfg.rcnn.sampler.num
    seen = cfg.train_cfg.max_iters * cfg.train_dataloader.batch_size
    # For each pair of channels: the neck and the RPN, then the box head and any mask head.
    forward = 1.7 * fit.view_pixels + rois * (
        400 + 2000 * bool(cfg.model.roi_head.get("mask_head"))
    )
    # A prediction costs about as much as a training image, since it has more RoIs.
    passes = seen + cfg.fitting.scorings * val_images
    pixels = (min(seen, 2 * fit.views) + val_images) * fit.view_pixels
    if cfg.model.backbone.frozen_stages < ALL_FROZEN:  # backward costs twice as much as forward
        pixels = (2 * seen + passes) * fit.view_pixels
    return pixels, passes * (3 * width**2 * forward + _OVERHEAD)


def _least_anchor(cfg: Config) -> float:
    """In pixels. 0 for a generator of anchors that is stated in another way."""
    try:
        anchors = cfg.model.rpn_head.anchor_generator
        return float(min(anchors.scales) * min(anchors.strides))
    except (AttributeError, TypeError, ValueError):
        return 0
