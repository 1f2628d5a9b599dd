"""The files beside YOLO labels that name the classes and the splits."""

import re
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

import yaml

from locodet.common.errors import UserError, first_few
from locodet.data.encodings import read_text
from locodet.data.importing.class_names import clean_names, read_names
from locodet.data.importing.names import role_of
from locodet.data.importing.pairing import find_files
from locodet.data.importing.records import Account, Record, Request
from locodet.data.importing.splitting import LIST_ROLES, find_lists

NAME_FILES = {"classes.txt", "_darknet.labels"}  # and any *.names


@dataclass
class Settings:
    names: dict[int, str] | None = None
    members: dict[str, list[Path]] = field(default_factory=dict)  # folders and lists, by role
    task: str | None = None  # "pose", "segment" or "obb"
    skips_unlabelled: bool = False  # whether an image with no label file is left out


def read_settings(request: Request, account: Account) -> Settings:
    """Read data.yaml, or else classes.txt or obj.names, and lists such as train.txt."""
    settings = Settings(members=find_lists(request.root) or find_lists(request.root / "data"))
    file, content = _find_yaml(request)
    if file:
        if "kpt_shape" in content:
            settings.task = "pose"
        elif content.get("task") in ("pose", "segment", "obb"):
            settings.task = content["task"]
        skips = content.get("skip_if_label_file_missing")  # LightlyTrain's entry
        settings.skips_unlabelled = str(skips).lower() == "true"
        settings.members = _members(content, file, account) or settings.members
    if request.classes:
        settings.names = dict(enumerate(request.classes))
    elif file and "names" in content:
        settings.names = _yaml_names(content, file)
    else:
        settings.names = _listed_names(request)
    return settings


def _find_yaml(request: Request) -> tuple[Path | None, Record]:
    files = [request.file] if request.file else find_files(request.root, {".yaml", ".yml"})
    found = {}
    for file in files:
        if not request.file and len(file.relative_to(request.root).parts) > 2:
            continue
        text = read_text(file, request.encoding)
        if not request.file and not re.search(r"\b(names|kpt_shape)\b", text):
            continue
        try:
            content = yaml.load(text, yaml.BaseLoader)  # all text: a class may be called "no"
        except (yaml.YAMLError, RecursionError) as error:
            raise UserError(f"{file} is not valid YAML: {error}") from error
        if isinstance(content, dict) and content.keys() & {"names", "kpt_shape"}:
            found[file] = content
    if request.file and not found:
        raise UserError(f"{request.file} is not a YOLO data file: it has no entry `names`.")
    depth = min((len(file.parts) for file in found), default=0)
    nearest = [file for file in found if len(file.parts) == depth]
    if any(found[file] != found[nearest[0]] for file in nearest):
        raise UserError(
            f"Several files describe the data: {first_few(nearest)}. Give the right one in place "
            "of the folder."
        )
    return (nearest[0], found[nearest[0]]) if nearest else (None, {})


def _yaml_names(content: Record, file: Path) -> dict[int, str]:
    names = content["names"]
    if isinstance(names, list):
        names = {str(index): name for index, name in enumerate(names)}
    if not isinstance(names, dict) or not all(key.isdecimal() for key in names):
        raise UserError(f"{file}: `names` is not a list of classes. Give them with --classes.")
    count = str(content.get("nc", "")).strip()
    if count.isdecimal() and int(count) != len(names):
        raise UserError(
            f"{file}: `nc` is {count}, but there are {len(names)} names. Give them with --classes."
        )
    return dict(sorted(zip(map(int, names), clean_names(names.values(), file), strict=True)))


def _listed_names(request: Request) -> dict[int, str] | None:
    files = {
        file
        for folder in {request.root, request.labels}
        for file in find_files(folder, {".txt", ".names", ".labels"})
        if file.name.lower() in NAME_FILES or file.suffix.lower() == ".names"
    }
    lists = {tuple(read_names(file, request.encoding)) for file in files}
    if len(lists) > 1:
        raise UserError(
            f"These lists of classes differ: {first_few(sorted(files))}. If all labels number the "
            "classes alike, give the names in that order with --classes."
        )
    return dict(enumerate(lists.pop())) if lists else None


def _members(content: Record, file: Path, account: Account) -> dict[str, list[Path]]:
    members: dict[str, list[Path]] = {}
    for key, role in LIST_ROLES.items():
        entries = content.get(key) or []
        for entry in entries if isinstance(entries, list) else [entries]:
            if path := _locate(str(entry), str(content.get("path", "")), file.parent):
                members.setdefault(role, []).append(path)
            elif role != "test":
                account.warn(f"paths in {file} were not found, so folder names decide", entry)
    return members


def _locate(entry: str, base: str, folder: Path) -> Path | None:
    """Find a split by the longest ending of its path, which is often that of another machine."""
    whole = PurePosixPath(base.replace("\\", "/"), entry.replace("\\", "/"))
    parts = [part for part in whole.parts if part not in ("/", "..")]
    role = role_of(PurePosixPath(entry.replace("\\", "/")).parts[-2:])
    for start in range(len(parts)):
        path = folder.joinpath(*parts[start:])
        if path.exists() and role in (None, role_of(parts[start:])):
            return path
    return None
