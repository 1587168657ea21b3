"""Data frames, and other columns that carry their Arrow types.

A `Table` holds only float64 and text, so each of Arrow's many types becomes one of those here. What
the type said besides, such as that a column holds dates, is recorded on the table.
"""

import contextlib
import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from fedcons.data.formats.layout import guess_decimal_mark, name_columns
from fedcons.data.spelling import quote, tidy
from fedcons.data.table import Reading, Table
from fedcons.notes import Note

if TYPE_CHECKING:
    import pandas as pd

_UNITS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
#: float64 holds every whole number up to this one exactly.
_LARGEST_EXACT_INTEGER = 2**53


class TypedColumn(NamedTuple):
    """A column's name and Arrow type, with its cells unless they were left unread."""

    field: pa.Field
    cells: pa.Array | None


class _Converted(NamedTuple):
    """A column's cells as float64 or text, or None if they were not read or can be neither."""

    cells: pa.Array | None
    holds_dates: bool = False


class _Extension(NamedTuple):
    """An Arrow extension type, with its settings as JSON. An ordinary type has an empty name."""

    name: str
    settings: bytes


def read_frame(frame: "pd.DataFrame", source: str, reading: Reading) -> Table:
    """Make a table of a pandas frame's columns. `source` names the frame in messages."""
    columns = []
    for name, values in frame.items():
        cells = _series_to_arrow(values)
        columns.append(TypedColumn(pa.field(str(name), cells.type), cells))
    categories = [field.name for field, _ in columns if types.is_dictionary(field.type)]
    return typed_table(source, columns, len(frame), reading, categories)


def _series_to_arrow(values: "pd.Series") -> pa.Array:
    try:
        cells = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # numbers and text together
        cells = _as_text(values.astype(object).where(values.notna(), None).tolist())
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def typed_table(
    source: str,
    columns: Sequence[TypedColumn],
    rows: int,
    reading: Reading,
    categories: Collection[str] = (),
    index: Collection[str] = (),
) -> Table:
    """Make a table of typed columns. `categories` and `index` name those that pandas calls so.

    A column that cannot be converted keeps its position, and is refused only if it is used.
    """
    converted = [_convert(column, reading.rules) for column in columns]
    placeholder = pa.nulls(rows, pa.float64())
    cells = [placeholder if column.cells is None else column.cells for column in converted]
    names = [column.field.name for column in columns]
    table = name_columns(source, names, cells, np.arange(1, rows + 1), reading)
    table.unit = "row"
    table.index = set(map(tidy, index)) & set(table.columns)

    dropped = table.present(reading.drop)
    for typed, column in zip(columns, converted, strict=True):
        field = typed.field
        name = tidy(field.name)
        if name not in table.columns or name in dropped:
            continue
        if column.cells is None:
            table.faults[name] = (
                f"it holds {str(field.type)[:80]}, not numbers or text; list it in data.drop"
            )
        elif column.holds_dates:
            table.dates.add(name)
        elif types.is_duration(field.type) and reading.rules > 1:
            table.notes.append(
                Note(f"{source}: read the durations in {quote(name)} as seconds", name)
            )
        if field.name in categories:
            table.categories.add(name)
        order = _order_of(typed, reading.rules)
        if order:
            table.orders[name] = order

    for name in sorted(table.index - dropped - table.present(reading.names)):
        advice = "list it in data.numeric or data.categorical to use it"
        table.notes.append(Note(f"{source}: left out the index {quote(name)}; {advice}", name))
    guess_decimal_mark(table, table.columns)
    return table


def _convert(column: TypedColumn, rules: int) -> _Converted:
    """Convert a column as a table holds it, by that version of the reading `rules`."""
    if column.cells is None:
        return _Converted(None)
    cells, extension = _unwrap(column.cells, column.field)
    if extension.name == "pandas.period" and rules > 1:
        return _Converted(_periods_as_text(cells, extension.settings), holds_dates=True)
    if extension.name == "pandas.interval":
        return _Converted(_intervals_as_text(cells))
    if extension.name == "arrow.bool8":
        cells = cells.cast(pa.bool_())
    kind = cells.type
    holds_dates = types.is_timestamp(kind) or types.is_date(kind) or types.is_time(kind)
    return _Converted(_as_numbers_or_text(cells, rules), holds_dates)


