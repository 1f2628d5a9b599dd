"""Finding label files and images, and telling from their names which belong together."""

import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from os.path import relpath
from pathlib import Path, PurePath
from typing import NamedTuple, TypeVar

from locodet.common.errors import UserError, first_few
from locodet.common.folders import walk_visible
from locodet.common.processes.memory import usable_cores
from locodet.common.progress import progress_bar
from locodet.data.images.decoding import read_header
from locodet.data.images.files import IMAGE_SUFFIXES, find_images
from locodet.data.importing.patterns import ROLE_WORDS, FileName, FilePattern, guess_patterns
from locodet.data.importing.records import Account, ImportRequest, Sample
from locodet.data.tiling import fixed_sample

_MAP_WORD = r"masks?|labels?|gt|seg|segmentations?|instances?"
_MAP_ENDING = re.compile(rf"[_.-](?:{_MAP_WORD})$", re.IGNORECASE)
_MAP_FOLDER = re.compile(
    rf"{_MAP_WORD}|ann|annots?|annotations?|groundtruth|trimaps|segmentation(class|object)\w*"
)
_PLAIN_FOLDER = re.compile(r"(jpeg|png)?images?|imgs?|xmls?|jsons?|txts?")
_GLUED = re.compile(  # as in trainannot
    rf"({'|'.join(ROLE_WORDS)})({_MAP_FOLDER.pattern}|{_PLAIN_FOLDER.pattern})"
)
_PHOTO_SUFFIXES = {".jpg", ".jpeg"}
_DRY_RUN_FILES = 500
_MOST_THREADS = 8  # each holds a map

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class FilePair(NamedTuple):
    image: Path
    label: Path | None  # None for an image that is known to show nothing


class NoPairsError(UserError):
    def __init__(self, finding: str, advice: str) -> None:
        super().__init__(f"{finding}\n{advice}")
        self.finding = finding


class _AmbiguousError(UserError):
    pass


def find_files(folder: Path, suffixes: Collection[str] | None = None) -> list[Path]:
    """The files below ``folder`` that have one of the suffixes and are not hidden, in order."""
    found = []
    for parent, names in walk_visible(folder, "labels"):
        found += [parent / name for name in names if not name.startswith(".")]
    return sorted(path for path in found if suffixes is None or path.suffix.lower() in suffixes)


def find_pictures(request: ImportRequest) -> list[Path]:
    """The images that are asked for, without the links of an earlier run of this import."""
    found = [path for path in find_images(request.images) if request.out not in path.parents]
    return _fitting(found, request.image_pattern, "--images")


def find_labels(request: ImportRequest, suffixes: Collection[str]) -> list[Path]:
    found = [
        path for path in find_files(request.labels, suffixes) if request.out not in path.parents
    ]
    return _fitting(found, request.label_pattern, "--labels")


def _fitting(paths: list[Path], pattern: FilePattern | None, option: str) -> list[Path]:
    if pattern is None:
        return paths
    if fitting := [path for path in paths if pattern.read(path)]:
        return fitting
    there = first_few([path.relative_to(pattern.top) for path in paths]) or "none of that kind"
    raise UserError(f"No file fits {option} {pattern.text}. In {pattern.top} there are: {there}.")


def pair_files(
    images: Sequence[Path], labels: Sequence[Path], request: ImportRequest, account: Account
) -> tuple[list[FilePair], list[Path]]:
    """Pair label files with images by name. Returns the pairs, and the images left over.

    If no names agree, they may do so without a start or an end that all on one side have.
    """
    try:
        label_of = _pair_by_name(images, labels, request, account)
    except _AmbiguousError as error:
        raise UserError(f"{error} {_advice(images, labels, request)}") from error
    has_patterns = request.image_pattern or request.label_pattern
    if not label_of and not has_patterns:
        guess = guess_patterns(images, labels, request.root)
        if guess and guess.pairs >= max(2, 0.8 * len(labels)):
            account.note(f"Files are paired as by {_as_options(guess.images, guess.labels)}.")
            label_of = _pair_by_name(
                _fitting(list(images), guess.images, "--images"),
                _fitting(list(labels), guess.labels, "--labels"),
                replace(request, image_pattern=guess.images, label_pattern=guess.labels),
                account,
            )
    if not label_of:
        raise NoPairsError(
            f"No image in {request.images} has the name of a label file.\n"
            f"  Images ({len(images)}): {_some_names(images, request)}\n"
            f"  Label files ({len(labels)}): {_some_names(labels, request)}",
            _advice(images, labels, request),
        )
    used = set(label_of.values())
    for label in labels:
        if label not in used:
            account.warn("label files with no image were left out", label)
    pairs = [FilePair(image, label_of[image]) for image in images if image in label_of]
    return pairs, [image for image in images if image not in label_of]


