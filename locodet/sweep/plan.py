"""Reading a plan. docs/sweeps.md describes it."""

import hashlib
import json
import re
import types
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar, get_args

from locodet.common.backbone_request import BackboneRequest, layer_text, short_name
from locodet.common.errors import UserError, suggest
from locodet.common.files import StrPath, check_format_version
from locodet.common.limits import read_limited
from locodet.common.settings import from_mapping, read_yaml
from locodet.runs.request import split_prefix

_VERSION = 1
_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class BackboneEntry:
    source: str = ""  # as for `loco train --backbone`
    name: str | None = None  # of its runs' folders
    layer: int | str | None = None  # as --layer. A list in the plan gives an entry for each.
    # The rest are the options of `loco convert`.
    arch: str | None = None
    method: str | None = None
    epochs: int | None = None
    encoder: str | None = None
    convention: str | None = None
    mean: list | None = None
    std: list | None = None
    channel_order: str | None = None
    stride_on: str | None = None

    @property
    def request(self) -> BackboneRequest:
        return BackboneRequest.of(self.source, self.arch, self.layer)

    @property
    def conversion(self) -> dict[str, Any]:
        options = vars(self).items()
        return {k: v for k, v in options if v is not None and k not in ("source", "name", "layer")}

    @property
    def folder(self) -> str:
        name = self.name or short_name(self.source).replace(":", "_")
        layer = self.request.layer
        return _folder_name(name if layer is None else f"{name}_layer{layer_text(layer, '-')}")


@dataclass(frozen=True, kw_only=True)
class ProtocolEntry:
    config: str = ""  # a config's name or file, or EVALUATION:PROTOCOL
    name: str | None = None  # of its runs' folders
    data_root: str | None = None  # default: the plan's, else the config's
    split_size: int | str | None = None  # train on splits of this many images, or such as "10%"
    options: dict = field(default_factory=dict)  # as for --cfg-options, over the plan's
    split_seeds: list | None = None  # default: the plan's
    seeds: list | None = None  # default: the plan's

    @property
    def folder(self) -> str:
        evaluation, protocol = split_prefix(self.config)
        usual = Path(protocol).stem if protocol == self.config else f"{evaluation}_{protocol}"
        if self.split_size is not None:
            usual += f"_n{self.split_size}".replace("%", "pct")
        return _folder_name(self.name or usual)


@dataclass(frozen=True, kw_only=True)
class Plan:
    format_version: int = _VERSION
    needs: str | None = None  # what to prepare first; shown when the check fails
    backbones: list = field(default_factory=list)
    layer: int | str | None = None  # for each plain ViT that names none
    protocols: list = field(default_factory=list)
    split_seeds: list | None = None  # for protocols with splits; default: 0 to 4
    seeds: list = field(default_factory=lambda: [0])  # of training
    data_root: str | None = None
    groups: str | None = None  # for a ranking: as --groups
    options: dict = field(default_factory=dict)  # as for --cfg-options
    processes: int = 1  # for each run; on GPUs, one each
    baseline: str | None = None  # a method or one row, for the table
    allow_unfinished: bool = False  # take checkpoints whose pretraining has not ended
    out: str | None = None  # default: runs/ and the plan's name
    slurm: dict | None = None  # submitit's parameters; with these, runs go to Slurm


def find_plan(name_or_path: StrPath) -> Path:
    bundled = {file.stem: file for file in Path(__file__).with_name("plans").glob("*.yaml")}
    path = Path(name_or_path).expanduser()
    if not path.is_file() and str(path) not in bundled:
        raise UserError(f"No plan or file is named '{path}'. {suggest(path.stem, bundled)}")
    return path if path.is_file() else bundled[str(path)]


def read_plan(name_or_path: StrPath, out: StrPath | None = None) -> Plan:
    """Read and check a plan. Its ``out`` is set, and each protocol has the plan's defaults."""
    path = find_plan(name_or_path)
    return parse_plan(read_limited(path, "YAML"), path, out)


