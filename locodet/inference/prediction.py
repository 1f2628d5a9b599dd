"""``loco predict``: a COCO file or label maps, and pictures, for any number of images."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from pycocotools import mask as coco_mask

from locodet.common.errors import UserError, counted
from locodet.common.files import StrPath, atomic_path
from locodet.common.folders import claimed
from locodet.common.ownership import MARKER, require_replaceable, write_keeping
from locodet.common.progress import progress_bar, say
from locodet.data.annotations import Annotations
from locodet.data.drawing import Painter, save_picture, tinted
from locodet.data.fields import Record
from locodet.data.images.files import find_images
from locodet.inference.loading import load_model
from locodet.runs.model import Objects, TrainedModel

_FILE, _CLASSES, _PICTURES, _MAPS = "predictions.json", "classes.json", "pictures", "labels"


def predict(
    run: StrPath,
    images: StrPath | Sequence[StrPath],
    out: StrPath,
    *,
    threshold: float | None = None,
) -> Path:
    """Run a model on image files and folders, write what it finds into ``out``, and return that.

    A detector gives ``predictions.json`` in COCO's format, and a semantic run gives ``labels/``.
    Both give ``pictures/``. ``run`` and ``threshold`` are as in ``locodet.load_model``.
    """
    folder = Path(out).expanduser()
    given = [images] if isinstance(images, str | os.PathLike) else images
    named = list_images([Path(path).expanduser() for path in given], folder)
    model = load_model(run, threshold)
    require_replaceable(folder / (_FILE if model.finds_objects else _CLASSES), MARKER)
    with claimed(folder):
        write = _write_objects if model.finds_objects else _write_maps
        say(write(model, named, folder))
    return folder


def list_images(places: Sequence[Path], out: Path | None = None) -> dict[str, Path]:
    """Each image by its path from the innermost folder that holds all the ``places``."""
    if missing := [str(place) for place in places if not place.exists()]:
        raise UserError(f"There is no image or folder at {', '.join(missing)}.")
    if not places:
        raise UserError("Name at least one image or folder.")
    places = [Path(os.path.normpath(place.absolute())) for place in places]
    top = os.path.commonpath([place if place.is_dir() else place.parent for place in places])
    written = (
        [Path(os.path.normpath(out.absolute()), name) for name in (_PICTURES, _MAPS)] if out else []
    )
    named = {}
    for place in places:
        for path in find_images(place) if place.is_dir() else [place]:
            if path == place or not any(map(path.is_relative_to, written)):
                named[path.relative_to(top).as_posix()] = path
    return named


def _each_photo(
    model: TrainedModel, named: dict[str, Path]
) -> Iterator[tuple[str, str, Image.Image]]:
    """Yield each readable image with its name, and the name without an extension for its files."""
    stems = Counter(Path(name).with_suffix("").as_posix().casefold() for name in named)
    unreadable = 0
    with progress_bar("predict", len(named), unit="image") as bar:
        for name, path in named.items():
            try:
                photo = model.read(path)
            except UserError as error:
                unreadable += 1
                say(f"Warning: {error}")
            else:
                stem = Path(name).with_suffix("").as_posix()
                yield name, stem if stems[stem.casefold()] == 1 else name, photo
            bar.update()
    if unreadable == len(named):
        raise UserError("None of the images could be read.")
    if unreadable:
        say(f"Warning: {unreadable} of the {len(named)} images could not be read, as named above.")


def _write_objects(model: TrainedModel, named: dict[str, Path], out: Path) -> str:
    """Write each detection as it is found, so that memory does not grow with their number."""
    ids = {name: number for number, name in enumerate(model.classes, start=1)}
    painter, images, count = Painter(Annotations([], [], {**ids}), out), list[Record](), 0
    start = {
        "info": {"description": MARKER, "threshold": model.threshold},
        "categories": [{"id": number, "name": name} for name, number in ids.items()],
    }
    with atomic_path(out / _FILE) as temporary, temporary.open("w") as file:
        file.write(json.dumps(start).removesuffix("}") + ', "annotations": [')
        for name, stem, photo in _each_photo(model, named):
            image = {"file_name": name, "width": photo.width, "height": photo.height}
            images.append({"id": len(images) + 1, **image})
            found = model.predict(photo)
            assert isinstance(found, Objects)
            records = _as_coco(found, len(images), count + 1)
            for record in records:
                file.write(("\n" if record["id"] == 1 else ",\n") + json.dumps(record))
            count += len(records)
            save_picture(painter.labelled(photo, records), out / _PICTURES / f"{stem}.jpg")
        file.write(f'\n], "images": {json.dumps(images)}}}\n')
    found_in = f"{counted(count, 'object')} in {counted(len(images), 'image')}"
    return f"Found {found_in}. Wrote {out / _FILE}, and pictures in {out / _PICTURES}."


def _as_coco(found: Objects, image_id: int, first_id: int) -> list[Record]:
    records = []
    for at, (left, top, right, bottom) in enumerate(found.boxes.tolist()):
        record = {
            "id": first_id + at,
            "image_id": image_id,
            "category_id": int(found.labels[at]) + 1,
            "score": float(found.scores[at]),
            "bbox": [left, top, right - left, bottom - top],
            "area": (right - left) * (bottom - top),
            "iscrowd": 0,
        }
        if found.masks is not None:
            mask = found.masks[at]
            runs = {"size": list(mask["size"]), "counts": mask["counts"].decode()}
            record.update(area=int(coco_mask.area(mask)), segmentation=runs)
        records.append(record)
    return records


def _write_maps(model: TrainedModel, named: dict[str, Path], out: Path) -> str:
    count = 0
    for _, stem, photo in _each_photo(model, named):
        labels = model.predict(photo)
        assert isinstance(labels, np.ndarray)
        values = labels.astype(np.uint8 if len(model.classes) <= 256 else np.uint16)
        save_picture(Image.fromarray(values), out / _MAPS / f"{stem}.png")
        save_picture(tinted(photo, labels), out / _PICTURES / f"{stem}.jpg")
        count += 1
    content = json.dumps({"description": MARKER, "classes": model.classes}, indent=2) + "\n"
    write_keeping(out / _CLASSES, content.encode())
    return (
        f"Wrote {counted(count, 'label map')} in {out / _MAPS}, whose values {out / _CLASSES} "
        f"names, and pictures in {out / _PICTURES}."
    )
