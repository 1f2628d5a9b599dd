"""The one place where JSON files are decoded and written."""

import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import orjson

from locodet.common.errors import UserError
from locodet.common.files import write_atomically
from locodet.common.limits import read_limited
from locodet.common.processes.memory import no_collection
from locodet.common.progress import say


def read_json(path: Path, decode_other: Callable[[bytes], str] | None = None) -> Any:
    """Parse a file in UTF-8, -16 or -32, with or without a byte-order mark, or in another encoding.

    ``decode_other`` decodes the latter. By default, it is taken for Windows-1252, with a warning.
    """
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    try:
        with no_collection():
            return json.loads(_text(path, decode_other))
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid JSON: {error}.") from error


def _text(path: Path, decode_other: Callable[[bytes], str] | None) -> str:
    data = read_limited(path, "JSON")
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise
        if decode_other:
            return decode_other(data)
        say(
            f"Warning: {path} is not UTF-8 (at byte {error.start}), so it is read as Windows-1252. "
            "If names come out wrong, save it as UTF-8."
        )
        return data.decode("cp1252", errors="replace")


def digest(content: Any) -> str:
    """The SHA-256 of a value as JSON. Stored fingerprints depend on this exact form."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def json_text(content: Any, indent: int | None = None) -> str:
    return json.dumps(content, indent=indent, allow_nan=False) + "\n"


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_atomically(path, json_text(content, indent))


def quick_json(content: Any) -> bytes:
    """Serialise with orjson. On COCO, the standard library is slower than the scoring."""
    try:
        return orjson.dumps(content)
    except orjson.JSONEncodeError:  # a number beyond 64 bits
        return json_text(content).encode()


def write_detections(path: Path, detections: Sequence[object]) -> None:
    write_atomically(path, quick_json(detections))
