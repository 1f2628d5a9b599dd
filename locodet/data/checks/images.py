"""Finding the annotated images, and checking before a long run that they are the right ones."""

import os
import posixpath
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from locodet.common.errors import UserError, counted, first_few
from locodet.common.folders import walk_visible
from locodet.common.limits import LimitError
from locodet.common.progress import progress_bar
from locodet.data.annotations import Annotations
from locodet.data.fields import Record
from locodet.data.images.decoding import read_header, read_rgb
from locodet.data.images.files import file_stats


def with_found_images(file: Annotations, folder: Path) -> Annotations:
    """Point each ``file_name`` that leads nowhere, such as a labelling tool's, to its image.

    That needs a base name which one file below ``folder`` has, and no other path in the
    annotations. Returns ``file`` itself if nothing changes.
    """
    names = [image["file_name"] for image in file.images]
    stats = file_stats(file.paths(folder))
    lost = {name for name, stat in zip(names, stats, strict=True) if not any(stat)}
    if not lost or not folder.is_dir():
        return file
    places = defaultdict(list)
    for parent, names in walk_visible(folder, "images"):
        for name in names:
            places[name].append((parent / name).relative_to(folder).as_posix())
    claims = Counter(map(posixpath.basename, {image["file_name"] for image in file.images}))
    found = {}
    for stored in lost:
        name = posixpath.basename(stored)
        if claims[name] == 1 and len(places[name]) == 1:
            found[stored] = places[name][0]
    if not found:
        return file
    images = [
        {**image, "file_name": found.get(image["file_name"], image["file_name"])}
        for image in file.images
    ]
    repair = f"found {counted(len(found), 'image')} by base name, since the paths lead nowhere"
    return replace(file, images=images, repairs=[*file.repairs, repair])


def check_images(images: list[Record], folder: Path, decode: bool) -> None:
    """Raise if an image is missing, unreadable, or of another size than its annotation.

    Resized or rotated files would be used without complaint. Headers suffice to find them.
    """
    if not folder.is_dir():
        raise UserError(f"The image folder {folder} does not exist.")
    faults = []
    with (
        ThreadPoolExecutor(8) as pool,  # a network file system answers slowly
        progress_bar("check images", len(images), unit="file", only_if_slow=True) as bar,
    ):
        for fault in pool.map(lambda image: _fault(image, folder, decode), images):
            if fault:
                faults.append(fault)
            bar.update()
    if faults:
        raise UserError(
            f"{len(faults)} of the {len(images)} annotated images in {folder} cannot be used: "
            f"{first_few(faults, 5)}. Restore the files, or correct the annotations."
        )


def _fault(record: Record, folder: Path, decode: bool) -> str | None:
    if not record["file_name"]:
        return f"image {record['id']!r} has no file_name"
    name, path = f"image {record['id']!r} ({record['file_name']})", folder / record["file_name"]
    annotated = record["width"], record["height"]
    try:
        if not decode and read_header(path)[:2] == annotated:
            return None
        width, height = read_rgb(path).size
    except LimitError as error:
        return str(error).removesuffix(".")
    except UserError:
        return f"{name} is not a readable image" if os.path.lexists(path) else f"{name} is missing"
    if (width, height) == annotated:
        return None
    fault = f"{name} is {width}x{height} but annotated as {record['width']}x{record['height']}"
    if (height, width) == annotated:
        fault += ", as if it was labelled without its EXIF rotation"
    return fault