def _some_names(paths: Sequence[Path], request: ImportRequest) -> str:
    return first_few([relpath(path, request.root) for path in paths[:4]], 4) or "none"


def _as_options(images: FilePattern, labels: FilePattern) -> str:
    return shlex.join(["--images", images.text, "--labels", labels.text])


def _advice(images: Sequence[Path], labels: Sequence[Path], request: ImportRequest) -> str:
    if guess := guess_patterns(images, labels, request.root):
        options = _as_options(guess.images, guess.labels)
        return f"This command pairs {guess.pairs} of them:\n  {request.command} {options}"
    options = "--images 'images/{split}/{name}.jpg' --labels 'labels/{split}/{name}_gt.png'"
    return f"Say which part of the names they share, in this form:\n  {request.command} {options}"


def _pair_by_name(
    images: Sequence[Path], labels: Sequence[Path], request: ImportRequest, account: Account
) -> dict[Path, Path]:
    """Pair files first where their folders correspond, as images/a and labels/a do.

    Folders in which nothing pairs that way then pair by name alone, within a split.
    """
    names = {
        path: _name_of(path, request.image_pattern, request.images, request) for path in images
    }
    for path in labels:
        names[path] = _name_of(path, request.label_pattern, request.labels, request)
    label_of = _match(images, labels, names, request)
    settled = {path.parent for pair in label_of.items() for path in pair}
    by_stem = _match(
        [path for path in images if path.parent not in settled],
        [path for path in labels if path.parent not in settled],
        {path: name._replace(folders=()) for path, name in names.items()},
        request,
    )
    for parents in sorted({(label.parent, image.parent) for image, label in by_stem.items()}):
        account.note(f"The labels in {parents[0]} are paired with the images in {parents[1]}.")
    return label_of | by_stem


def _name_of(
    path: Path, pattern: FilePattern | None, top: Path, request: ImportRequest
) -> FileName:
    if pattern and (read := pattern.read(path)):
        return read._replace(role=read.role or role_by_folder(path, request))
    folders = telling_folders(folders_below(path, top))
    return FileName(path.stem, role_by_folder(path, request), folders)


def _match(
    images: Sequence[Path],
    labels: Sequence[Path],
    names: dict[Path, FileName],
    request: ImportRequest,
) -> dict[Path, Path]:
    """Find each image's label file, which has the same name and folders."""
    by_name = defaultdict(list)
    for image in images:
        by_name[names[image].folders, names[image].name].append(image)
    label_of: dict[Path, Path] = {}
    for label in labels:
        name, role, place = names[label]
        found: list[Path] = []
        for stem in [name] if request.label_pattern and name != label.stem else image_stems(label):
            if found := by_name.get((place, stem), []):
                break
        if role:
            found = [image for image in found if names[image].role in (role, None)]
        found = [image for image in found if image.name == label.stem] or found
        if len(found) > 1:
            raise _AmbiguousError(f"{label} could belong to several images: {first_few(found)}.")
        if found and label_of.setdefault(found[0], label) != label:
            earlier = label_of[found[0]]
            raise _AmbiguousError(f"{found[0]} has two label files, {earlier} and {label}.")
    return label_of


def role_by_folder(path: Path, request: ImportRequest) -> str | None:
    return role_of(folders_below(path, request.root, request.images, request.labels))


def role_of_file(path: Path, pattern: FilePattern | None, request: ImportRequest) -> str | None:
    read = pattern.read(path) if pattern else None
    return (read and read.role) or role_by_folder(path, request)


def leave_out(unlabelled: Sequence[Path], account: Account) -> None:
    for image in unlabelled:
        account.warn("images with no label file were left out", image)


def new_samples(
    pairs: Sequence[FilePair], request: ImportRequest, most_in_dry_run: int = _DRY_RUN_FILES
) -> list[Sample]:
    """Each image with its upright size and the split that its path gives, and no objects yet.

    A dry run gives a size to only some, and readers pass over the others.
    """
    samples = []
    for image, label in pairs:
        role = role_of_file(image, request.image_pattern, request)
        if label and not role:
            role = role_of_file(label, request.label_pattern, request)
        samples.append(Sample(image, {}, role, label=label))
    count = most_in_dry_run if request.is_dry_run else len(samples)
    read = [samples[at] for at in fixed_sample(len(samples), count)]
    headers = map_files(read_header, [sample.image for sample in read], "look at images")
    for sample, header in zip(read, headers, strict=True):
        sample.record = {"width": header.width, "height": header.height}
    return samples


