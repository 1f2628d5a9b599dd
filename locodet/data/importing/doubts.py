"""Looking at what an import has read for the signs of a misreading."""

from collections import defaultdict
from collections.abc import Mapping

from locodet.common.errors import UserError, agreeing, counted
from locodet.data.fields import Record
from locodet.data.importing.objects import without_number
from locodet.data.importing.records import Account, Sample, SourceData

_SPECK = 4  # pixels
_MANY_SPECKS = 0.05  # of the objects


def drop_small_objects(source: SourceData, least_area: int, account: Account) -> None:
    dropped = 0
    for sample in source.samples:
        kept = [item for item in sample.objects if not 0 < _area(item) < least_area]
        dropped += len(sample.objects) - len(kept)
        sample.objects = kept
    if dropped:
        account.note(f"Left out for --min-area {least_area}: {counted(dropped, 'object')}.")


def _area(item: Record) -> float:
    """0 if a COCO file does not say."""
    return item["area"] if isinstance(item.get("area"), int | float) else 0


def doubt_objects(source: SourceData, account: Account) -> None:
    """Remark on specks, and on classes that may be the numbered objects of one class."""
    areas = [_area(item) for sample in source.samples for item in sample.objects]
    if specks := sum(0 < area <= _SPECK for area in areas):
        warning = "Warning: " if specks >= _MANY_SPECKS * len(areas) else ""
        account.note(
            f"{warning}{specks} of {counted(len(areas), 'object')} {agreeing(specks, 'have')} at "
            f"most {_SPECK} pixels. Such specks lower the AP, and may be stray pixels. "
            f"`loco import-data --min-area {_SPECK + 1}` leaves them out."
        )
    by_stem = defaultdict(list)
    for category in source.categories:
        by_stem[without_number(str(category.get("name")))].append(str(category.get("name")))
    for stem, names in by_stem.items():
        if len(names) > 1 and any(map(str.isalpha, stem)) and stem.lower() != "class":
            account.note(
                f"Warning: the classes {', '.join(names)} differ only by a number, which may "
                "count the objects of one class. For labelme and VOC, a name without its number "
                f"joins them, as in --classes {stem}."
            )


def check_splits(source: SourceData, splits: Mapping[str, list[Sample]], account: Account) -> None:
    """Raise if a split has no object. Warn of classes and masks that are missing in part."""
    for role, samples in splits.items():
        objects = [item for sample in samples for item in sample.objects]
        if not objects:
            cause = "Check --labels and --format; if the split was drawn, --val and --seed."
            raise UserError(
                "\n".join([f"The {role} split has no object. {cause}", *account.lines()])
            )
        used = {str(item.get("category_id")) for item in objects}
        for category in source.categories if source.coco_headers is None else []:
            if str(category["id"]) not in used:
                account.warn(f"classes have no object in the {role} split", category["name"])
    masked = [
        (f"{sample.image}, object {number}", bool(item.get("segmentation")))
        for samples in splits.values()
        for sample in samples
        for number, item in enumerate(sample.objects, start=1)
    ]
    if not any(has_mask for _, has_mask in masked):
        account.note("The objects have boxes and no masks, so they suit the protocols for boxes.")
        return
    for where, has_mask in masked:
        if not has_mask:
            account.warn("objects have no mask, so the data suits only protocols for boxes", where)
