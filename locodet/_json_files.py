"""The one place where JSON files are decoded and written."""

import json
from pathlib import Path
from typing import Any

from pretrain import UserError
from pretrain._files import write_atomically


def read_json(path: Path) -> Any:
    """Accepts UTF-8, UTF-16 and UTF-32, with or without a byte-order mark."""
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    try:
        return json.loads(path.read_bytes())
    except UnicodeDecodeError as error:
        raise UserError(
            f"{path} is not Unicode text (at byte {error.start}). Save it as UTF-8."
        ) from error
    except json.JSONDecodeError as error:
        raise UserError(f"{path} is not valid JSON: {error}.") from error


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_atomically(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")