def to_read(samples: Sequence[Sample]) -> list[tuple[Sample, Path]]:
    """The samples whose label files are to be read, each with its file."""
    return [(sample, sample.label) for sample in samples if sample.record and sample.label]


def map_files(
    work: Callable[[_Item], _Result], items: Sequence[_Item], label: str
) -> list[_Result]:
    """Do some work for each file on several cores, with a bar if it takes long."""
    results = []
    pool = ThreadPoolExecutor(min(_MOST_THREADS, usable_cores()))
    try:
        with progress_bar(label, len(items), unit="file", only_if_slow=True) as bar:
            for result in pool.map(work, items):
                results.append(result)
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def require_size(sample: Sample, width: float, height: float, label: Path) -> None:
    """Raise unless the labels were made for an image of this size."""
    actual = sample.record["width"], sample.record["height"]
    if (width, height) == actual:
        return
    cause = "The image may have been resized after it was labelled"
    if (height, width) == actual:
        cause = "The labelling tool may have ignored the image's EXIF rotation"
    raise UserError(
        f"{label} is for an image of {width:g}x{height:g}, but {sample.image} is "
        f"{actual[0]}x{actual[1]}. {cause}. Name the images as they were labelled with --images."
    )


def _words(name: str) -> list[str]:
    words = []
    for word in re.findall(r"[^\W\d_]+", name.lower()):
        glued = _GLUED.fullmatch(word)
        words += [glued[1], glued[2]] if glued else [word]
    return words


def role_of(names: Sequence[str]) -> str | None:
    """The split that the innermost telling name gives, as ``val2017`` or ``obj_train_data`` do."""
    for name in reversed(names):
        roles = {ROLE_WORDS[word] for word in _words(name) if word in ROLE_WORDS}
        if len(roles) == 1:
            return roles.pop()
    return None


def folders_below(path: Path, *roots: Path) -> tuple[str, ...]:
    """The folders on the way to a file, from the first of ``roots`` that holds it."""
    for root in roots:
        if path.parts[: len(root.parts)] == root.parts:
            return path.parts[len(root.parts) : -1]
    return ()


def telling_folders(folders: Sequence[str]) -> tuple[str, ...]:
    """The folders without those, such as ``images`` and ``labels``, that name a kind of file."""
    return tuple(
        ROLE_WORDS.get(name.lower(), name)
        for name in folders
        if not (_MAP_FOLDER.fullmatch(name.lower()) or _PLAIN_FOLDER.fullmatch(name.lower()))
    )


def image_stems(label: Path) -> list[str]:
    """The stems that a label file's image may have: ``x`` for x.txt, x.jpg.txt and x_mask.png."""
    stems = [label.stem]
    if PurePath(label.stem).suffix.lower() in IMAGE_SUFFIXES:
        stems.append(PurePath(label.stem).stem)
    if label.suffix.lower() in IMAGE_SUFFIXES and _MAP_ENDING.search(label.stem):
        stems.append(_MAP_ENDING.sub("", label.stem))
    return stems


def maps_among(pictures: Sequence[Path], root: Path) -> list[Path]:
    """The label maps: in a folder like ``masks``, else x_mask.png, else x.png beside x.jpg."""
    in_folders = [path for path in pictures if _in_map_folder(folders_below(path, root))]
    if 0 < len(in_folders) < len(pictures):
        return in_folders
    if by_ending := [path for path in pictures if _MAP_ENDING.search(path.stem)]:
        return by_ending
    photos = {path.stem for path in pictures if path.suffix.lower() in _PHOTO_SUFFIXES}
    others = [path for path in pictures if path.suffix.lower() not in _PHOTO_SUFFIXES]
    return others if any(path.stem in photos for path in others) else []


def _in_map_folder(folders: Sequence[str]) -> bool:
    for name in reversed(folders):
        if any(_PLAIN_FOLDER.fullmatch(word) for word in _words(name)):
            return False
        if any(_MAP_FOLDER.fullmatch(word) for word in _words(name)):
            return True
    return False
