"""Parquet."""

import contextlib

import pyarrow as pa
import pyarrow.compute as pc
from fedcons.data.spelling import tidy
from fedcons.data.table import Table
from pyarrow import types

from fedcons.data.formats.content import Content
from fedcons.data.formats.frame import typed_table


def recognises(content: Content) -> bool:
    return content.head.startswith(b"PAR1")


def _pandas_roles(schema: pa.Schema) -> tuple[list[str], list[str]]:
    """The categorical columns and the index. Parquet itself keeps categories of text only."""
    categories = [field.name for field in schema if types.is_dictionary(field.type)]
    with contextlib.suppress(ValueError, LookupError, TypeError):
        said = schema.pandas_metadata
        categories += [
            c["field_name"] for c in said["columns"] if c["pandas_type"] == "categorical"
        ]
        return categories, [name for name in said["index_columns"] if isinstance(name, str)]
    return categories, []


def _decoded_size(column: pa.ChunkedArray) -> int:
    if not types.is_dictionary(column.type):
        return 0
    lengths = (pc.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(pc.sum(part).as_py() or 0 for part in lengths)


def _is_unread(field: pa.Field) -> bool:
    """Lists and the like are of no use, but pandas keeps an interval as a struct."""
    kind = getattr(field.type, "storage_type", field.type)
    return types.is_nested(kind) and not (types.is_struct(kind) and kind[0].name == "left")


def read(content: Content) -> Table:
    import pyarrow.parquet

    with content.open_seekable() as file:
        opened = pyarrow.parquet.ParquetFile(file)
        schema, about = opened.schema_arrow, opened.metadata
        wanted = [f for f in schema if not (content.reading.drops(tidy(f.name)) or _is_unread(f))]
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        rows = sum(group.num_rows for group in groups)
        size = rows * max(8, len(wanted)) + sum(group.total_byte_size for group in groups)
        content.require_within_limit(size)
        # Text stays in its dictionary until its full size is known.
        texts = [
            f.name
            for f in wanted
            if types.is_string(f.type) or types.is_large_string(f.type) or types.is_binary(f.type)
        ]
        opened = pyarrow.parquet.ParquetFile(file, metadata=about, read_dictionary=texts)
        table = opened.read(list(dict.fromkeys(f.name for f in wanted)), use_threads=False)
    content.require_within_limit(size + sum(map(_decoded_size, table.columns)))
    found = dict(zip(table.column_names, table.columns, strict=True))
    columns = [
        (
            field,
            found[field.name].combine_chunks() if field.name in found and field in wanted else None,
        )
        for field in schema
    ]
    return typed_table(content.source, columns, rows, content.reading, *_pandas_roles(schema))
