"""Writing a state dict as bytes, and reading one from a peer without unpickling anything."""

import hashlib
import json
import math
import struct
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.membership.view_network import Payload
from fedcons.network.transport import MALFORMED
from fedcons.optim.replica.pieces import pieces

#: A payload is the length of a JSON text, that text, and the bytes of the tensors that it names.
_LENGTH = struct.Struct("<Q")
_MAPPINGS = {"Counter": Counter, "OrderedDict": OrderedDict, "dict": dict}
_COLLECTIONS = {"list": list, "tuple": tuple, "set": set}


def pack(value: object) -> Payload:
    """Write tensors, arrays, numbers, text, and containers of those. It refuses anything else.

    A tensor is read only when its bytes are asked for, a piece at a time.
    """
    blocks: list[torch.Tensor | bytes] = []
    text = json.dumps(_describe(value, blocks)).encode()
    blocks.insert(0, _LENGTH.pack(len(text)) + text)
    return Payload(sum(map(_size, blocks)), chain.from_iterable(map(_parts, blocks)))


def _size(block: torch.Tensor | bytes) -> int:
    return len(block) if isinstance(block, bytes) else block.numel() * block.element_size()


def _parts(block: torch.Tensor | bytes) -> Iterator[memoryview]:
    if not _size(block):
        return
    if isinstance(block, bytes):
        yield memoryview(block)
    else:
        for piece in pieces(block.detach().to_dense()):
            yield piece.cpu().contiguous().view(-1).view(torch.uint8).numpy().data


def can_pack(value: object) -> bool:
    try:
        _describe(value, [])
    except InputError:
        return False
    return True


def copied(value: object) -> Any:
    return unpack(pack(value).parts)


def hash_of(value: object) -> str:
    hashed = hashlib.sha256()
    for part in pack(value).parts:
        hashed.update(part)
    return hashed.hexdigest()


def has_arrays(value: object) -> bool:
    """Say whether it holds a tensor or an array of more than one value."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return math.prod(value.shape) > 1
    if isinstance(value, dict):
        value = list(value.values())
    return isinstance(value, list | tuple | set) and any(map(has_arrays, value))


def _describe(value: object, blocks: list[torch.Tensor | bytes]) -> object:
    """Return a JSON value, in which a list is the name of a type and then what it is made of."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        blocks.append(value.tobytes())
        is_scalar = isinstance(value, np.generic)
        return ["array", value.dtype.str, None if is_scalar else value.shape, value.nbytes]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Tensor):
        blocks.append(value)
        dtype, is_sparse = str(value.dtype).removeprefix("torch."), value.is_sparse
        return ["tensor", dtype, value.shape, _size(value), is_sparse]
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


def unpack(parts: Iterable[bytes | memoryview]) -> Any:
    """Read a payload, whose form is not taken on trust."""
    try:
        return _Reader(map(memoryview, parts)).read()
    except (*MALFORMED, RuntimeError):  # torch raises RuntimeError for a bad tensor
        raise InputError("another agent sent a state that is not of the expected form") from None


class _Reader:
    """Builds the values that a payload's text describes, and uses up its bytes in order."""

    def __init__(self, parts: Iterator[memoryview]) -> None:
        self._parts = parts
        self._unread = memoryview(b"")

    def read(self) -> Any:
        (length,) = _LENGTH.unpack(self._take(_LENGTH.size))
        return self._build(json.loads(self._take(length)))

    def _build(self, described: Any) -> Any:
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
        items = [self._build(part) for part in parts]
        return _MAPPINGS[kind](dict(items)) if kind in _MAPPINGS else _COLLECTIONS[kind](items)

    def _tensor(self, name: str, shape: list[int], size: int, is_sparse: bool) -> torch.Tensor:
        dtype, data = vars(torch)[name], self._take(size)
        flat = torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)
        return flat.view(shape).to_sparse() if is_sparse else flat.view(shape)

    def _take(self, size: int) -> bytearray:
        """It grows as the bytes come, so that a wrong size cannot claim any memory."""
        taken = bytearray()
        while (lacking := size - len(taken)) > 0:
            unread = self._unread or next(self._parts, memoryview(b""))
            if not unread:
                raise ValueError("the payload is cut short")
            taken += unread[:lacking]
            self._unread = unread[lacking:]
        return taken
