"""Asking for a run, and finding the evaluation that does it. This imports no torch."""

import importlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from locodet.common.backbone_request import BackboneRequest
from locodet.common.errors import UserError
from locodet.common.lazy import import_modules_in
from locodet.results.records.tasks import PLUGINS, register_task

if TYPE_CHECKING:
    from locodet.runs.contract import Evaluation

# The modules that register the bundled evaluations, in the order in which `loco rank` asks them.
_BUNDLED = {
    "segment": "locodet.segmentation.run",
    "probe": "locodet.probes.run",
    "detect": "locodet.detection.run",
}
_DEFAULT = "detect"  # a plan names its protocols without a prefix
_REGISTERED: dict[str, type["Evaluation"]] = {}
_Kind = TypeVar("_Kind", bound=type["Evaluation"])


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """What a user or a sweep asks for. What is None is left to the protocol."""

    evaluation: str  # its ``name``
    protocol: str
    backbone: BackboneRequest = field(default_factory=BackboneRequest)
    vit_layer: int | list[int] | None = None  # for a backbone that is a ViT and names no layer
    data_root: str | None = None
    work_dir: str | None = None
    seed: int | None = None
    split_size: int | str | None = None  # images, or such as "10%"
    split_seed: int | None = None
    options: dict[str, Any] = field(default_factory=dict)  # changes to the protocol
    processes: int | None = None  # to start on this node
    tensorboard: bool = False


def register_evaluation(kind: _Kind) -> _Kind:
    """Make an evaluation and its ``new_tasks`` known. Use it as a class decorator."""
    earlier = _BUNDLED.get(kind.name) or _REGISTERED.get(kind.name, kind).__module__
    if earlier != kind.__module__:
        raise UserError(f"{earlier} has an evaluation named {kind.name!r} already.")
    for task in kind.new_tasks:
        register_task(task)
    _REGISTERED[kind.name] = kind
    return kind


def split_prefix(text: str) -> tuple[str, str]:
    """The evaluation and the protocol that a plan's text such as "segment:quick" names."""
    import_modules_in(PLUGINS)
    name, colon, protocol = text.partition(":")
    if colon and name != _DEFAULT and name in (*_BUNDLED, *_REGISTERED):
        return name, protocol
    return _DEFAULT, text


def evaluation_named(name: str) -> type["Evaluation"]:
    import_modules_in(PLUGINS)
    if name in _BUNDLED:
        importlib.import_module(_BUNDLED[name])
    if name not in _REGISTERED:
        raise UserError(f"There is no evaluation {name!r}. Name its module in {PLUGINS}.")
    return _REGISTERED[name]


def each_evaluation() -> Iterator[type["Evaluation"]]:
    """Yield those of users, and then the bundled ones. Each is imported when its turn comes."""
    import_modules_in(PLUGINS)
    for name in [*(name for name in _REGISTERED if name not in _BUNDLED), *_BUNDLED]:
        yield evaluation_named(name)
