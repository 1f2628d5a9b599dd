"""``loco check-data``: what a data set holds. A fault raises, as it would before training."""

import contextlib
from collections import Counter
from pathlib import Path

from locodet.common.errors import UserError, first_few
from locodet.common.files import StrPath
from locodet.data.annotations import Annotations, read_annotations
from locodet.data.dataset import check_dataset, report_warnings, shared_images
from locodet.data.image_check import check_images
from locodet.data.layout import find_split


def check_data(data: StrPath, images: StrPath | None = None) -> str:
    """Check a data set's folder, or one annotation file and the folder of its ``images``.

    Returns a description. Unlike the check before training, this decodes every image.
    """
    path = Path(data).expanduser()
    if path.is_dir():
        if images is not None:
            raise UserError("--images goes with an annotation file, not with a folder.")
        splits = {role: find_split(path, role) for role in ("train", "val")}
        files = {role: read_annotations(split.annotation_file) for role, split in splits.items()}
        check_dataset(splits, files, decode=splits)
        shared_images(splits, files)
        named = {str(splits[role].annotation_file.relative_to(path)): files[role] for role in files}
        return _describe(named) + "\nNo faults."
    file = read_annotations(path)
    report_warnings(file, path)
    folder = Path(images).expanduser() if images is not None else _image_folder(path)
    if folder is None:
        return _describe({path.name: file}) + "\nNo faults. To check the images too, pass --images."
    check_images(file.images, folder, decode=True)
    return _describe({path.name: file}) + "\nNo faults."


def _image_folder(file: Path) -> Path | None:
    for root in file.absolute().parents[:2]:
        for role in ("train", "val"):
            with contextlib.suppress(UserError):
                split = find_split(root, role)
                if split.annotation_file.samefile(file) and split.image_folder.is_dir():
                    return split.image_folder
    return None


def _describe(files: dict[str, Annotations]) -> str:
    lines, counts = [], []
    for name, file in files.items():
        crowds = sum(item["iscrowd"] for item in file.annotations)
        lines.append(
            f"{name}: {len(file.images)} images, {len(file.annotations)} instances "
            f"({crowds} crowd), {len(file.used_names())} of {len(file.categories)} classes used"
        )
        if empty := file.without_objects():
            lines.append(f"  {len(empty)} images have no annotation: ids {first_few(empty, 5)}")
        by_id = Counter(item["category_id"] for item in file.annotations)
        counts.append({name: by_id[key] for name, key in file.categories.items()})
    where = ", in train and val" if len(files) > 1 else ""
    lines.append(f"\nInstances by class{where}:")
    for name in dict.fromkeys(name for by_name in counts for name in by_name):
        shown = name if name.isprintable() else repr(name)
        lines.append("".join(f"{by_name.get(name, 0):>8}" for by_name in counts) + f"  {shown}")
    return "\n".join(lines) + "\n"