def _order_of(column: TypedColumn, rules: int) -> list[str]:
    """Return the levels of an ordered category, spelt as its cells are. Any other has none."""
    cells = column.cells
    if rules <= 2 or cells is None or not types.is_dictionary(cells.type) or not cells.type.ordered:
        return []
    levels = _convert(TypedColumn(column.field, cells.dictionary), rules).cells
    return [] if levels is None else [tidy(level) for level in levels.to_pylist()]


def _unwrap(cells: pa.Array, field: pa.Field) -> tuple[pa.Array, _Extension]:
    """Return the values beneath any encoding, and the extension type that gives them meaning."""
    # An extension type that pyarrow does not know is only mentioned in the field's metadata.
    metadata = field.metadata or {}
    extension = _Extension(
        name=metadata.get(b"ARROW:extension:name", b"").decode(),
        settings=metadata.get(b"ARROW:extension:metadata", b""),
    )
    while True:
        if isinstance(cells, pa.ExtensionArray):
            settings = b""
            if hasattr(cells.type, "__arrow_ext_serialize__"):
                settings = cells.type.__arrow_ext_serialize__()
            extension = _Extension(cells.type.extension_name, settings)
            cells = cells.storage
        elif types.is_dictionary(cells.type):
            cells = cells.dictionary_decode()
        elif types.is_run_end_encoded(cells.type):
            cells = pc.run_end_decode(cells)
        else:
            return cells, extension


def _as_numbers_or_text(cells: pa.Array, rules: int) -> pa.Array | None:
    """Convert cells of an ordinary type to float64 or text, or return None if it is neither."""
    kind = cells.type
    if types.is_nested(kind):
        return None
    if types.is_duration(kind):
        counts = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
        # The first version of the rules left durations in the file's own unit.
        return pc.divide(counts, _UNITS_PER_SECOND[kind.unit] if rules > 1 else 1.0)
    if types.is_float32(kind) and rules > 2:  # the shortest decimal is the one that was typed
        return cells.cast(pa.large_string()).cast(pa.float64())
    if types.is_float16(kind) and rules > 2:
        return pa.array(cells.to_numpy(zero_copy_only=False).astype(str).astype(np.float64))
    if types.is_float16(kind):
        return pa.array(cells.to_numpy(zero_copy_only=False).astype(np.float64))
    if types.is_integer(kind) and _has_inexact_integer(cells):
        return cells.cast(pa.large_string()).fill_null("")  # codes would lose their last digits
    if types.is_decimal(kind):  # a direct cast is off by a digit now and then
        return cells.cast(pa.string()).cast(pa.float64())
    if types.is_integer(kind) or types.is_floating(kind) or types.is_null(kind):
        return cells.cast(pa.float64(), safe=False)
    if "binary" in str(kind):  # of fixed or any size, large, or a view
        return _bytes_as_text(cells)
    if types.is_timestamp(kind):  # a time zone would need a database of them
        cells = cells.cast(pa.timestamp(kind.unit))
    try:
        return cells.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:
        return None


def _has_inexact_integer(cells: pa.Array) -> bool:
    extremes = pc.min_max(cells).as_py().values()
    return any(value is not None and abs(value) > _LARGEST_EXACT_INTEGER for value in extremes)


def _as_text(values: Sequence[object]) -> pa.Array:
    return pa.array(["" if value is None else str(value) for value in values], pa.large_string())


def _bytes_as_text(cells: pa.Array) -> pa.Array:
    """Decode bytes as UTF-8 if all of them are, and otherwise spell them in hexadecimal."""
    with contextlib.suppress(pa.ArrowException):
        return cells.cast(pa.large_binary()).cast(pa.large_string()).fill_null("")
    return _as_text([f"0x{value.hex()}" if value else value for value in cells.to_pylist()])


def _periods_as_text(ordinals: pa.Array, settings: bytes) -> pa.Array:
    import pandas as pd

    frequency = json.loads(settings)["freq"]
    periods = [
        None if ordinal is None else pd.Period(ordinal=ordinal, freq=frequency)
        for ordinal in ordinals.to_pylist()
    ]
    return _as_text(periods)


def _intervals_as_text(intervals: pa.Array) -> pa.Array:
    ranges = [
        None if ends is None else f"{ends['left']:g} to {ends['right']:g}"
        for ends in intervals.to_pylist()
    ]
    return _as_text(ranges)
