"""The steps of an import: choose the format, read, divide, check, write and report."""

import contextlib
import json
import re
import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os.path import relpath
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, counted, counted_with, first_few, suggest
from locodet.common.files import StrPath
from locodet.common.json_files import read_json
from locodet.common.ownership import Manifest, refuse_foreign
from locodet.common.progress import say
from locodet.data.fields import Record, numbered
from locodet.data.groups.finding import Groups, find_groups
from locodet.data.images.files import IMAGE_SUFFIXES
from locodet.data.importing.coco import read_coco
from locodet.data.importing.doubts import check_splits, doubt_objects, drop_small_objects
from locodet.data.importing.inventory import account_for_files
from locodet.data.importing.labelme import read_labelme
from locodet.data.importing.masks import read_class_masks, read_instance_masks
from locodet.data.importing.objects import clean_names
from locodet.data.importing.pairing import NoPairsError, find_files
from locodet.data.importing.patterns import FilePattern, is_pattern
from locodet.data.importing.recognise import (
    MASKS,
    format_of_file,
    formats_of_request,
)
from locodet.data.importing.records import Account, ImportRequest, Sample, SourceData
from locodet.data.importing.splitting import Draw, apply_val_list, as_images, divide, relative_names
from locodet.data.importing.voc import read_voc
from locodet.data.importing.yolo import read_yolo
from locodet.data.layout import (
    CLASSES_FILE,
    IMPORT_FILE,
    IMPORT_FORMAT,
    IMPORT_VERSION,
    read_import_record,
)
from locodet.data.reading import check_encoding

FORMATS: dict[str, Callable[[ImportRequest, Account], SourceData]] = {
    "coco": read_coco,
    "yolo": read_yolo,
    "voc": read_voc,
    "labelme": read_labelme,
    "instance-masks": read_instance_masks,
    "class-masks": read_class_masks,
}
_FILE_FORMATS = {".json": "coco", ".yaml": "yolo", ".yml": "yolo"}
_ANNOTATIONS = ("annotations/train.json", "annotations/val.json")

# Each file by its path in the output folder: its content, or the image that it links to.
Files = dict[str, bytes | Path]


def import_data(
    src: StrPath,
    out: StrPath,
    *,
    format: str | None = None,
    images: StrPath | None = None,
    labels: StrPath | None = None,
    val: int | str = "20%",
    seed: int = 0,
    classes: Sequence[str] | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    groups: StrPath | None = None,
    min_area: int = 0,
    dry_run: bool = False,
) -> Path:
    """Write the labelled images in ``src`` to ``out`` as a COCO data set, and return ``out``.

    ``src`` is a folder, a COCO file or a YOLO data.yaml, and is only read. ``images`` and
    ``labels`` are folders, or patterns with ``{name}`` and ``{split}``. If there is no validation
    split, ``val`` images are drawn with ``seed``, and images that belong together stay together.
    ``groups`` states those, as in ``check_data``. ``val`` may also be a file that lists the split.
    Objects of fewer than ``min_area`` pixels are left out. A ``dry_run`` reads some of the labels,
    says what it finds, and writes nothing. docs/data.md describes the formats.
    """
    if format is not None and format not in FORMATS:
        raise UserError(f"There is no format {format!r}. {suggest(format, FORMATS)}")
    if encoding is not None:
        check_encoding(encoding)
    request = _request(Path(src), Path(out), images, labels, classes, encoding)
    if isinstance(val, Path) or not re.fullmatch(r"[-+\d.,\s%eE]*", str(val)):
        request = replace(request, val_list=_find(str(val), request.root, "--val"))
    format = _choose_format(request, format)
    command = ["loco", "import-data", str(src), "--out", str(out), "--format", format]
    command += ["--classes", *request.classes] if request.classes else []
    command += ["--encoding", encoding] if encoding else []
    request, account = replace(request, command=shlex.join(command), is_dry_run=dry_run), Account()
    source = _read(request, format, account)
    unread = account_for_files(request, source, format in ("yolo", "class-masks"), account)
    stated = None if groups is None else find_groups(as_images(source.samples), groups, encoding)
    earlier = read_import_record(Path(out))
    ignores_groups = bool(earlier) and not earlier.get("keeps_groups") and stated is None
    splits = divide(source.samples, Draw(val, seed, stated, ignores_groups, unread), account)
    source.samples = [*splits["train"], *splits["val"]]
    drop_small_objects(source, min_area, account)
    doubt_objects(source, account)
    if all(sample.record for sample in source.samples):
        check_splits(source, splits, account)
    if dry_run:
        say("\n".join([f"{src} would be read as {format}.", *account.lines()]))
        _describe_plan(source, splits, request.root)
        return Path(out)

    files = _lay_out(source, splits)
    record = {
        "format": IMPORT_FORMAT,
        "format_version": IMPORT_VERSION,
        "source": str(request.file or request.root),
        "source_format": format,
        "account": account.lines(),
        "keeps_groups": not ignores_groups,
    }
    if stated:
        record["groups"] = _group_of_each_link(files, stated)
    _write_files(Path(out), files, record, overwrite)
    say(f"Read {src} as {format}.")
    for line in account.lines():
        say(line)
    for role, samples in splits.items():
        total = sum(len(sample.objects) for sample in samples)
        line = f"{role}: {counted(len(samples), 'image')}, {counted(total, 'object')}."
        if empty := sum(not sample.objects for sample in samples):
            line += f" {counted_with(empty, 'image')} no object."
        say(line)
    say(f"Wrote {out}, which links to the images. Check it with `loco check-data {out}`.")
    return Path(out)


