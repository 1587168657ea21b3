"""Writing a state dict as bytes, and reading one from a peer without unpickling anything."""

import json
import math
import struct
from collections import Counter, OrderedDict
from typing import Any

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.transport import MALFORMED

#: A parcel is the length of a JSON text, that text, and the bytes of the tensors that it names.
_LENGTH = struct.Struct("<Q")
_MAPPINGS = {"Counter": Counter, "OrderedDict": OrderedDict, "dict": dict}
_COLLECTIONS = {"list": list, "tuple": tuple, "set": set}


def pack(value: object) -> bytes:
    """Write tensors, arrays, numbers, text, and containers of those. It refuses anything else."""
    blocks: list[memoryview] = []
    text = json.dumps(_describe(value, blocks)).encode()
    return b"".join([_LENGTH.pack(len(text)), text, *blocks])


def can_pack(value: object) -> bool:
    try:
        _describe(value, [])
    except InputError:
        return False
    return True


def has_arrays(value: object) -> bool:
    """Say whether it holds a tensor or an array of more than one value."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return math.prod(value.shape) > 1
    if isinstance(value, dict):
        value = list(value.values())
    return isinstance(value, list | tuple | set) and any(map(has_arrays, value))


def _describe(value: object, blocks: list[memoryview]) -> object:
    """Return a JSON value, in which a list is the name of a type and then what it is made of."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        blocks.append(memoryview(value.tobytes()))
        is_scalar = isinstance(value, np.generic)
        return ["array", value.dtype.str, None if is_scalar else value.shape, value.nbytes]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor):
        flat = value.detach().to_dense().cpu().contiguous().view(-1)
        blocks.append(flat.view(torch.uint8).numpy().data if len(flat) else memoryview(b""))
        dtype, is_sparse = str(value.dtype).removeprefix("torch."), value.is_sparse
        return ["tensor", dtype, value.shape, len(blocks[-1]), is_sparse]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    for name, mapping in _MAPPINGS.items():
        if isinstance(value, mapping):
            return [name, *(_describe(item, blocks) for item in value.items())]
    for name, collection in _COLLECTIONS.items():
        if isinstance(value, collection):
            return [name, *(_describe(item, blocks) for item in value)]
    raise InputError(
        f"a {type(value).__name__} cannot be sent to another agent; a state may hold only tensors, "
        "arrays, numbers, text, and lists and dicts of those"
    )


def unpack(parcel: bytes) -> Any:
    """Read a parcel, whose form is not taken on trust."""
    try:
        (length,) = _LENGTH.unpack_from(parcel)
        end = _LENGTH.size + length
        return _Reader(memoryview(parcel)[end:]).build(json.loads(parcel[_LENGTH.size : end]))
    except (*MALFORMED, RuntimeError):  # torch raises RuntimeError for a bad tensor
        raise InputError("another agent sent a state that is not of the expected form") from None


class _Reader:
    """Builds the values that a parcel's text describes, and uses up its bytes in order."""

    def __init__(self, data: memoryview) -> None:
        self._data = data

    def build(self, described: Any) -> Any:
        if not isinstance(described, list):
            return described
        kind, *parts = described
        if kind == "tensor":
            return self._tensor(*parts)
        if kind == "array":
            dtype, shape, size = parts
            array = np.frombuffer(self._take(size), np.dtype(dtype))
            return array[0] if shape is None else array.reshape(shape)
        if kind == "bytes":
            return bytes.fromhex(*parts)
        items = [self.build(part) for part in parts]
        return _MAPPINGS[kind](dict(items)) if kind in _MAPPINGS else _COLLECTIONS[kind](items)

    def _tensor(self, name: str, shape: list[int], size: int, is_sparse: bool) -> torch.Tensor:
        dtype, data = vars(torch)[name], self._take(size)
        flat = torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)
        return flat.view(shape).to_sparse() if is_sparse else flat.view(shape)

    def _take(self, size: int) -> bytearray:
        taken, self._data = self._data[:size], self._data[size:]
        return bytearray(taken)
