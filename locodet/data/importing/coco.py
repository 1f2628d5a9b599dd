"""COCO files in any layout. Their records are kept as they are, and checked by later commands."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from locodet.common.errors import UserError, first_few
from locodet.common.json_files import read_json
from locodet.data.encodings import decode_legacy
from locodet.data.importing.names import folders_below, role_of
from locodet.data.importing.pairing import find_files, find_pictures
from locodet.data.importing.recognise import format_of_file
from locodet.data.importing.records import Account, Record, Request, Sample, Source

_NOT_CARRIED = ("images", "annotations", "format", "format_version", "split")


def read_coco(request: Request, account: Account) -> Source:
    if request.classes:
        raise UserError("A COCO file names its own classes. Leave out --classes.")
    images = find_pictures(request.images, request)
    samples, headers = [], {}
    for role, file in _files_by_role(request, account).items():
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
    return Source(samples, [], coco_headers=headers)


def _files_by_role(request: Request, account: Account) -> dict[str | None, Path]:
    if request.file:
        return {None: request.file}
    found = defaultdict(list)
    for file in find_files(request.labels, {".json"}):
        is_other_task = file.name.startswith(("captions_", "person_keypoints_"))
        if not is_other_task and format_of_file(file) == "coco":
            found[role_of([*folders_below(file, request.labels), file.stem])].append(file)
    if found.keys() - {"test"}:
        for file in found.pop("test", []):
            account.note(f"The test split, {file}, is left out.")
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
    request: Request,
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
        objects[_key(record["image_id"])].append(record)

    stated = [PurePosixPath(item["file_name"].replace("\\", "/")) for item in content["images"]]
    folder, names = _locate(stated, file, images, request, account)
    present, samples = set(images), []
    for record, name in zip(content["images"], names, strict=True):
        if folder / name in present:
            kept = {**record, "file_name": str(name)}
            samples.append(Sample(folder / name, kept, role, objects[_key(record["id"])]))
        else:
            account.warn("listed images are missing, and were left out with their objects", name)
    return samples


def _key(identifier: Any) -> str:
    """An id as text, so that 7, 7.0 and "7" are one image."""
    is_whole = isinstance(identifier, float) and identifier.is_integer()
    return str(int(identifier) if is_whole else identifier)


def _locate(
    stated: list[PurePosixPath],
    file: Path,
    images: Sequence[Path],
    request: Request,
    account: Account,
) -> tuple[Path, list[PurePosixPath]]:
    """The folder that holds the most of a file's images, and their names within it.

    Leading folders are dropped from the names until images are found, since many files keep the
    paths of the machine that made them.
    """
    by_name = defaultdict(list)
    for image in images:
        by_name[image.name].append(image)
    for length in range(max((len(name.parts) for name in stated), default=0), 0, -1):
        names = [PurePosixPath(*name.parts[-length:]) for name in stated]
        votes = Counter(
            image.parents[len(name.parts) - 1]
            for name in names
            for image in by_name.get(name.name, [])
            if not name.is_absolute() and image.parts[-len(name.parts) :] == name.parts
        )
        if not votes or len(set(names)) < len(set(stated)):
            continue
        role = role_of([*folders_below(file, request.root), file.stem])
        most = max(votes.values())
        best = [folder for folder in votes if votes[folder] == most]
        # Splits often number their images alike, so the split's own folder comes before a count.
        own = [
            folder
            for folder in votes
            if role and role_of(folders_below(folder / "x", request.root, request.images)) == role
        ]
        best = [folder for folder in own if folder in best] or own or best
        best = [folder for folder in best if folder == file.parent] or best
        if len(best) > 1:
            raise UserError(
                f"The images of {file} could be in {first_few(sorted(best))}. Name the right "
                "folder with --images."
            )
        if names != stated:
            account.note(f"The paths in {file} are shortened to those within {best[0]}.")
        return best[0], names
    raise UserError(
        f"None of the images of {file} ({first_few(stated)}) is in {request.images}. Name their "
        "folder with --images."
    )
