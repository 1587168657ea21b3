"""Data frames, and other columns that carry their Arrow types."""

import contextlib
import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fedcons.data.spelling import quote, tidy
from fedcons.data.table import Reading, Table
from fedcons.notes import Note
from pyarrow import types

from fedcons.data.formats.layout import guess_decimal_mark, name_columns

if TYPE_CHECKING:
    import pandas as pd

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _spelt(values: Sequence[object]) -> pa.Array:
    return pa.array(["" if value is None else str(value) for value in values], pa.large_string())


def _binary(cells: pa.Array) -> pa.Array:
    with contextlib.suppress(pa.ArrowException):
        return cells.cast(pa.large_binary()).cast(pa.large_string()).fill_null("")
    return _spelt([value and f"0x{value.hex()}" for value in cells.to_pylist()])


def _plain(cells: pa.Array, rules: int) -> pa.Array | None:
    """As float64 or text. None for a type that is neither."""
    kind = cells.type
    if types.is_duration(kind):
        counts = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(counts, _PER_SECOND[kind.unit] if rules > 1 else 1.0)
    if types.is_float16(kind):
        return pa.array(cells.to_numpy(zero_copy_only=False).astype(np.float64))
    if types.is_integer(kind) and any(
        abs(end or 0) > 2**53 for end in pc.min_max(cells).as_py().values()
    ):
        return cells.cast(pa.large_string()).fill_null("")  # codes would lose their last digits
    if types.is_decimal(kind):  # a direct cast is off by a digit now and then
        return cells.cast(pa.string()).cast(pa.float64())
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        return cells.cast(pa.float64(), safe=False)
    if "binary" in str(kind) and not types.is_nested(kind):
        return _binary(cells)
    if types.is_timestamp(kind):  # a time zone would need a database of them
        cells = cells.cast(pa.timestamp(kind.unit))
    with contextlib.suppress(pa.ArrowException):
        return None if types.is_nested(kind) else cells.cast(pa.large_string()).fill_null("")
    return None


def _unwrap(cells: pa.Array, field: pa.Field) -> tuple[pa.Array, str, bytes]:
    """The values beneath any encoding, with the name and settings of their extension type."""
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    settings = metadata.get(b"ARROW:extension:metadata", b"")
    while True:
        if isinstance(cells, pa.ExtensionArray):
            serialize = getattr(cells.type, "__arrow_ext_serialize__", bytes)
            name, settings, cells = cells.type.extension_name, serialize(), cells.storage
        elif types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        elif types.is_run_end_encoded(cells.type):
            cells = pc.run_end_decode(cells)
        else:
            return cells, name, settings


def _convert(cells: pa.Array, field: pa.Field, rules: int) -> tuple[pa.Array | None, bool]:
    """The cells as a table holds them, and whether they are dates or times."""
    cells, extension, settings = _unwrap(cells, field)
    if extension == "pandas.period" and rules > 1:
        import pandas as pd

        step, ordinals = json.loads(settings)["freq"], cells.to_pylist()
        return _spelt(
            [None if n is None else pd.Period(ordinal=n, freq=step) for n in ordinals]
        ), True
    if extension == "pandas.interval":
        return _spelt([v and f"{v['left']:g} to {v['right']:g}" for v in cells.to_pylist()]), False
    if extension == "arrow.bool8":
        cells = cells.cast(pa.bool_())
    dated = types.is_timestamp(cells.type) or types.is_date(cells.type) or types.is_time(cells.type)
    return _plain(cells, rules), dated


def typed_table(
    source: str,
    columns: Sequence[tuple[pa.Field, pa.Array | None]],
    rows: int,
    reading: Reading,
    categories: Collection[str] = (),
    index: Collection[str] = (),
) -> Table:
    """A column of None was not read. `categories` and `index` are names that pandas calls so."""
    converted = [(None, False) if c is None else _convert(c, f, reading.rules) for f, c in columns]
    empty = pa.nulls(rows, pa.float64())
    cells = [empty if plain is None else plain for plain, _ in converted]
    names = [field.name for field, _ in columns]
    table = name_columns(source, names, cells, np.arange(1, rows + 1), reading)
    table.unit, table.index = "row", set(map(tidy, index)) & set(table.columns)
    dropped = table.present(reading.drop)
    for (field, _), (plain, dated) in zip(columns, converted, strict=True):
        if (name := tidy(field.name)) not in table.columns or name in dropped:
            continue
        if plain is None:
            table.faults[name] = (
                f"it holds {str(field.type)[:80]}, not numbers or text; list it in data.drop"
            )
        elif dated:
            table.dates.add(name)
        elif types.is_duration(field.type) and reading.rules > 1:
            table.notes.append(
                Note(f"{source}: read the durations in {quote(name)} as seconds", name)
            )
        if field.name in categories:
            table.categories.add(name)
    for name in sorted(table.index - dropped - table.present(reading.names)):
        advice = "list it in data.numeric or data.categorical to use it"
        table.notes.append(Note(f"{source}: left out the index {quote(name)}; {advice}", name))
    guess_decimal_mark(table, table.columns)
    return table


def read_frame(frame: "pd.DataFrame", source: str, reading: Reading) -> Table:
    columns, categories = [], []
    for name, values in frame.items():
        try:
            cells = pa.array(values, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):  # numbers and text together
            cells = _spelt(values.astype(object).where(values.notna(), None).tolist())
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        columns.append((pa.field(str(name), cells.type), cells))
        categories += [str(name)] * types.is_dictionary(cells.type)
    return typed_table(source, columns, len(frame), reading, categories)
