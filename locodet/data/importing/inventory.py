"""Accounting for the files of a source that an import has not used."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from locodet.common.errors import counted, first_few
from locodet.data.importing.class_lists import find_class_lists, is_class_list
from locodet.data.importing.pairing import find_files, role_of
from locodet.data.importing.records import Account, ImportRequest, SourceData

_SETTINGS = {".yaml", ".yml", ".data"}
_LISTS = {".txt", ".csv", ".tsv", ".json", ".list", ".lst"}
_MOST_ALIKE = 10  # more files of one kind in a folder are not descriptions, but one for each image


def is_description(path: Path) -> bool:
    """Whether a file's name suggests that it names classes or splits."""
    names_split = role_of([path.stem]) or re.search(r"split|trainval", path.stem, re.IGNORECASE)
    suffix = path.suffix.lower()
    return suffix in _SETTINGS or is_class_list(path) or bool(names_split and suffix in _LISTS)


def account_for_files(
    request: ImportRequest, source: SourceData, numbers_matter: bool, account: Account
) -> list[Path]:
    """Count the files that were not used. Warn of the descriptions among them, and return those."""
    for sample in source.samples:
        account.use(sample.image, sample.label or sample.image)
    _use_agreeing_lists(request, source, numbers_matter, account)
    tops = dict.fromkeys([request.root, request.images, request.labels, *account.folders])
    files = {path for top in tops for path in find_files(top) if request.out not in path.parents}
    kinds = defaultdict(list)
    for path in sorted(files - account.explained):
        kinds[path.parent, path.suffix.lower()].append(path)
    lists_used = {path.parent for path in account.explained if "ImageSets" in path.parts}

    unread, others = [], Counter[str]()
    for (folder, suffix), paths in kinds.items():
        named = [path for path in paths if is_description(path)]
        is_other_task = any(folder.parent == used.parent for used in lists_used)
        if len(named) > _MOST_ALIKE or is_other_task:
            named = []
        unread += named
        if rest := [path for path in paths if path not in named]:
            place = _shown(folder, request)
            kind = f"{counted(len(rest), f'{suffix} file'.strip())} in {place}"
            others[_shown(rest[0], request) if len(rest) == 1 else kind] += len(rest)
    if others:
        listed = first_few([kind for kind, _ in others.most_common()], 8)
        account.note(f"Not used ({counted(others.total(), 'file')}): {listed}.")
    if unread:
        account.note(
            "Warning: these files may name classes or splits, and were not understood: "
            f"{', '.join(_shown(path, request) for path in unread)}. --classes and --val can say "
            "what they do."
        )
    return unread


def _use_agreeing_lists(
    request: ImportRequest, source: SourceData, numbers_matter: bool, account: Account
) -> None:
    """A list of classes that says what was read from elsewhere needs no warning."""
    names = [str(each.get("name")) for each in source.map_classes or source.categories]
    for path, classes in find_class_lists(request).items():
        listed = [each.name for each in classes if each.number >= 0]
        if listed == names or (not numbers_matter and {*names} <= {*listed}):
            account.use(path)


def _shown(path: Path, request: ImportRequest) -> str:
    is_below = request.root in path.parents
    return str(path.relative_to(request.root) if is_below else path)
