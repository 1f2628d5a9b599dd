"""Reading pickles without importing or calling anything that they name.

Every class and function becomes a ``StandIn``, which only records how it was used. Tensors and
arrays are rebuilt afterwards from those records, by the code below.
"""

import math
import pickle
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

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