def parse_plan(content: bytes, path: Path, out: StrPath | None) -> Plan:
    """Do the same for the ``content`` of a file, which need not have been written yet."""
    values = read_yaml(path, content)
    check_format_version({"format_version": _VERSION, **values}, _VERSION, path)
    if values.get("slurm", {}) is None:  # even so, the runs must not start on a login node
        values = {**values, "slurm": {}}
    try:
        plan = _filled(_entry(Plan, values))
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    return replace(plan, out=str(Path(out or plan.out or Path("runs", path.stem)).expanduser()))


def _filled(plan: Plan) -> Plan:
    """Check a plan's entries, and give each protocol the plan's defaults."""
    if plan.processes < 1:
        raise UserError("processes must be at least 1.")
    backbones = _entries(BackboneEntry, "source", _one_for_each_layer(plan.backbones), "backbones")
    protocols = [
        replace(
            entry,
            data_root=entry.data_root or plan.data_root,
            options=_plain(_merged(plan.options, entry.options)),
            seeds=_seeds(plan.seeds if entry.seeds is None else entry.seeds),
            split_seeds=_seeds(entry.split_seeds),
        )
        for entry in _entries(ProtocolEntry, "config", plan.protocols, "protocols")
    ]
    return replace(
        plan, backbones=backbones, protocols=protocols, split_seeds=_seeds(plan.split_seeds)
    )


def _one_for_each_layer(items: list[Any]) -> list[Any]:
    expanded = []
    for item in items:
        if isinstance(item, dict) and isinstance(item.get("layer"), list) and item["layer"]:
            expanded += [{**item, "layer": layer} for layer in item["layer"]]
        else:
            expanded.append(item)
    return expanded


def _entries(kind: Any, main_key: str, items: list[Any], what: str) -> list[Any]:
    if not items:
        raise UserError(f"It lists no {what}.")
    entries = [_entry(kind, item if isinstance(item, dict) else {main_key: item}) for item in items]
    if not all(getattr(entry, main_key) for entry in entries):
        raise UserError(f"Each of the {what} needs a {main_key}.")
    folders = [entry.folder.casefold() for entry in entries]
    for entry in entries:
        if folders.count(entry.folder.casefold()) > 1:
            raise UserError(
                f"Two {what} would share the folder {entry.folder!r}. Give each a name."
            )
    return entries


def _entry(kind: type[_T], values: dict[str, Any]) -> _T:
    """Fill a dataclass. An empty value means the default, and a single one a list of one."""
    entry: Any = from_mapping(
        kind, {key: value for key, value in values.items() if value is not None}
    )
    for item in fields(entry):
        allowed = get_args(item.type) or (item.type,)
        value = getattr(entry, item.name)
        if list in allowed and not isinstance(value, list | types.NoneType):
            entry = replace(entry, **{item.name: [value]})
        elif type(value) not in allowed:
            wanted = {
                str: "text (put it in quotes)",
                int: "a whole number",
                bool: "true or false",
                dict: "`key: value` lines",
            }
            raise UserError(f"{item.name} must be {wanted[allowed[0]]}, not {value!r}.")
    return entry


def _seeds(seeds: list[Any] | None) -> Any:
    if seeds is None:
        return None
    if not seeds or not all(type(seed) is int and 0 <= seed < 2**32 for seed in seeds):
        raise UserError(f"Seeds are a list of whole numbers from 0, such as [0, 1], not {seeds}.")
    return list(dict.fromkeys(seeds))


def _merged(base: Any, over: Any) -> Any:
    if not isinstance(base, dict) or not isinstance(over, dict) or over.get("_delete_"):
        return over
    return {**base, **{key: _merged(base.get(key), value) for key, value in over.items()}}


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    for key in ("randomness.seed", "split.seed", "work_dir"):
        if key in options:
            raise UserError(f"The sweep sets {key}. Use seeds, split_seeds or out.")
    try:
        return json.loads(json.dumps(options))
    except (TypeError, ValueError) as error:
        raise UserError(f"An option is neither a number, text nor a list: {error}.") from error


def _folder_name(name: str) -> str:
    """Make a name safe as a folder. Different names stay different, and none is hidden."""
    safe = re.sub(r"^[.-]|[^\w.-]", "_", name)[:60]
    if safe == name:
        return name
    return f"{safe}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"
