"""COCO files in any layout. Their records are kept as they are, and checked by later commands."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from locodet.common.errors import UserError, first_few
from locodet.common.json_files import read_json
from locodet.data.fields import Record
from locodet.data.importing.objects import number, rotation_of, turned
from locodet.data.importing.pairing import (
    find_labels,
    find_pictures,
    folders_below,
    role_of,
)
from locodet.data.importing.recognise import format_of_file
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.reading import decode_legacy

_NOT_CARRIED = ("images", "annotations", "format", "format_version", "split")


def read_coco(request: ImportRequest, account: Account) -> SourceData:
    if request.classes:
        raise UserError("A COCO file names its own classes. Leave out --classes.")
    images = find_pictures(request)
    samples, headers = [], {}
    files = {None: request.file} if request.file else _files_by_role(request, account)
    for role, file in files.items():
        content = read_json(file, partial(decode_legacy, path=file, encoding=request.encoding))
        for key in ("images", "annotations", "categories"):
            records = content.get(key) if isinstance(content, dict) else None
            if not isinstance(records, list) or not all(isinstance(r, dict) for r in records):
                raise UserError(f"{file} is not a COCO instances file: it has no list of {key}.")
        headers[role] = {key: content[key] for key in content if key not in _NOT_CARRIED}
        samples += _samples(content, file, role, images, request, account)
    trained = {sample.image for sample in samples if sample.role in ("train", None)}
    if shared := [item.image for item in samples if item.role == "val" and item.image in trained]:
        raise UserError(
            f"Both splits hold {first_few(shared)}, which would inflate AP. Give the training file "
            "in place of the folder, to draw a validation split from it."
        )
    used = {sample.image for sample in samples}
    folders = {image.parent for image in used}
    for image in images:
        if image.parent in folders and image not in used:
            account.warn("images that no COCO file lists were left out", image)
    categories = [each for header in headers.values() for each in header["categories"]]
    distinct = {str(each.get("name")): each for each in categories}
    return SourceData(samples, list(distinct.values()), coco_headers=headers)


def _files_by_role(request: ImportRequest, account: Account) -> dict[str | None, Path]:
    """The one COCO file of each split in the folder of labels. None stands for no split."""
    found = defaultdict(list)
    for file in find_labels(request, {".json"}):
        is_other_task = file.name.startswith(("captions_", "person_keypoints_"))
        if not is_other_task and format_of_file(file) == "coco":
            found[role_of([*folders_below(file, request.labels), file.stem])].append(file)
    if found.keys() - {"test"}:
        for file in found.pop("test", []):
            account.note(f"The test split, {file}, is left out.")
            account.use(file)
    if "train" in found:
        for file in found.pop(None, []):
            account.warn("COCO files that name no split were left out", file)
    if not found:
        raise UserError(f"{request.labels} holds no COCO file. Name it with --labels.")
    for files in found.values():
        if len(files) > 1:
            raise UserError(
                f"Several COCO files could be one split: {first_few(files)}. Give the right one in "
                "place of the folder, or a folder with one for each split with --labels."
            )
    return {role: files[0] for role, files in found.items()}


def _samples(
    content: Record,
    file: Path,
    role: str | None,
    images: Sequence[Path],
    request: ImportRequest,
    account: Account,
) -> list[Sample]:
    objects: dict[str, list[Record]] = {}
    for position, record in enumerate(content["images"]):
        if record.get("id") is None or not isinstance(record.get("file_name"), str):
            raise UserError(f"{file}: the image at position {position} has no id or no file_name.")
        if _key(record["id"]) in objects:
            raise UserError(f"{file}: two images have the id {record['id']!r}. Renumber them.")
        objects[_key(record["id"])] = []
    for position, record in enumerate(content["annotations"]):
        if _key(record.get("image_id")) not in objects:
            raise UserError(
                f"{file}: the annotation at position {position} is for the image "
                f"{record.get('image_id')!r}, which is not listed. Remove it, or list the image."
            )
        where = f"{file}, annotation {record.get('id', position)}"
        objects[_key(record["image_id"])].append(_upright(record, where, account))

    stated = [PurePosixPath(item["file_name"].replace("\\", "/")) for item in content["images"]]
    folder, names = _locate(stated, file, images, request, account)
    present, samples = set(images), []
    for record, name in zip(content["images"], names, strict=True):
        if folder / name in present:
            kept = {**record, "file_name": str(name)}
            samples.append(Sample(folder / name, kept, role, objects[_key(record["id"])], file))
        else:
            account.warn("listed images are missing, and were left out with their objects", name)
    return samples


def _upright(record: Record, where: str, account: Account) -> Record:
    """Apply the rotation that CVAT keeps beside a box, and take it out of the record."""
    box, attributes = record.get("bbox"), record.get("attributes")
    if record.get("segmentation") or not isinstance(box, list) or len(box) != 4:
        return record
    attributes = attributes if isinstance(attributes, dict) else {}
    if not (degrees := rotation_of({**record, **attributes}, where, account)):
        return record
    x, y, width, height = (number(value, where) for value in box)
    left, top, right, bottom = turned([x, y, x + width, y + height], degrees)
    box = [left, top, round(right - left, 3), round(bottom - top, 3)]
    kept = {key: value for key, value in record.items() if key != "rotation"}
    return {
        **kept,
        "bbox": box,
        "area": box[2] * box[3],
        "attributes": {**attributes, "rotation": 0},
    }


def _key(identifier: Any) -> str:
    """An id as text, so that 7, 7.0 and "7" are one image."""
    is_whole = isinstance(identifier, float) and identifier.is_integer()
    return str(int(identifier) if is_whole else identifier)


def _locate(
    stated: list[PurePosixPath],
    file: Path,
    images: Sequence[Path],
    request: ImportRequest,
    account: Account,
) -> tuple[Path, list[PurePosixPath]]:
    """Find the folder of a COCO file's images, and their names within it.

    Leading folders are dropped from the ``stated`` names until images are found, since many files
    keep the paths of the machine that made them.
    """
    longest = max((len(name.parts) for name in stated), default=0)
    for length in range(longest, 0, -1):
        names = [PurePosixPath(*name.parts[-length:]) for name in stated]
        if len(set(names)) < len(set(stated)):  # two images would get one name
            break
        if counts := _count_by_folder(names, images):
            folder = _choose_folder(counts, file, request)
            if names != stated:
                account.note(f"The paths in {file} are shortened to those within {folder}.")
            return folder, names
    raise UserError(
        f"None of the images of {file} ({first_few(stated)}) is in {request.images}. Name their "
        "folder with --images."
    )


def _count_by_folder(names: list[PurePosixPath], images: Sequence[Path]) -> Counter[Path]:
    """Count, for each folder, the names that lead from it to an image."""
    uses = Counter(name.parts for name in names if name.parts and not name.is_absolute())
    counts: Counter[Path] = Counter()
    for length in {len(parts) for parts in uses}:
        for image in images:
            if count := uses[image.parts[-length:]]:
                counts[image.parents[length - 1]] += count
    return counts


def _choose_folder(counts: Counter[Path], file: Path, request: ImportRequest) -> Path:
    """Choose a folder by its split, then by its count, then by whether it holds the COCO file.

    The split comes first because splits often number their images alike.
    """
    most = max(counts.values())
    best = [folder for folder in counts if counts[folder] == most]
    role = role_of([*folders_below(file, request.root), file.stem])
    of_split = []
    for folder in counts:
        way = folders_below(folder / "any image", request.root, request.images)
        if role and role_of(way) == role:
            of_split.append(folder)
    if of_split:
        best = [folder for folder in of_split if folder in best] or of_split
    if file.parent in best:
        return file.parent
    if len(best) > 1:
        raise UserError(
            f"The images of {file} could be in {first_few(sorted(best))}. Name the right "
            "folder with --images."
        )
    return best[0]
