"""The user's options for reading a data set, where its files alone are ambiguous."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from locodet.common.errors import UserError, suggest
from locodet.common.json_files import read_json
from locodet.common.settings import from_mapping
from locodet.data.encodings import check_encoding, decode_legacy
from locodet.data.images.decoding import PixelRange
from locodet.data.images.pixel_range import checked_range

_BOX_FORMS = ("corners", "centres", "from-masks", "as-is")
_MASK_FORMS = ("by-row",)

_NEXT_LIST = re.compile(rb'"(?:annotations|images|licenses|info)"\s*:')
_NAME = re.compile(rb'"name"\s*:\s*"([^"]*)"')


@dataclass(frozen=True)
class Reading:
    """docs/data.md explains these. A config has them under ``reading``."""

    encoding: str | None = None
    boxes: str | None = None
    masks: str | None = None
    crowds_as_objects: bool | None = None
    pixel_range: PixelRange | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            check_encoding(self.encoding)
        for name, forms in (("boxes", _BOX_FORMS), ("masks", _MASK_FORMS)):
            if (form := getattr(self, name)) not in (None, *forms):
                raise UserError(f"There are no {name} {form!r}. {suggest(str(form), forms)}")
        if self.crowds_as_objects not in (None, True, False):
            raise UserError(f"crowds_as_objects is true or false, not {self.crowds_as_objects!r}.")
        object.__setattr__(self, "pixel_range", checked_range(self.pixel_range))

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "Reading":
        return from_mapping(cls, options or {})

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any]) -> "Reading":
        """As a run read its data, from its record's ``settings``."""
        own = {
            key.removeprefix("reading."): v
            for key, v in settings.items()
            if key.startswith("reading.")
        }
        return cls.of(own)

    def stated(self) -> dict[str, Any]:
        """The options that are set, as plain data."""
        return json.loads(json.dumps({key: value for key, value in asdict(self).items() if value}))


def read_coco_json(path: Path, encoding: str | None) -> tuple[Any, list[str]]:
    """Parse a COCO file, and return it with a warning if its encoding is a guess.

    If it is not Unicode, its class names decide whether to guess or to ask.
    """
    warnings: list[str] = []

    def decode(data: bytes) -> str:
        categories = _NEXT_LIST.split(data[data.rfind(b'"categories"') :], maxsplit=1)[0]
        names = b" ".join(_NAME.findall(categories))
        return decode_legacy(data, path, encoding, names, warnings.append)

    return read_json(path, decode), warnings
