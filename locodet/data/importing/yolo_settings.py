"""What describes a YOLO set: Ultralytics' data.yaml, darknet's obj.data, and lists beside them."""

import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from locodet.common.errors import UserError, first_few
from locodet.common.settings import parse_yaml
from locodet.data.fields import Record
from locodet.data.importing import objects
from locodet.data.importing.class_lists import find_class_lists, read_names
from locodet.data.importing.pairing import find_files, role_of
from locodet.data.importing.records import Account, ImportRequest
from locodet.data.importing.splitting import find_lists
from locodet.data.reading import read_text

_KEYS = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}
_NAME_FILES = {"classes.txt", "_darknet.labels"}  # and any *.names


@dataclass
class YoloSettings:
    names: dict[int, str] | None = None
    count: int | None = None  # of the classes, if a description states it
    members: dict[str, list[Path]] = field(default_factory=dict)  # folders and lists, by role
    base: Path | None = None  # the folder to which ``path`` leads
    task: str | None = None  # "pose", "segment" or "obb"
    skips_unlabelled: bool = False  # whether an image with no label file is left out


def read_settings(request: ImportRequest, account: Account) -> YoloSettings:
    """Read data.yaml, or else obj.data, or else classes.txt and lists such as train.txt."""
    settings = YoloSettings()
    file, content = _find_yaml(request, account)
    if file:
        if "kpt_shape" in content:
            settings.task = "pose"
        elif content.get("task") in ("pose", "segment", "obb"):
            settings.task = content["task"]
        skips = content.get("skip_if_label_file_missing")  # LightlyTrain's entry
        settings.skips_unlabelled = str(skips).lower() == "true"
        settings.count = _whole_number(content.get("nc"))
        if content.get("path") and not request.names_folders:
            settings.base = _locate_base(content, file, account)
        settings.members = _members(content, file, settings.base, request, account)
        if content.get("names") and not request.classes:
            settings.names = _yaml_names(content, file, settings.count)
    elif darknet := _find_obj_data(request):
        file, content = darknet
        account.use(file)
        settings.count = _whole_number(content.get("classes"))
        settings.members = _members(content, file, None, request, account)
        listed = content.get("names") and _by_ending(content["names"], file.parent, request.root)
        if listed and not request.classes:
            settings.names = dict(enumerate(read_names(listed, request.encoding, account)))
    if not settings.members:
        settings.members = find_lists(request.root) or find_lists(request.root / "data")
    if request.classes:
        settings.names = dict(enumerate(request.classes))
    settings.names = settings.names or _listed_names(request, account)
    return settings


def has_description(request: ImportRequest) -> bool:
    return bool(_find_yaml(request, Account())[0] or _find_obj_data(request))


def _whole_number(value: object) -> int | None:
    match = re.fullmatch(r"\s*([0-9]{1,9})(\.0*)?\s*", str(value))
    return int(match[1]) if match else None


def _find_yaml(request: ImportRequest, account: Account) -> tuple[Path | None, Record]:
    """The nearest YAML file with classes, or else the nearest with splits."""
    files = [request.file] if request.file else find_files(request.root, {".yaml", ".yml"})
    found = {}
    for file in files:
        if not request.file and len(file.relative_to(request.root).parts) > 2:
            continue
        text = read_text(file, request.encoding, "YAML")
        if not request.file and not re.search(r"\b(names|kpt_shape|nc)\b", text):
            continue
        content = parse_yaml(text, file, as_text=True)
        keys = content.keys() if isinstance(content, dict) else set()
        if keys & {"names", "kpt_shape"} or keys >= {"nc", "train"}:
            found[file] = content
    if request.file and not found:
        raise UserError(f"{request.file} is not a YOLO data file: it has no entry `names` or `nc`.")
    ranks = {file: ("names" not in found[file], len(file.parts)) for file in found}
    nearest = [file for file in found if ranks[file] == min(ranks.values())]
    if any(found[file] != found[nearest[0]] for file in nearest):
        raise UserError(
            f"Several files describe the data: {first_few(nearest)}. Give the right one in place "
            "of the folder."
        )
    account.use(*nearest)
    return (nearest[0], found[nearest[0]]) if nearest else (None, {})


def _find_obj_data(request: ImportRequest) -> tuple[Path, Record] | None:
    """darknet's lines of ``key = value``. Of several files, the one whose lists are there."""
    found = {}
    for file in find_files(request.root, {".data"}):
        if file.stat().st_size < 1 << 16:
            text = "\n".join(read_text(file, request.encoding or "latin-1").splitlines())
            content = dict(re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)\s*$", text))
            if _by_ending(content.get("train", ""), file.parent, request.root):
                found[file] = content
    is_clear = len({str(sorted(content.items())) for content in found.values()}) == 1
    return next(iter(found.items())) if is_clear else None


