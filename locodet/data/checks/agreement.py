"""Whether a file's boxes, masks and images agree. A wrong one trains, and only scores too low."""

from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.data import fields
from locodet.data.annotations import Annotations
from locodet.data.fields import Record
from locodet.data.objects import are_fractions
from locodet.data.reading import Reading

_LEAST_IOU = 0.7  # of a box and the box around its mask
_SAMPLE = 200  # objects on which a likely cause is tried
_CAUSES = {
    "corners": "The boxes look like corners, x1, y1, x2, y2. Pass --boxes corners",
    "centres": "The boxes look like they start at their centre, as YOLO's do. Pass --boxes centres",
}
_OVERRIDE = "--boxes as-is overrides this check."


def check_agreement(file: Annotations, path: Path, reading: Reading) -> list[str]:
    """Return warnings if a few objects disagree, and raise if most do or a known mistake fits."""
    may_stop = reading.boxes != "as-is"
    masks = [item["segmentation"] for item in file.annotations if item["segmentation"]]
    if masks and all(isinstance(m, list) and all(map(fields.is_degenerate, m)) for m in masks):
        raise UserError(
            f"In {path}, no polygon encloses anything, so there is no mask to train on or score. "
            "If the data have boxes alone, export them without `segmentation`."
        )
    warnings = _with_masks(file, path, may_stop) + _with_images(file, path, may_stop)
    if not masks and reading.boxes is None:
        warnings += _signs_of_another_form(file)
    return warnings


def _with_masks(file: Annotations, path: Path, may_stop: bool) -> list[str]:
    masked = [item for item in file.annotations if item["segmentation"]]
    wrong = [item for item in masked if not _agree(item, file.image_of(item))]
    if not wrong:
        return []
    finding = (
        f"{len(wrong)} of {len(masked)} boxes do not fit their masks: annotation "
        f"{first_few([file.name_of(item) for item in wrong])}"
    )
    share = len(wrong) / len(masked)
    cause = _likely_cause(file, wrong[:_SAMPLE])
    if may_stop and (share > 0.5 or (cause and share > 0.2)):
        cause = cause or (
            "One of the two may be at another scale, or have x and y swapped. If the masks are "
            "right, pass --boxes from-masks"
        )
        raise UserError(f"In {path}, {finding}. {cause}; {_OVERRIDE}")
    return [finding]


def _likely_cause(file: Annotations, sample: list[Record]) -> str | None:
    """The other reading under which nearly all of these objects would agree, if there is one."""
    nearly_all = 0.9 * len(sample)
    for form, cause in _CAUSES.items():
        if sum(_agree(item, file.image_of(item), boxes=form) for item in sample) >= nearly_all:
            return f"{cause}, or from-masks if the other split's are right"
    outlines = [item["segmentation"] for item in sample if isinstance(item["segmentation"], list)]
    if sum(are_fractions(filter(None, polygons)) for polygons in outlines) >= nearly_all:
        return "Their polygons run from 0 to 1, unlike the others. Export them in pixels"
    with_runs = [item for item in sample if isinstance(item["segmentation"], dict)]
    if sum(_agree(item, file.image_of(item), by_row=True) for item in with_runs) >= nearly_all:
        return "The masks' run lengths look like they go along rows. Pass --masks by-row"
    return None


def _agree(item: Record, image: Record, boxes: str | None = None, by_row: bool = False) -> bool:
    """Whether an object's box fits its mask, when they are read in these forms."""
    box = fields.in_form(item["bbox"], boxes)
    mask = fields.read_by_row(item["segmentation"], image) if by_row else item["segmentation"]
    around = fields.mask_box(mask, image)
    if all(abs(a - b) <= 2 for a, b in zip(box, around, strict=True)):  # as tools round
        return True
    first, second = _corners_inside(box, image), _corners_inside(around, image)
    common = (*map(max, first[:2], second[:2]), *map(min, first[2:], second[2:]))
    shared = _area(common)
    return shared >= _LEAST_IOU * (_area(first) + _area(second) - shared)


def _corners_inside(box: list[float], image: Record) -> tuple[float, ...]:
    x, y, width, height = box
    return max(x, 0), max(y, 0), min(x + width, image["width"]), min(y + height, image["height"])


def _area(corners: tuple[float, ...]) -> float:
    left, top, right, bottom = corners
    return max(0, right - left) * max(0, bottom - top)


def _with_images(file: Annotations, path: Path, may_stop: bool) -> list[str]:
    objects = file.annotations
    outside = [item for item in objects if not _is_inside(item["bbox"], file.image_of(item))]
    if not outside:
        return []
    finding = (
        f"{len(outside)} of {len(objects)} boxes reach well beyond their image: annotation "
        f"{first_few([file.name_of(item) for item in outside])}"
    )
    share, cause = len(outside) / len(objects), None
    if share > 0.1 and not any(item["segmentation"] for item in objects):  # else the masks tell
        for form in reversed(_CAUSES):
            fits = [_is_inside(fields.in_form(a["bbox"], form), file.image_of(a)) for a in objects]
            if sum(fits) >= 0.99 * len(objects):
                cause = _CAUSES[form]
    if may_stop and (cause or share > 0.5):
        cause = cause or "They may have been drawn on larger or rotated images. Export them again"
        raise UserError(f"In {path}, {finding}. {cause}; {_OVERRIDE}")
    return [finding]


def _signs_of_another_form(file: Annotations) -> list[str]:
    """Warn of patterns that boxes without masks rarely have, unless they are in another form."""
    boxes = [(item["bbox"], file.image_of(item)) for item in file.annotations]
    if len(boxes) < 30:
        return []
    beyond = sum(not _is_inside(box, image, margin=0) for box, image in boxes)
    if beyond >= max(5, len(boxes) / 100) and all(
        _is_inside(fields.in_form(box, "centres"), image, margin=0) for box, image in boxes
    ):
        sign = f"{beyond} boxes cross the image's edge, and none would with --boxes centres"
    # One large object in the middle of each image has such a box too.
    elif len(boxes) > 1.5 * len(file.images_by_id) and all(
        w > x and h > y for (x, y, w, h), _ in boxes
    ):
        sign = "every box is wider than its x and higher than its y, as fits --boxes corners"
    elif all(
        max(x + w, y + h) <= 101 < min(i["width"], i["height"]) / 2 for (x, y, w, h), i in boxes
    ):
        sign = "no box reaches beyond 100, so they may be percentages. Export them in pixels"
    else:
        return []
    return [f"{sign}; {_OVERRIDE}"]


def _is_inside(box: list[float], image: Record, margin: float = 0.05) -> bool:
    """Whether a box lies in its image, give or take a pixel and this share of the image."""
    x, y, width, height = box
    across, down = 1 + margin * image["width"], 1 + margin * image["height"]
    return (
        min(width, height) >= 0
        and -across <= x <= x + width <= image["width"] + across
        and -down <= y <= y + height <= image["height"] + down
    )
