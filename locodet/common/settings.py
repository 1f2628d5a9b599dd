"""Filling a dataclass of settings from YAML or ``--set``."""

import math
import re
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import yaml

from locodet.common.errors import UserError, suggest

_T = TypeVar("_T")


class _Loader(yaml.SafeLoader):
    """A safe YAML loader that refuses a repeated key, and reads 1e-6 as a number."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), []
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is set twice", key.start_mark)
            seen.append(key.value)
        return node


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_yaml(path: Path, content: bytes | None = None) -> dict[str, Any]:
    """Parse a file, or the ``content`` that it is about to get."""
    try:
        values = yaml.load(content or path.read_bytes(), _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid YAML in UTF-8: {error}") from error
    if not isinstance(values, dict):
        raise UserError(f"{path} must hold `key: value` lines.")
    return values


def from_mapping(kind: type[_T], values: Mapping[str, Any]) -> _T:
    known = list(vars(kind)["__dataclass_fields__"])
    for key in values:
        if key not in known:
            raise UserError(f"There is no setting {key!r}. {suggest(str(key), known)}")
    return kind(**values)


def convert_fields(settings: Any) -> None:
    """Give each field of a frozen dataclass the type of its default."""
    for field in fields(settings):
        value = _as_type(field.name, getattr(settings, field.name), type(field.default))
        object.__setattr__(settings, field.name, value)


def _as_type(name: str, value: Any, kind: type) -> Any:
    """Convert a value, which from ``--set`` is text, to a string, a boolean or a number from 0."""
    if kind is str:
        return str(value)
    if kind is bool:
        if str(value).lower() not in ("true", "false"):
            raise UserError(f"{name} must be true or false, not {value!r}.")
        return str(value).lower() == "true"
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf or (kind is int and not number.is_integer()):
        wanted = "a whole number" if kind is int else "a number"
        raise UserError(f"{name} must be {wanted} of 0 or more, not {value!r}.")
    return kind(number)


def require_seed(seed: object) -> int:
    if type(seed) is not int or not 0 <= seed < 2**32:
        raise UserError(f"The seed must be from 0 to 2**32 - 1, not {seed!r}.")
    return seed
