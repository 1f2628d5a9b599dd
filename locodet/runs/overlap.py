"""Finding validation images among the unlabelled ones on which a backbone was adapted."""

from collections.abc import Mapping
from pathlib import Path

from locodet.common.backbone_meta import Pretraining
from locodet.common.errors import UserError, agreeing, first_few
from locodet.data.checks.findings import SplitFacts
from locodet.data.groups.copies import find_copies
from locodet.data.groups.data_sets import list_images
from locodet.data.groups.finding import join
from locodet.data.images.files import find_images, fingerprint, shared_files
from locodet.data.reading import Reading


def overlap_warning(
    pretraining: Pretraining, root: Path, facts: Mapping[str, SplitFacts], reading: Reading
) -> str | None:
    """Say which validation images of the data at ``root`` were seen, or that this is not known.

    Resized and recompressed copies count, since labelling tools export such.
    """
    try:
        unlabelled = _unlabelled_images(pretraining)
        val = [image.path for image in list_images(root, facts, reading) if image.role == "val"]
    except UserError as error:
        return f"Whether it was pretrained on validation images is not known. {error}"
    groups = join([None] * (len(unlabelled) + len(val)), find_copies([*unlabelled, *val]).tolist())
    seen_groups, equal = {*groups[: len(unlabelled)]}, {*shared_files(val, unlabelled)}
    seen = [
        path.name
        for path, group in zip(val, groups[len(unlabelled) :], strict=True)
        if group in seen_groups or path in equal
    ]
    if not seen:
        return None
    return (
        f"{len(seen)} of the {len(val)} validation images, or near copies of them, "
        f"{agreeing(len(seen), 'were')} among the unlabelled images of its pretraining, which can "
        f"inflate its score: {first_few(seen, 2)}."
    )


def _unlabelled_images(pretraining: Pretraining) -> list[Path]:
    folder = Path(str(pretraining.image_folder))
    try:
        images = find_images(folder)
    except UserError:
        images = []
    if not images or fingerprint(images) != pretraining.data["fingerprint"]:
        raise UserError(f"The folder {folder.name} no longer holds just its unlabelled images.")
    return images
