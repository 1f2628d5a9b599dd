"""From Cityscapes' official layout to COCO-format annotations."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from cityscapesscripts.helpers.labels import id2label, labels

from locodet.common.errors import UserError, counted_with, first_few
from locodet.common.files import StrPath
from locodet.common.json_files import json_text
from locodet.common.ownership import write_keeping
from locodet.common.progress import progress_bar, say
from locodet.data.fields import Record, numbered
from locodet.data.images.decoding import read_values
from locodet.data.layout import CITYSCAPES_FILE
from locodet.data.masks import as_object, encode_in_box

CLASSES = {
    label.name: label.id for label in labels if label.hasInstances and not label.ignoreInEval
}
_PARTS = ("leftImg8bit", "gtFine")
_PHOTO, _INSTANCES = "_leftImg8bit.png", "_gtFine_instanceIds.png"


def instance_file(folder: Path, file_name: str) -> Path:
    """The ground truth in ``folder``, such as gtFine/val, of the photo ``city/name.png``."""
    return folder / (file_name.removesuffix(_PHOTO) + _INSTANCES)


def label_ids_file(folder: Path, file_name: str) -> Path:
    """Likewise, the map of the classes' ids."""
    return folder / f"{file_name.removesuffix(_PHOTO)}_gtFine_labelIds.png"


def read_instance_ids(path: Path) -> np.ndarray:
    """Read a map in which a pixel holds its class's id or, in an object, 1000 x that + a number."""
    ids = read_values(path)
    if ids.ndim != 2 or ids.dtype.itemsize < 2:
        raise UserError(f"{path} is not a 16-bit map of instance ids. Restore it from gtFine.")
    return ids


def prepare_cityscapes(
    root: StrPath, out: StrPath | None = None, *, overwrite: bool = False
) -> list[Path]:
    """Write the training and validation annotations of the Cityscapes in ``root``.

    They go to ``root/annotations``. With another ``out``, that folder gets them and links to the
    images, and so serves as the data root. Returns the two files.
    """
    root = Path(root).expanduser().absolute()
    folder = root / "annotations" if out is None else Path(out).expanduser().absolute()
    is_in_root = folder.resolve() in (root.resolve(), (root / "annotations").resolve())
    linked = () if is_in_root else _PARTS
    for name in linked:
        if (folder / name).exists() and not (folder / name).samefile(root / name):
            raise UserError(
                f"{folder / name} exists and is not {root / name}. Choose another --out."
            )
    frames = {role: list_frames(root, role, "instanceIds") for role in ("train", "val")}
    contents = {role: _annotate(root, role, names) for role, names in frames.items()}
    texts = {folder / CITYSCAPES_FILE.format(role): json_text(c) for role, c in contents.items()}
    for path, text in texts.items():
        if path.exists() and not overwrite and path.read_bytes() != text.encode():
            raise UserError(f"{path} exists with other contents. Move it, or pass --overwrite.")
    for (path, text), content in zip(texts.items(), contents.values(), strict=True):
        write_keeping(path, text.encode(), r"Cityscapes gtFine \w+ \(Cordts et al")
        groups = sum(item["iscrowd"] for item in content["annotations"])
        say(
            f"{path}: {len(content['images'])} images, "
            f"{len(content['annotations']) - groups} instances, {groups} group regions."
        )
    for name in linked:
        if not (folder / name).exists():
            (folder / name).symlink_to(root / name, target_is_directory=True)
    say(f"Train with --data-root {folder if linked else root}")
    return list(texts)


def list_frames(root: Path, role: str, truth: str) -> list[str]:
    """The photos' names, each of which has that kind of ground truth, and the reverse."""
    found = []
    for part, ending in zip(_PARTS, (_PHOTO, f"_gtFine_{truth}.png"), strict=True):
        folder = root / part / role
        files = folder.glob(f"[!.]*/[!.]*{ending}")
        found.append({file.relative_to(folder).as_posix().removesuffix(ending) for file in files})
        if not found[-1]:
            raise UserError(
                f"{folder} has no CITY/*{ending}. Unpack leftImg8bit_trainvaltest.zip and "
                f"gtFine_trainvaltest.zip in {root}."
            )
    if alone := sorted(found[0] ^ found[1]):
        raise UserError(
            f"{counted_with(len(alone), f'{role} frame')} a photo or its {truth} file, but not "
            f"both: {first_few(alone)}. Unpack the archives again."
        )
    return [name + _PHOTO for name in sorted(found[0])]


def _annotate(root: Path, role: str, names: list[str]) -> Record:
    images = []
    files = [instance_file(root / "gtFine" / role, name) for name in names]
    with ThreadPoolExecutor(8) as pool, progress_bar(role, len(names), unit="image") as bar:
        for name, (size, objects) in zip(names, pool.map(_objects, files), strict=True):
            images.append(({"file_name": name, **size}, objects))
            bar.update()
    return {
        "info": {"description": f"Cityscapes gtFine {role} (Cordts et al. 2016)"},
        **numbered(images),
        "categories": [{"id": key, "name": name} for name, key in CLASSES.items()],
    }


def _objects(path: Path) -> tuple[Record, list[Record]]:
    from scipy import ndimage

    ids, objects = read_instance_ids(path), []
    if unknown := [n for n in np.unique(ids).tolist() if (n // 1000 or n) not in id2label]:
        raise UserError(f"{path} has the id {unknown[0]}, which is no Cityscapes label.")
    for instance, window in enumerate(ndimage.find_objects(ids), start=1):
        if window and (category := instance // 1000 or instance) in CLASSES.values():
            top, left = window[0].start, window[1].start
            found = as_object(encode_in_box(ids[window] == instance, top, left, *ids.shape))
            del found["iscrowd"]  # it comes last, as in the files that users have
            is_group = instance < 1000  # that was not labelled one by one
            objects.append({"category_id": category, **found, "iscrowd": int(is_group)})
    return {"width": ids.shape[1], "height": ids.shape[0]}, objects
