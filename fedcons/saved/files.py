"""Writing files so that none is ever left half written."""

import contextlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path

from fedcons.errors import InputError


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` inside into an `InputError` that names `path` and says what to do."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}; free some space, or set out to "
            "another folder"
        ) from None


def write_whole(path: Path, data: bytes | memoryview) -> None:
    """Write `data` so that, whatever happens, `path` holds its old bytes or all the new ones."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def _finite(value: object) -> object:
    """Return a copy of `value` with None for every number in it that is not finite."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_json(path: Path, value: object) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    text = json.dumps(_finite(value), indent=1, ensure_ascii=False)
    write_whole(path, (text + "\n").encode(errors="backslashreplace"))