def _read(request: ImportRequest, format: str, account: Account) -> SourceData:
    try:
        source = FORMATS[format](request, account)
    except OSError as error:
        raise UserError(f"Cannot read {error.filename} ({error.strerror}).") from error
    except NoPairsError as error:
        others = [name for name in formats_of_request(request) if name in FORMATS]
        if not others or format in others or request.names_folders:
            raise
        command = request.command.replace(f"--format {format}", f"--format {others[0]}")
        advice = f"The labels look like {others[0]}:\n  {command}"
        raise UserError(f"{error.finding}\n{advice}") from error
    if request.val_list:
        apply_val_list(source.samples, request.val_list, request, account)
    return source


def _request(
    src: Path,
    out: Path,
    images: StrPath | None,
    labels: StrPath | None,
    classes: Sequence[str] | None,
    encoding: str | None,
) -> ImportRequest:
    if not src.exists():
        raise UserError(f"{src} does not exist.")
    root, file = src.resolve(), None
    if src.is_file():
        root = src.parent.resolve()
        file = root / src.name
        if root.name.lower() == "annotations":
            root = root.parent
    image_pattern, label_pattern = (
        _pattern(images, root, "--images"),
        _pattern(labels, root, "--labels"),
    )
    image_folder = image_pattern.top if image_pattern else _find(images, root, "--images")
    label_folder = label_pattern.top if label_pattern else _find(labels, root, "--labels")
    read = [path for path in (src.resolve(), image_folder, label_folder) if path]
    if label_folder and label_folder.is_file():
        file, label_folder = label_folder, None
    if out.is_file():
        raise UserError(f"{out} is a file. Choose a folder for --out.")
    if file and file.suffix.lower() != ".json":
        read.append(root)
    if isinstance(classes, str):
        classes = [classes]
    names = clean_names(classes, "--classes") if classes else None
    folders = image_folder or root, label_folder or root
    request = ImportRequest(
        root, *folders, file, out.resolve(), names, encoding, image_pattern, label_pattern
    )
    for path in read:
        request.require_apart(path)
    return request


def _find(given: StrPath | None, root: Path, option: str) -> Path | None:
    """An option's path, from the working folder or else from the source."""
    if given is None:
        return None
    for path in (Path(given), root / given):
        if path.exists():
            return path.resolve()
    raise UserError(f"{option} {given} does not exist, here or in {root}.")


def _pattern(given: StrPath | None, root: Path, option: str) -> FilePattern | None:
    """An option's pattern, from the source or else from the working folder. None for a path."""
    if (
        given is None
        or not is_pattern(str(given))
        or Path(given).exists()
        or (root / given).exists()
    ):
        return None
    for folder in (root, Path.cwd()):
        pattern = FilePattern(folder, str(Path(given).expanduser()))
        if pattern.top.is_dir():
            return pattern
    raise UserError(f"The folder of {option} {given} does not exist, here or in {root}.")


def _choose_format(request: ImportRequest, stated: str | None) -> str:
    if request.file:
        implied = _FILE_FORMATS.get(request.file.suffix.lower())
        is_labelme = format_of_file(request.file) == "labelme"
        if implied is None or is_labelme or stated not in (None, implied):
            raise UserError(
                f"Give the folder of the data in place of {request.file}. Only a COCO file or a "
                "YOLO data.yaml is imported by its own name."
            )
        return implied
    if stated:
        return stated
    if (request.root / "gtFine").is_dir():
        raise UserError(f"This is Cityscapes. Run `loco prepare-cityscapes {request.root}`.")
    found = formats_of_request(request)
    if found == [MASKS]:
        raise UserError(
            f"{request.labels} has label maps, and their values could be objects or classes. Pass "
            "--format instance-masks if each object has its own value, or --format class-masks."
        )
    if len(found) > 1:
        raise UserError(
            f"{request.labels} has labels in several formats: {', '.join(found)}. Choose one with "
            "--format."
        )
    if not found:
        kinds = Counter(path.suffix.lower() or path.name for path in find_files(request.labels))
        there = first_few([f"{count} {kind}" for kind, count in kinds.most_common()], 6)
        raise UserError(
            f"Found no labels of a known format in {request.labels}, among {there or 'no'} files. "
            f"Name them with --labels, and their format with --format: {', '.join(FORMATS)}."
        )
    return found[0]


