"""Filling a dataclass of settings from YAML or ``--set``."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from pretrain._errors import UserError, suggest

_T = TypeVar("_T")


def from_mapping(kind: type[_T], values: Mapping[str, Any]) -> _T:
    known = list(kind.__annotations__)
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
    """Numbers may arrive as text: from ``--set``, and from YAML, which reads 1e-6 as a string."""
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
