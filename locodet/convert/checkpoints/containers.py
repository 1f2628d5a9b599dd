"""From the bytes of anyone's checkpoint to a flat table of its tensors and plain values.

``torch.load`` either refuses ordinary training checkpoints or runs the code in them, so its three
file formats are read here. Nothing that a pickle names is imported or called: every class and
function becomes a ``StandIn``, which only records how it was used. Tensors and arrays are rebuilt
afterwards from those records.
"""

import io
import math
import pickle
import re
import struct
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from locodet.backbones.file import FORMAT
from locodet.common.errors import UserError
from locodet.common.tensor_files import DAMAGED, failed_download

_STORAGE_TYPES = {
    "Float": torch.float32,
    "Double": torch.float64,
    "Half": torch.float16,
    "BFloat16": torch.bfloat16,
    "Long": torch.int64,
    "Int": torch.int32,
    "Short": torch.int16,
    "Char": torch.int8,
    "Byte": torch.uint8,
    "Bool": torch.bool,
    "ComplexFloat": torch.complex64,
    "ComplexDouble": torch.complex128,
    "QInt32": torch.int32,
}
_TORCH_MAGIC = 0x1950A86A20F9469CFC6C
_MODULE_PARTS = ("_parameters", "_buffers", "_modules")
# What DDP, torch.compile, FSDP and activation checkpointing add to keys.
_WRAPPERS = ("module", "_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module")


class StandIn(dict):
    """Records how a pickle used a class. As a dictionary, it can be filled item by item."""

    origin = ""  # the dotted name that the pickle asked for
    args: tuple[Any, ...]
    state: Any

    def __new__(cls, *args: Any, **kwargs: Any) -> "StandIn":
        self = super().__new__(cls)
        self.args, self.state = args, None
        return self

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if self.origin == "collections.OrderedDict":  # Python 2 passed the items as an argument
            super().__init__(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *args: Any, **kwargs: Any) -> "StandIn":
        return StandIn()

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def append(self, item: Any) -> None:
        """The items of a list-like or set-like object are dropped."""

    extend = add = append


class Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], names: set[str], resolve: Callable[[Any], Any]) -> None:
        """Adds the names that it meets to ``names``. ``resolve`` is given persistent ids."""
        super().__init__(file, encoding="latin1")  # NumPy's bytes, as Python 2 wrote them
        self._names, self._resolve = names, resolve

    def find_class(self, module: str, name: str) -> type[StandIn]:
        self._names.add(origin := f"{module}.{name}")
        return type("StandIn", (StandIn,), {"origin": origin})

    def persistent_load(self, pid: Any) -> Any:
        return self._resolve(pid)


@dataclass
class Storage:
    """The values behind tensors. In torch's older format they follow the pickle, so come late."""

    dtype: torch.dtype
    values: Tensor | None = None

    @classmethod
    def of_type(cls, kind: type[StandIn]) -> "Storage":
        name = kind.origin.rpartition(".")[2].removesuffix("Storage")
        return cls(_STORAGE_TYPES.get(name, torch.uint8))

    def fill(self, data: bytes) -> None:
        empty = torch.empty(0, dtype=self.dtype)
        self.values = torch.frombuffer(bytearray(data), dtype=self.dtype) if data else empty

    def view(self, offset: int, size: tuple[int, ...], stride: tuple[int, ...]) -> Tensor | None:
        if self.values is None:
            raise ValueError("a tensor's bytes are missing")
        if math.prod(size) > len(self.values):  # an expanded view, which no weight is
            return None
        return self.values.as_strided(size, stride, self.values.storage_offset() + offset)


def as_tensor(item: Any) -> Tensor | None:
    """The dense tensor or numeric array that ``item`` records, if it is one."""
    if not isinstance(item, StandIn):
        return item if isinstance(item, Tensor) else None
    package, name = item.origin.partition(".")[0], item.origin.rpartition(".")[2]
    if package == "torch":
        if name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return item.args[0].view(*item.args[1:4])
        if name in ("_rebuild_parameter", "_rebuild_parameter_with_state"):
            return as_tensor(item.args[0])
        if name == "_rebuild_from_type_v2":  # a tensor with attributes
            return as_tensor(item.args[0](*item.args[2]))
        if name == "_rebuild_device_tensor_from_cpu_tensor":  # saved on a TPU
            return as_tensor(item.args[0])
        if name in ("Parameter", "Variable"):  # before PyTorch 0.4
            return as_tensor((item.state or item.args)[0])
    if package == "numpy" and name == "_reconstruct":
        _, shape, dtype, fortran, data = item.state
        return _array(data, dtype, shape, "F" if fortran else "C")
    if package == "numpy" and name == "_frombuffer":
        return _array(*item.args[:4])
    return None


def _array(data: Any, dtype: StandIn, shape: tuple[int, ...], order: Any) -> Tensor | None:
    code = f"{dtype.state[1]}{dtype.args[0]}"
    if not re.fullmatch(r"[<>|=](f[248]|i[1248]|u1)", code) or order not in ("C", "F"):
        return None
    if isinstance(data, StandIn):  # protocol 2 has no bytes, and calls a function on text
        data = data.args[0] if data.args else b""
    values = np.frombuffer(data.encode("latin1") if isinstance(data, str) else data, code)
    return torch.from_numpy(values.astype(code[1:]).reshape(shape, order=order))


@dataclass
class Contents:
    """All that a checkpoint holds. A key joins the names of nested containers with dots."""

    tensors: dict[str, Tensor] = field(default_factory=dict)
    values: dict[str, str | int | float] = field(default_factory=dict)
    pickled: set[str] = field(default_factory=set)  # the classes and functions that it names

    @property
    def is_backbone_file(self) -> bool:
        return self.values.get("format") == FORMAT

    def has(self, name: str) -> bool:
        """Whether anything is stored at this key or under it."""
        return any(f"{key}.".startswith(f"{name}.") for key in (*self.tensors, *self.values))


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