def _describe_plan(source: SourceData, splits: Mapping[str, list[Sample]], root: Path) -> None:
    """Say what a dry run has found."""
    for role, samples in splits.items():
        say(f"{role}: {counted(len(samples), 'image')}, such as")
        for sample in samples[:3]:
            label = relpath(sample.label, root) if sample.label else "no label file"
            say(f"  {relpath(sample.image, root)} with {label}")
    read = [sample for sample in source.samples if sample.record]
    counts = Counter(str(item.get("category_id")) for sample in read for item in sample.objects)
    classes = [f"{each.get('name')} ({counts[str(each.get('id'))]})" for each in source.categories]
    where = f" in {len(read)} of the images" if len(read) < len(source.samples) else ""
    say(f"Classes, with their objects{where}: {', '.join(classes)}.")
    say("This was a dry run, so nothing was written.")


def _lay_out(source: SourceData, splits: Mapping[str, Sequence[Sample]]) -> Files:
    """The links, the label maps and, last, the COCO files."""
    files: Files = {}
    contents = {}
    for role, samples in splits.items():
        if source.coco_headers is None:
            named = zip(relative_names(samples), samples, strict=True)
            images = [({"file_name": name, **each.record}, each.objects) for name, each in named]
            content = {**numbered(images), "categories": source.categories}
        else:
            content = {
                **(
                    source.coco_headers.get(samples[0].role)
                    or next(iter(source.coco_headers.values()))
                ),
                "images": [sample.record for sample in samples],
                "annotations": [item for sample in samples for item in sample.objects],
            }
        contents[f"annotations/{role}.json"] = _as_json(content)
        for sample, record in zip(samples, content["images"], strict=True):
            files[f"{role}/{record['file_name']}"] = sample.image.resolve()
            if sample.label_map is not None:
                name = _map_of(f"{role}/{record['file_name']}")
                if name in files:
                    raise UserError(f"{sample.image} shares its stem with another. Rename one.")
                files[name] = sample.label_map
    if source.map_classes is not None:
        header = {"format": "loco-label-maps", "format_version": IMPORT_VERSION, "ignore": 255}
        files[CLASSES_FILE] = _as_json({**header, "classes": source.map_classes}, indent=2)
    return {**files, **contents}


def _group_of_each_link(files: Files, groups: Groups) -> dict[str, int]:
    paths = (image.path.resolve() for image in groups.images)
    numbers = dict(zip(paths, groups.numbers, strict=True))
    return {name: numbers[target] for name, target in files.items() if isinstance(target, Path)}


def _as_json(content: Record, indent: int | None = None) -> bytes:
    return json.dumps(content, indent=indent).encode() + b"\n"


def _write_files(out: Path, files: Files, record: Record, overwrite: bool) -> None:
    """Write ``files`` and the import's record. The COCO files go first and come back last."""
    for path in (out / name for name in ("annotations", "train", "val", "labels")):
        if path.is_symlink() or path.is_file():
            raise UserError(f"{path} is not a plain folder. Move it, or choose another --out.")
    is_import, manifest = bool(read_import_record(out)), Manifest(out, lambda: _of_release(out))
    if is_import:
        manifest.adopt(IMPORT_FILE)
    files = {IMPORT_FILE: _as_json(record, indent=2), **files}
    changed = [name for name, content in files.items() if not manifest.holds(name, content)]
    manifest.require_free(changed)
    stale = {*manifest.own()} - (files.keys() - changed) - {IMPORT_FILE}
    if CLASSES_FILE in files:  # any picture among label maps would be read as one of the set
        refuse_foreign(out, _pictures_in(out) - {*files, *stale})
    is_occupied = not is_import and any(not path.name.startswith(".") for path in out.glob("*"))
    if (stale or is_occupied) and not overwrite:
        raise UserError(f"{out} has other contents. Choose another --out, or pass --overwrite.")
    try:
        if stale or {*changed} - {IMPORT_FILE}:
            manifest.remove([*_ANNOTATIONS, *stale])
        manifest.write(files)
    except OSError as error:
        raise UserError(
            f"Cannot write to {out} ({error}). Choose an --out that is writable and allows links."
        ) from error


def _of_release(out: Path) -> list[str]:
    """The files that a release's import wrote, as its record and its COCO files tell."""
    record = read_import_record(out)
    has_maps = record.get("source_format") == "class-masks"
    names = [CLASSES_FILE] if has_maps else []
    for role in ("train", "val") if record else ():
        with contextlib.suppress(UserError, LookupError, TypeError):  # not as it was written
            listed = read_json(out / f"annotations/{role}.json")["images"]
            links = [f"{role}/{image['file_name']}" for image in listed]
            names += [f"annotations/{role}.json", *(n for n in links if (out / n).is_symlink())]
            names += [_map_of(link) for link in links if has_maps]
    return names


def _map_of(link: str) -> str:
    return f"labels/{PurePosixPath(link).with_suffix('.png')}"


def _pictures_in(out: Path) -> set[str]:
    folders = [out / name for name in ("train", "val", "labels/train", "labels/val")]
    found = [find_files(folder, IMAGE_SUFFIXES) for folder in folders if folder.is_dir()]
    return {path.relative_to(out).as_posix() for paths in found for path in paths}