def _yaml_names(content: Record, file: Path, count: int | None) -> dict[int, str]:
    names = content["names"]
    if isinstance(names, list):
        names = {str(index): name for index, name in enumerate(names)}
    if not isinstance(names, dict) or not all(key.isdecimal() for key in names):
        raise UserError(f"{file}: `names` is not a list of classes. Give them with --classes.")
    if len({*map(int, names)}) < len(names):
        raise UserError(f"{file}: `names` has one number twice. Give the names with --classes.")
    if count not in (None, len(names)):
        raise UserError(
            f"{file}: `nc` is {count}, but there are {len(names)} names. Give them with --classes."
        )
    return dict(
        sorted(zip(map(int, names), objects.clean_names(names.values(), file), strict=True))
    )


def _listed_names(request: ImportRequest, account: Account) -> dict[int, str] | None:
    """From the files that YOLO's own tools write, or else from any other list of classes."""
    lists = {
        file: dict(enumerate(read_names(file, request.encoding, account)))
        for folder in {request.root, request.labels}
        for file in find_files(folder, {".txt", ".names", ".labels"})
        if file.name.lower() in _NAME_FILES or file.suffix.lower() == ".names"
    }
    if not lists:
        for file, classes in find_class_lists(request).items():
            if classes[0].number == 0 and classes[0].colour is None:
                lists[file] = {each.number: each.name for each in classes}
    if len({tuple(names.items()) for names in lists.values()}) > 1:
        raise UserError(
            f"These lists of classes differ: {first_few(sorted(lists))}. If all labels number the "
            "classes alike, give the names in that order with --classes."
        )
    account.use(*lists)
    return next(iter(lists.values()), None)


def _entries(content: Record) -> list[tuple[str, str]]:
    """Each role with the path of one of its folders or lists."""
    entries = []
    for key, role in _KEYS.items():
        stated = content.get(key) or []
        for entry in stated if isinstance(stated, list) else [stated]:
            entries.append((role, str(entry).replace("\\", "/")))
    return entries


def _locate_base(content: Record, file: Path, account: Account) -> Path | None:
    """Where ``path`` leads: from the file's folder, or from a ``datasets`` folder near it.

    Ultralytics starts from the working folder or from its own setting, which are not known here.
    """
    stated, own = PurePosixPath(str(content["path"]).replace("\\", "/")), file.parent
    starts = [own, own / "datasets", own.parent / "datasets", own.parent]
    endings = [own.joinpath(*stated.parts[start:]) for start in range(1, len(stated.parts))]
    trains = [entry for role, entry in _entries(content) if role == "train"] or ["."]
    places = [*(start / stated for start in starts), *endings]
    base = next((p.resolve() for p in places if _exists(p / trains[0].lstrip("./"))), None)
    if base is None and own.name != stated.name:
        account.note(
            f"Warning: `path: {stated}` in {file} leads to no data, so the file's own folder is "
            "read in its place."
        )
    elif base not in (None, own):
        account.note(f"`path` in {file} leads to {base}, so only that is read.")
    return None if base == own else base


def _members(
    content: Record, file: Path, base: Path | None, request: ImportRequest, account: Account
) -> dict[str, list[Path]]:
    members: dict[str, list[Path]] = {}
    for role, entry in _entries(content):
        start = base or file.parent
        written = PurePosixPath(str(content.get("path") or "").replace("\\", "/"), entry)
        stated = start / entry if _exists(start / entry) and not request.names_folders else None
        # Roboflow writes ../train/images for a folder beside its file, so that is tried first.
        near = _by_ending(entry if base else str(written), start, request.root, role_in=entry)
        path = near if ".." in entry and near else stated or near
        if path:
            members.setdefault(role, []).append(path.resolve() if ".." in path.parts else path)
        elif role != "test":
            account.warn(f"paths in {file} were not found, so folder names decide", entry)
    return members


def _by_ending(stated: str, *folders: Path, role_in: str = "") -> Path | None:
    """Find a path by its longest ending that is there, since it is often another machine's.

    The ending must keep the split's name that ``role_in`` has.
    """
    parts = [p for p in PurePosixPath(stated.replace("\\", "/")).parts if p not in ("/", "..")]
    role = role_of(PurePosixPath(role_in).parts[-2:])
    for folder in folders:
        for start in range(len(parts)):
            path = folder.joinpath(*parts[start:])
            if _exists(path) and role in (None, role_of(parts[start:])):
                return path
    return None


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # such as another user's folder
        return False
