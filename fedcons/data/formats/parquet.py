"""Parquet files, with what pandas records in them about categories and the index."""

import contextlib

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from fedcons.data.formats.content import Content
from fedcons.data.formats.frame import TypedColumn, typed_table
from fedcons.data.spelling import tidy
from fedcons.data.table import Table


def recognises(content: Content) -> bool:
    return content.head.startswith(b"PAR1")


def read(content: Content) -> Table:
    """Read the columns that may be used, checking their size before each step that unpacks."""
    import pyarrow.parquet

    with content.open_seekable() as file:
        parquet = pyarrow.parquet.ParquetFile(file)
        schema = parquet.schema_arrow
        metadata = parquet.metadata
        wanted = [
            field
            for field in schema
            if not content.reading.drops(tidy(field.name)) and _is_usable(field)
        ]
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        rows = sum(group.num_rows for group in groups)
        # Runs of equal cells take no room in the file, but do once they are read.
        size = rows * max(8, len(wanted)) + sum(group.total_byte_size for group in groups)
        content.require_within_limit(size)

        # Text stays in its dictionary until its full size is known.
        texts = [field.name for field in wanted if _is_text(field.type)]
        parquet = pyarrow.parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts)
        distinct_names = list(dict.fromkeys(field.name for field in wanted))
        loaded = parquet.read(distinct_names, use_threads=False)
    content.require_within_limit(size + sum(map(_decoded_size, loaded.columns)))

    chunks_by_name = dict(zip(loaded.column_names, loaded.columns, strict=True))
    columns = []
    for field in schema:
        was_read = field.name in chunks_by_name and field in wanted
        cells = chunks_by_name[field.name].combine_chunks() if was_read else None
        columns.append(TypedColumn(field, cells))
    categories, index = _categories_and_index(schema)
    return typed_table(content.source, columns, rows, content.reading, categories, index)


def _is_usable(field: pa.Field) -> bool:
    """Lists and the like are of no use, but pandas keeps an interval as a struct."""
    kind = getattr(field.type, "storage_type", field.type)
    if types.is_struct(kind):
        return kind[0].name == "left"
    return not types.is_nested(kind)


def _is_text(kind: pa.DataType) -> bool:
    return types.is_string(kind) or types.is_large_string(kind) or types.is_binary(kind)


def _decoded_size(column: pa.ChunkedArray) -> int:
    """Return the bytes that a column of text will take once it is out of its dictionary."""
    if not types.is_dictionary(column.type):
        return 0
    size = 0
    for chunk in column.chunks:
        lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
        size += pc.sum(lengths).as_py() or 0
    return size


def _categories_and_index(schema: pa.Schema) -> tuple[list[str], list[str]]:
    """Name the categorical columns, and the columns that were a data frame's index.

    Parquet itself keeps categories of text only. The rest comes from pandas's metadata, which
    another program may have left out or written differently.
    """
    categories = [field.name for field in schema if types.is_dictionary(field.type)]
    index = []
    with contextlib.suppress(ValueError, LookupError, TypeError):
        metadata = schema.pandas_metadata
        categories += [
            column["field_name"]
            for column in metadata["columns"]
            if column["pandas_type"] == "categorical"
        ]
        # An index that only counts the rows is described here, and has no column.
        index = [name for name in metadata["index_columns"] if isinstance(name, str)]
    return categories, index
