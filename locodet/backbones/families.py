"""The families that backbone files can name: ours, and those that users register."""

from collections.abc import Mapping
from typing import Any, TypeVar

from locodet.backbones.architecture import Architecture
from locodet.backbones.resnet import PResNet, ResNet
from locodet.backbones.shufflenet import ShuffleNet, TorchvisionShuffleNet
from locodet.backbones.timm_models import TimmModel
from locodet.backbones.transformers_models import TransformersModel
from locodet.common.errors import UserError
from locodet.common.lazy import import_modules_in

_VARIABLE = "LOCO_FAMILIES"  # names the modules that register further families

_Family = TypeVar("_Family", bound=type[Architecture])
_FAMILIES: dict[str, type[Architecture]] = {
    kind.family: kind
    for kind in (ResNet, ShuffleNet, TorchvisionShuffleNet, PResNet, TimmModel, TransformersModel)
}


def register_family(kind: _Family) -> _Family:
    """Make a subclass of ``Architecture`` known by its ``family``. Use it as a class decorator."""
    earlier = _FAMILIES.get(kind.family, kind)
    if earlier.__module__ != kind.__module__:  # a notebook's cell may run twice
        raise UserError(f"{earlier.__module__} has a family named {kind.family!r} already.")
    _FAMILIES[kind.family] = kind
    return kind


def all_families() -> dict[str, type[Architecture]]:
    """Every family by name, after importing the modules in ``LOCO_FAMILIES``."""
    import_modules_in(_VARIABLE)
    return dict(_FAMILIES)


def architecture_from_meta(arch: Mapping[str, Any]) -> Architecture:
    """The inverse of ``Architecture.as_meta``. A file can name a family, but never a module."""
    fields = dict(arch)
    name = fields.pop("family", None)
    families = all_families()
    if name not in families:
        raise UserError(
            f"There is no backbone family {name!r}. If it is your own, name the module that "
            f"registers it in the variable {_VARIABLE}. Otherwise, upgrade locodet."
        )
    try:
        return families[name](**fields)
    except TypeError as error:
        raise UserError(f"The family {name} does not fit {fields}: {error}.") from error


def architecture_from_label(label: str) -> Architecture:
    """The network that ``random:LABEL`` names."""
    for family in all_families().values():
        if architecture := family.from_label(label):
            return architecture
    raise UserError(
        f"There is no random {label}. Name one as in --backbone random:resnet50, "
        "random:shufflenet50-w16, random:timm:convnext_tiny or random:hf://OWNER/NAME."
    )
