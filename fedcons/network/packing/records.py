"""Reading a peer's JSON into dataclasses. Its form is not taken on trust."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, cast, get_args, get_origin, get_type_hints

from fedcons.errors import InputError
from fedcons.network.transport import MALFORMED, T


@contextlib.contextmanager
def if_malformed(error: Exception) -> Iterator[None]:
    """Surround work on a peer's JSON, and raise `error` if that has the wrong form."""
    try:
        yield
    except InputError:
        raise
    except MALFORMED:
        raise error from None


def read_as(kind: type[T], value: object) -> T:
    """Turn a JSON value into a dataclass, by its fields' types, or raise one of `MALFORMED`."""
    return _reader_of(cast(Hashable, kind))(value)


@cache
def _reader_of(kind: Any) -> Callable[[Any], Any]:
    origin, arguments = get_origin(kind), get_args(kind)
    if isinstance(kind, type) and is_dataclass(kind):
        readers = {name: _reader_of(each) for name, each in get_type_hints(kind).items()}
        return lambda value: kind(**{name: read(value[name]) for name, read in readers.items()})
    if origin is Literal:
        return lambda value: arguments[arguments.index(value)]
    if origin is UnionType:  # of one type and None
        read = _reader_of(arguments[0])
        return lambda value: None if value is None else read(value)
    if origin is list:
        read = _reader_of(arguments[0])
        return lambda value: list(map(read, value))
    if origin is Mapping:  # whose keys JSON has made strings
        read = _reader_of(arguments[1])
        return lambda value: {key: read(item) for key, item in value.items()}
    return kind
