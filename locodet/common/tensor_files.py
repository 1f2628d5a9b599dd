"""Files of tensors. Reading one never runs code from it."""

import codecs
import io
import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from locodet.common.errors import UserError

DAMAGED = "it is truncated, damaged or not a PyTorch checkpoint."


def to_bytes(content: Mapping[str, Any]) -> bytes:
    """Serialise as ``torch.save`` does, but in memory: its own writer would hide a full disk."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()


def load_tensors(path: Path, stored: bytes | None = None) -> dict[str, Any]:
    """The dictionary that ``torch.save`` wrote to ``path``, on the CPU.

    ``stored`` is the file's bytes, if the caller has them.
    """
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    file = path.open("rb") if stored is None else io.BytesIO(stored)
    try:
        with file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # advice on pickle protocols and on unsafe loading
            content = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file can raise nearly any type
        raise UserError(f"Cannot read {path}: {failed_download(path) or _cause(error)}") from error
    if not isinstance(content, dict):
        raise UserError(f"{path} holds a {type(content).__name__}, not a dictionary of weights.")
    return content


def failed_download(path: Path) -> str | None:
    """Say what the file is if it only stands in for one that never arrived."""
    with path.open("rb") as file:
        start = file.read(512).removeprefix(codecs.BOM_UTF8).lstrip()
    if not start:
        return "the file is empty."
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer. Fetch the weights with `git lfs pull`."
    if start.startswith(b"<"):
        return "it is a web page, not a checkpoint. Download the file again."
    return None


def _cause(error: Exception) -> str:
    pickled = re.search(r"GLOBAL (\S+)", str(error))
    if isinstance(error, pickle.UnpicklingError) and pickled:
        return (
            f"it holds a pickled {pickled[1]}, and loading that could run code. "
            "Save the model's state_dict() alone."
        )
    return DAMAGED
