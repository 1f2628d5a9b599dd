"""Filling a dataclass of settings from YAML or ``--set``."""

import math
import re
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import yaml

from locodet.common.errors import UserError, suggest
from locodet.common.limits import MOST_YAML_VALUES, read_limited

_T = TypeVar("_T")


class _CheckedComposer(yaml.composer.Composer):
    """Refuses a repeated key, of which PyYAML would keep the last, and aliases that multiply."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    fault = f"{key.value} is set twice"
                    raise yaml.MarkedYAMLError(None, None, fault, key.start_mark)
                seen.add(key.value)
        return node

    def compose_document(self) -> yaml.Node | None:
        document = super().compose_document()
        if document and _count_values(document, {}) > MOST_YAML_VALUES:
            raise yaml.YAMLError(
                f"its aliases expand past the limit of {MOST_YAML_VALUES:,} values"
            )
        return document


def _count_values(node: yaml.Node, counts: dict[int, float]) -> float:
    """With aliases expanded. ``counts`` keeps each node's, so that nothing is walked twice."""
    if id(node) not in counts:
        counts[id(node)] = math.inf  # if it is met again inside itself
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [part for pair in node.value for part in pair]
        counts[id(node)] = 1 + sum(_count_values(child, counts) for child in children)
    return counts[id(node)]


class _TextLoader(_CheckedComposer, yaml.BaseLoader):
    """Reads every value as text, since a class may be called "no"."""


class _Loader(_CheckedComposer, yaml.SafeLoader):
    """Reads 1e-6 as a number, and keeps as text what YAML 1.1 would read in base 60 or 8."""

    def construct_number(self, node: yaml.ScalarNode) -> int | float | str:
        is_octal = re.fullmatch(r"0+[1-7][0-7]+", node.value)  # and not the same in base 10
        if is_octal or ":" in node.value:
            return node.value
        is_whole = node.tag.endswith("int")
        return self.construct_yaml_int(node) if is_whole else self.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def parse_yaml(content: str | bytes, path: Path, as_text: bool = False) -> Any:
    try:
        return yaml.load(content, _TextLoader if as_text else _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid YAML in UTF-8: {error}") from error


def read_yaml(path: Path, content: bytes | None = None) -> dict[str, Any]:
    """Parse a file of settings, or the ``content`` that it is about to get."""
    values = parse_yaml(content or read_limited(path, "YAML"), path)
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
