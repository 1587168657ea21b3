"""Stata, SPSS and SAS files, with their value labels and missing codes.

pyreadstat reads them, in a process of its own, since ReadStat crashes on some damaged files.
"""

import contextlib
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedcons.data.formats.codebook import Codebook
from fedcons.data.formats.content import Content
from fedcons.data.formats.frame import read_frame
from fedcons.data.notation import to_numpy
from fedcons.data.spelling import tidy
from fedcons.data.table import Reading, Table
from fedcons.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

#: A pattern for the first bytes of each kind of file, and pyreadstat's function for that kind.
_READERS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "read_dta",
    rb"\$FL[23]": "read_sav",
    rb"\x00{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*": "read_xport",
}
_SAS_READERS = ("read_sas7bdat", "read_xport")

#: The label of each code in a column, such as {1: "female", 2: "male"}.
_Labels = dict[object, str]


class _Loaded(NamedTuple):
    """What the reading process hands back."""

    #: The bytes that the file's cells take, at eight each.
    size: int
    #: None if that size is over the limit.
    frame: "pd.DataFrame | None"
    labels_by_column: dict[str, _Labels]


def recognises(content: Content) -> bool:
    return any(re.match(signature, content.head) for signature in _READERS)


def read(content: Content) -> Table:
    if find_spec("pyreadstat") is None:
        raise InputError(
            f"{content.source} is a Stata, SPSS or SAS file; install 'fedcons[stats]' to read it"
        )
    loaded = _load_in_subprocess(content)
    content.require_within_limit(loaded.size)

    reading = content.reading
    table = read_frame(loaded.frame, content.source, reading)
    keep_codes = table.present([*reading.numeric, *reading.drop]) | table.dates
    categorical = table.present(reading.may_be_levels)
    for name_in_file, labels in loaded.labels_by_column.items():
        name = tidy(name_in_file)
        if name not in table.columns or name in table.dates:
            continue
        if reading.rules > 2:
            _attach_labels(table, name, labels, keeps_codes=name in keep_codes)
        elif name not in keep_codes:
            _replace_codes_by_labels(table, name, labels, is_categorical=name in categorical)
    return table


def _load_in_subprocess(content: Content) -> _Loaded:
    """Run `_load_to_stdout` in a new interpreter, which finds the same packages as this one."""
    reader = next(name for signature, name in _READERS.items() if re.match(signature, content.head))
    program = (
        f"import sys; sys.path[:] = {list(map(str, sys.path))!r}\n"
        f"from {__name__} import _load_to_stdout; _load_to_stdout(*sys.argv[1:])"
    )
    with _path_to_unpacked(content) as path:
        limit, rules = content.unpacking_limit(), content.reading.rules
        arguments = [reader, path, content.source, str(limit), str(rules)]
        process = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True)
    if process.returncode != 0:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(last_line or "it crashes the reader")
    return pickle.loads(process.stdout)  # from that process, and not from the file


@contextlib.contextmanager
def _path_to_unpacked(content: Content) -> Iterator[str]:
    """Give a path that pyreadstat can open: the file's own, or that of a temporary copy."""
    if content.is_ordinary_file:
        yield content.source
        return
    with tempfile.NamedTemporaryFile() as copy, content.open() as file:
        shutil.copyfileobj(file, copy)
        copy.flush()
        yield copy.name


def _load_to_stdout(reader: str, path: str, source: str, size_limit: str, rules: str) -> None:
    """Read the file at `path` with pyreadstat's `reader`, and pickle the result to the output.

    This is the whole of the reading process. `source` is the path that the user gave.
    """
    import pyreadstat

    read_file = getattr(pyreadstat, reader)
    _, metadata = read_file(path, metadataonly=True)
    size = 8 * (metadata.number_rows or 0) * metadata.number_columns
    frame = None
    if size <= int(size_limit):
        frame, metadata = read_file(path)
        # pyreadstat widens Stata's floats, which would hide that they have seven digits.
        for column, kind in metadata.readstat_variable_types.items():
            if kind == "float" and frame[column].dtype == np.float64:
                frame[column] = frame[column].astype(np.float32)

    # A file names each set of labels, and several columns may share one.
    label_sets = dict(metadata.value_labels)
    if reader in _SAS_READERS:
        for catalogue in _sas_catalogues(Path(source)):
            _, catalogue_metadata = pyreadstat.read_sas7bcat(str(catalogue))
            label_sets |= catalogue_metadata.value_labels
    set_names = metadata.variable_to_label
    if reader in _SAS_READERS and int(rules) > 2:
        label_sets = {_sas_format(name): labels for name, labels in label_sets.items()}
        set_names = {column: _sas_format(name) for column, name in set_names.items()}
    labels_by_column = {
        column: label_sets[name] for column, name in set_names.items() if name in label_sets
    }
    pickle.dump(_Loaded(size, frame, labels_by_column), sys.stdout.buffer)


def _sas_format(name: str) -> str:
    """Return a SAS format's name without the width and the dot that it may be written with."""
    return name.upper().rstrip("0123456789.")


def _sas_catalogues(source: Path) -> list[Path]:
    """Find the files beside `source` in which SAS keeps its labels."""
    candidates = [source.with_name("formats.sas7bcat"), source.with_suffix(".sas7bcat")]
    return [path for path in candidates if path.is_file()]


def _attach_labels(table: Table, name: str, labels: _Labels, keeps_codes: bool) -> None:
    """Give a column its codebook, and blank the codes whose labels data.missing_values lists."""
    cells = table.columns[name]
    distinct = cells.unique()
    codebook = Codebook.of(labels, used=distinct.drop_null().to_pylist())
    listed = table.reading.listed_missing(name)
    missing = {code for word in listed for code in codebook.codes_named(word)}
    if missing:
        is_missing = [tidy(code) in missing for code in distinct.to_pylist()]
        rows = pc.is_in(cells, distinct.filter(pa.array(is_missing, pa.bool_())))
        table.columns[name] = pc.if_else(rows, None if cells.type == pa.float64() else "", cells)
    if codebook.labels and not keeps_codes:
        table.codebooks[name] = codebook


def _replace_codes_by_labels(
    table: Table, name: str, labels: _Labels, is_categorical: bool
) -> None:
    """Make a column's labels its cells, if it is categorical or every code in use has one.

    This is how the first two versions of the reading rules took labels.
    """
    encoded = table.columns[name].dictionary_encode(null_encoding="encode")
    codes = _missing_as_none(encoded.dictionary.to_pylist(), table.reading, name)
    if is_categorical or all(code is None or code in labels for code in codes):
        words = np.array([_word_for(code, labels) for code in codes], object)
        table.columns[name] = pa.array(words[to_numpy(encoded.indices)], pa.large_string())


def _missing_as_none(codes: list[object], reading: Reading, name: str) -> list[object]:
    missing = {*reading.missing_codes(name), *reading.missing_words(name, among_numbers=False)}
    # Only NaN differs from itself, and a code may be text, which math.isnan would refuse.
    return [None if code in missing or code != code else code for code in codes]


def _word_for(code: object, labels: _Labels) -> str:
    """Return a code's label, or the code itself if it has none. A missing one is blank."""
    if code is None:
        return ""
    return labels.get(code) or tidy(code)
