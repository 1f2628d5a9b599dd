"""The steps of an import: choose the format, read, divide, check, write and report."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from locodet.common.errors import UserError, counted, suggest
from locodet.common.files import StrPath
from locodet.common.progress import say
from locodet.data.encodings import check_encoding
from locodet.data.importing.class_masks import read_class_masks
from locodet.data.importing.class_names import clean_names
from locodet.data.importing.coco import read_coco
from locodet.data.importing.instance_masks import read_instance_masks
from locodet.data.importing.labelme import read_labelme
from locodet.data.importing.output import FORMAT_VERSION, lay_out, write_files
from locodet.data.importing.recognise import MASKS, format_of_file, recognise_formats
from locodet.data.importing.records import Account, Request, Sample, Source
from locodet.data.importing.splitting import divide
from locodet.data.importing.voc import read_voc
from locodet.data.importing.yolo import read_yolo

FORMATS: dict[str, Callable[[Request, Account], Source]] = {
    "coco": read_coco,
    "yolo": read_yolo,
    "voc": read_voc,
    "labelme": read_labelme,
    "instance-masks": read_instance_masks,
    "class-masks": read_class_masks,
}
_FILE_FORMATS = {".json": "coco", ".yaml": "yolo", ".yml": "yolo"}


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
) -> Path:
    """Write the labelled images in ``src`` to ``out`` as a COCO data set, and return ``out``.

    ``src`` is a folder, a COCO file or a YOLO data.yaml, and is only read. If it has no validation
    split, ``val`` images are drawn with ``seed``. docs/data.md describes the formats.
    """
    if format is not None and format not in FORMATS:
        raise UserError(f"There is no format {format!r}. {suggest(format, FORMATS)}")
    if encoding is not None:
        check_encoding(encoding)
    request = _request(Path(src), Path(out), images, labels, classes, encoding)
    format = _choose_format(request, format)
    account = Account()
    try:
        source = FORMATS[format](request, account)
    except OSError as error:
        raise UserError(f"Cannot read {error.filename} ({error.strerror}).") from error
    splits = divide(source.samples, val, seed, account)
    _check_splits(source, splits, account)

    record = {
        "format": "loco-import",
        "format_version": FORMAT_VERSION,
        "source": str(request.file or request.root),
        "source_format": format,
        "account": account.lines(),
    }
    write_files(Path(out), lay_out(source, splits), record, overwrite)
    say(f"Read {src} as {format}.")
    for line in account.lines():
        say(line)
    for role, samples in splits.items():
        total = sum(len(sample.objects) for sample in samples)
        empty = sum(not sample.objects for sample in samples)
        say(
            f"{role}: {counted(len(samples), 'image')} ({empty} without objects), "
            f"{counted(total, 'object')}."
        )
    say(f"Wrote {out}, which links to the images. Check it with `loco check-data {out}`.")
    return Path(out)


def _request(
    src: Path,
    out: Path,
    images: StrPath | None,
    labels: StrPath | None,
    classes: Sequence[str] | None,
    encoding: str | None,
) -> Request:
    if not src.exists():
        raise UserError(f"{src} does not exist.")
    root, file = src.resolve(), None
    if src.is_file():
        root = src.parent.resolve()
        file = root / src.name
        if root.name.lower() == "annotations":
            root = root.parent
    image_folder, label_folder = _find(images, root, "--images"), _find(labels, root, "--labels")
    read = [path for path in (src.resolve(), image_folder, label_folder) if path]
    if label_folder and label_folder.is_file():
        file, label_folder = label_folder, None
    target = out.resolve()
    if target.is_file():
        raise UserError(f"{out} is a file. Choose a folder for --out.")
    if file and file.suffix.lower() != ".json":
        read.append(root)
    for path in read:
        if target.is_relative_to(path) or path.is_relative_to(target):
            raise UserError(
                f"{out} and {path} lie one inside the other, and an import never writes among "
                "its sources. Choose another --out."
            )
    if isinstance(classes, str):
        classes = [classes]
    names = clean_names(classes, "--classes") if classes else None
    return Request(root, image_folder or root, label_folder or root, file, target, names, encoding)


def _find(given: StrPath | None, root: Path, option: str) -> Path | None:
    """An option's path, from the working folder or else from the source."""
    if given is None:
        return None
    for path in (Path(given), root / given):
        if path.exists():
            return path.resolve()
    raise UserError(f"{option} {given} does not exist, here or in {root}.")


def _choose_format(request: Request, stated: str | None) -> str:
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
    found = recognise_formats(request.labels, only_labels=request.labels != request.root)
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
        raise UserError(
            f"Found no labels of a known format in {request.labels}. Name their folder with "
            f"--labels, and their format with --format: {', '.join(FORMATS)}."
        )
    return found[0]


def _check_splits(source: Source, splits: Mapping[str, list[Sample]], account: Account) -> None:
    """Raise if a split has no object. Warn of classes and masks that are missing in part."""
    for role, samples in splits.items():
        objects = [item for sample in samples for item in sample.objects]
        if not objects:
            cause = "Check --labels and --format; if the split was drawn, --val and --seed."
            raise UserError(
                "\n".join([f"The {role} split has no object. {cause}", *account.lines()])
            )
        used = {str(item.get("category_id")) for item in objects}
        for category in source.categories:
            if str(category["id"]) not in used:
                account.warn(f"classes have no object in the {role} split", category["name"])
    masked = [
        (sample.image, bool(item.get("segmentation")))
        for samples in splits.values()
        for sample in samples
        for item in sample.objects
    ]
    if not any(has_mask for _, has_mask in masked):
        account.note("The objects have boxes and no masks, so they suit the protocols for boxes.")
        return
    for image, has_mask in masked:
        if not has_mask:
            account.warn("objects have no mask, so the data suits only protocols for boxes", image)
