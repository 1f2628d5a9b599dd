"""Between dataclasses and the plain dictionaries that files and other processes hold."""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import msgspec

_T = TypeVar("_T")


def as_plain(value: Any) -> Any:
    """Turn each dataclass into a dictionary. A field that defaults to None is left out if None."""
    if is_dataclass(value):
        return {
            field.name: as_plain(getattr(value, field.name))
            for field in fields(value)
            if getattr(value, field.name) is not None or field.default is not None
        }
    if type(value) is dict:
        return {key: as_plain(item) for key, item in value.items()}
    if type(value) is list:
        return [as_plain(item) for item in value]
    return value


def from_plain(kind: type[_T], content: Any) -> _T:
    """Fill a dataclass. Raises ``ValueError``, naming a key that is missing or of a wrong type."""
    try:
        return msgspec.convert(content, kind)
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object missing required field", "it has no")
        raise ValueError(cause.replace("$.", "").replace("`", "'")) from error
