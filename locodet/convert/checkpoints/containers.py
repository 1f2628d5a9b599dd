"""From the bytes of anyone's checkpoint to a flat table of its tensors and plain values.

``torch.load`` either refuses ordinary training checkpoints or runs the code in them, so its three
file formats are read here.
"""

import io
import struct
import tarfile
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import safetensors.torch
from torch import Tensor

from locodet.backbones.file import FORMAT
from locodet.common.errors import UserError
from locodet.common.tensor_files import DAMAGED, failed_download
from locodet.convert.checkpoints.pickles import StandIn, Storage, Unpickler, as_tensor

_TORCH_MAGIC = 0x1950A86A20F9469CFC6C
_MODULE_PARTS = ("_parameters", "_buffers", "_modules")
# What DDP, torch.compile, FSDP and activation checkpointing add to keys.
_WRAPPERS = ("module", "_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


@dataclass
class Contents:
    """All that a checkpoint holds. A key joins the names of nested containers with dots."""

    tensors: dict[str, Tensor] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)  # numbers and text
    pickled: set[str] = field(default_factory=set)  # the classes and functions that it names

    @property
    def is_backbone_file(self) -> bool:
        return self.values.get("format") == FORMAT


def plain_key(key: str) -> str:
    return ".".join(part for part in key.split(".") if part and part not in _WRAPPERS)


def read_contents(path: Path, stored: bytes | None = None) -> Contents:
    """Read a checkpoint of any format. ``stored`` is the file's bytes, if the caller has them."""
    if not path.is_file():
        raise UserError(f"{path} is not a file.")
    contents = Contents()
    with path.open("rb") if stored is None else io.BytesIO(stored) as file:
        try:
            _collect(_load(file, contents.pickled), "", contents, set())
        except UserError as error:
            raise UserError(f"Cannot read {path}: {error}") from error
        except Exception as error:  # a damaged file can raise nearly any type
            raise UserError(f"Cannot read {path}: {failed_download(path) or DAMAGED}") from error
    return contents


def _load(file: IO[bytes], names: set[str]) -> Any:
    start = file.read(512)
    file.seek(0)
    if start[8:9] == b"{" and start[5:8] == bytes(3):
        return safetensors.torch.load(file.read())
    if start.startswith(b"PK\x03\x04"):
        return _from_zip(file, names)
    if start[257:262] == b"ustar":
        return _from_tar(file, names)
    if start.startswith(b"\x1f\x8b"):
        raise UserError("it is compressed with gzip. Unpack it first.")
    return _from_pickles(file, names)


def _from_zip(file: IO[bytes], names: set[str]) -> Any:
    """Read torch's format since 1.6. Unlike torch, zipfile checks each record's checksum."""
    with zipfile.ZipFile(file) as archive:
        records = {info.filename.partition("/")[2]: info for info in archive.infolist()}
        if "constants.pkl" in records:
            raise UserError("it is a TorchScript program. Save the model's state_dict() instead.")
        if "data.pkl" not in records:
            raise UserError("it is a zip archive, but not one that torch.save wrote. Unpack it.")
        for info in records.values():
            if info.CRC == 0:  # torch can be told to skip them
                del info.CRC
        if "byteorder" in records and archive.read(records["byteorder"]) != b"little":
            raise UserError("it was saved on a big-endian machine. Load and save it with torch.")
        storages: dict[str, Storage] = {}

        def resolve(pid: Any) -> Storage:
            _, kind, key, *_ = pid
            if key not in storages:
                storages[key] = Storage.of_type(kind)
                storages[key].fill(archive.read(records[f"data/{key}"]))
            return storages[key]

        return Unpickler(io.BytesIO(archive.read(records["data.pkl"])), names, resolve).load()


def _from_pickles(file: IO[bytes], names: set[str]) -> Any:
    """One plain pickle, or torch's format before 1.6: five pickles and then the storages."""
    storages: dict[str, Storage] = {}

    def resolve(pid: Any) -> Any:
        if pid[0] == "module":  # a class, with its source
            return pid[1]
        _, kind, key, _, _, view = pid
        if view is not None:
            raise UserError("it holds views of storages. Load and save it with torch.")
        return storages.setdefault(key, Storage.of_type(kind))

    def next_pickle() -> Any:
        return Unpickler(file, names, resolve).load()

    if (first := next_pickle()) != _TORCH_MAGIC:
        return first
    _, _, content, keys = (next_pickle() for _ in range(4))
    for key in keys:
        _read_storage(file, storages[key])
    return content


def _from_tar(file: IO[bytes], names: set[str]) -> Any:
    """torch's first format, in which torchvision's original ResNets were published."""
    with tarfile.open(fileobj=file, mode="r:") as archive:
        members = {m.name: archive.extractfile(m) for m in archive if m.isfile()}
        parts = {name: io.BytesIO(member.read()) for name, member in members.items() if member}
    if not {"storages", "tensors", "pickle"} <= parts.keys():
        raise UserError("it is a tar archive, but not a whole checkpoint. Unpack it.")
    found: dict[int, Any] = {}

    def next_pickle(part: str) -> Any:
        return Unpickler(
            parts[part], names, lambda pid: pid[0] if isinstance(pid, tuple) else found[int(pid)]
        ).load()

    for _ in range(next_pickle("storages")):
        key, _, kind = next_pickle("storages")
        found[key] = Storage.of_type(kind)
        _read_storage(parts["storages"], found[key])
    for key, root, offset, count in next_pickle("storages"):
        found[key] = Storage(found[root].dtype, found[root].values[offset : offset + count])
    for _ in range(next_pickle("tensors")):
        key, storage, _ = next_pickle("tensors")
        [rank] = struct.unpack("<i4x", parts["tensors"].read(8))
        numbers = struct.unpack(f"<{2 * rank + 1}q", parts["tensors"].read(8 * (2 * rank + 1)))
        found[key] = found[storage].view(numbers[-1], numbers[:rank], numbers[rank:-1])
    return next_pickle("pickle")


def _read_storage(file: IO[bytes], storage: Storage) -> None:
    size = struct.unpack("<q", file.read(8))[0] * storage.dtype.itemsize
    if len(data := file.read(size)) != size:
        raise EOFError
    storage.fill(data)


def _collect(item: Any, key: str, contents: Contents, seen: set[int]) -> None:
    if (tensor := as_tensor(item)) is not None:
        earlier = contents.tensors.setdefault(plain_key(key), tensor)
        if earlier is not tensor and not earlier.equal(tensor):
            raise UserError(f"two different tensors are both named {plain_key(key)!r}.")
    elif isinstance(item, str | int | float):
        contents.values[plain_key(key)] = item
    elif isinstance(item, dict | list | tuple) and id(item) not in seen:
        seen.add(id(item))  # a pickle may hold itself
        children = list(item.items() if isinstance(item, dict) else enumerate(item))
        if isinstance(item, StandIn) and isinstance(item.state, dict):  # torch.save(model)
            children += [
                pair for part in _MODULE_PARTS for pair in item.state.get(part, {}).items()
            ]
        for name, child in children:
            _collect(child, f"{key}.{name}", contents, seen)
