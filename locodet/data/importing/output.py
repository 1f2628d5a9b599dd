"""Laying out an imported data set, and writing it without harm to what is there."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, first_few
from locodet.common.files import write_atomically
from locodet.data.importing.records import Record, Sample, Source
from locodet.data.importing.splitting import relative_names

RECORD_FILE = "import.json"
CLASSES_FILE = "labels/classes.json"
FORMAT_VERSION = 1
_ANNOTATIONS = ("annotations/train.json", "annotations/val.json")

# Each file by its path in the output folder: its content, or the image that it links to.
Files = dict[str, bytes | Path]


def lay_out(source: Source, splits: Mapping[str, Sequence[Sample]]) -> Files:
    """The links, the label maps and, last, the COCO files."""
    files: Files = {}
    contents = {}
    for role, samples in splits.items():
        if source.coco_headers is None:
            content = _numbered(samples, source.categories)
        else:
            content = {
                **source.coco_headers[samples[0].role],
                "images": [sample.record for sample in samples],
                "annotations": [item for sample in samples for item in sample.objects],
            }
        contents[f"annotations/{role}.json"] = as_json(content)
        for sample, record in zip(samples, content["images"], strict=True):
            files[f"{role}/{record['file_name']}"] = sample.image.resolve()
            if sample.label_map is not None:
                name = f"labels/{role}/{PurePosixPath(record['file_name']).with_suffix('.png')}"
                if name in files:
                    raise UserError(f"{sample.image} shares its stem with another. Rename one.")
                files[name] = sample.label_map
    if source.map_classes is not None:
        header = {"format": "loco-label-maps", "format_version": FORMAT_VERSION, "ignore": 255}
        files[CLASSES_FILE] = as_json({**header, "classes": source.map_classes}, indent=2)
    return {**files, **contents}


def as_json(content: Record, indent: int | None = None) -> bytes:
    return json.dumps(content, indent=indent).encode() + b"\n"


def _numbered(samples: Sequence[Sample], categories: list[Record]) -> Record:
    images: list[Record] = []
    annotations: list[Record] = []
    for sample, name in zip(samples, relative_names(samples), strict=True):
        images.append({"id": len(images) + 1, "file_name": name, **sample.record})
        for item in sample.objects:
            annotations.append({"id": len(annotations) + 1, "image_id": len(images), **item})
    return {"images": images, "annotations": annotations, "categories": categories}


def write_files(out: Path, files: Files, record: Record, overwrite: bool) -> None:
    """Write ``files`` and the import's record. The COCO files go first and come back last."""
    existing = _existing(out)
    is_import = (out / RECORD_FILE).is_file()
    stale = [name for name in existing if not _holds(out / name, files.get(name))]
    # Under train/ and val/ an import makes only links, so a file there may be someone's only copy.
    foreign = [
        name
        for name in stale
        if not (out / name).is_symlink() and (not is_import or name.startswith(("train/", "val/")))
    ]
    if foreign:
        raise UserError(
            f"{out} holds files that no import wrote: {first_few(foreign)}. They are never "
            "replaced. Move them, or choose another --out."
        )
    is_occupied = not is_import and any(not path.name.startswith(".") for path in out.glob("*"))
    if (stale or is_occupied) and not overwrite:
        raise UserError(f"{out} has other contents. Choose another --out, or pass --overwrite.")

    kept = set(existing) - set(stale)
    try:
        if stale or kept != files.keys():
            for name in (*_ANNOTATIONS, *stale):
                (out / name).unlink(missing_ok=True)
                kept.discard(name)
        write_atomically(out / RECORD_FILE, as_json(record, indent=2))
        for name, content in files.items():
            if name in kept:
                continue
            if isinstance(content, Path):
                (out / name).parent.mkdir(parents=True, exist_ok=True)
                (out / name).symlink_to(content)
            else:
                write_atomically(out / name, content)
    except OSError as error:
        raise UserError(
            f"Cannot write to {out} ({error}). Choose an --out that is writable and allows links."
        ) from error


def _existing(out: Path) -> list[str]:
    """The files that lie where an import writes."""
    for path in (out / name for name in ("annotations", "train", "val", "labels")):
        if path.is_symlink() or path.is_file():
            raise UserError(f"{path} is not a plain folder. Move it, or choose another --out.")
    names = [name for name in _ANNOTATIONS if (out / name).exists()]
    for top in ("train", "val", "labels"):
        for parent, folders, files in os.walk(out / top):
            links = [name for name in folders if Path(parent, name).is_symlink()]
            visible = [name for name in (*files, *links) if not name.startswith(".")]
            names += [Path(parent, name).relative_to(out).as_posix() for name in visible]
    return sorted(names)


def _holds(path: Path, content: bytes | Path | None) -> bool:
    if path.is_symlink():
        return path.readlink() == content
    return isinstance(content, bytes) and path.read_bytes() == content
