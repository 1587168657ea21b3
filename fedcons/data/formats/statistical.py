"""Stata, SPSS and SAS files, with their value labels and missing codes."""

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

import numpy as np
import pyarrow as pa
from fedcons.data.notation import mask
from fedcons.data.spelling import listed, quote, tidy
from fedcons.data.table import Table
from fedcons.errors import InputError
from fedcons.notes import Note

from fedcons.data.formats.content import Content
from fedcons.data.formats.frame import read_frame

#: pyreadstat's function for each, by the first bytes.
_READERS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "read_dta",
    rb"\$FL[23]": "read_sav",
    rb"\x00{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*": "read_xport",
}


def recognises(content: Content) -> bool:
    return any(re.match(start, content.head) for start in _READERS)


@contextlib.contextmanager
def _as_file(content: Content) -> Iterator[str]:
    if content.is_ordinary_file:
        yield content.source
        return
    with tempfile.NamedTemporaryFile() as copy, content.open() as file:
        shutil.copyfileobj(file, copy)
        copy.flush()
        yield copy.name


def _label(table: Table, name: str, labels: dict[object, str], as_levels: bool) -> None:
    """Labels replace the codes if every code in use has one, or if the column is categorical."""
    cells = table.columns[name].dictionary_encode(null_encoding="encode")
    gaps = {*table.reading.missing_codes, *table.reading.missing_words(among_numbers=False), None}
    codes = [
        None if code in gaps or code != code else code for code in cells.dictionary.to_pylist()
    ]
    used = [code for code in codes if code is not None]
    known = [code for code in used if code in labels]
    if as_levels or len(known) == len(used):
        words = ["" if code is None else labels.get(code) or tidy(code) for code in codes]
        table.columns[name] = pa.array(
            np.array(words, object)[mask(cells.indices)], pa.large_string()
        )
    elif known:
        shown = listed([f"{tidy(code)}={labels[code]}" for code in known])
        fault = f"{quote(name)} has labels for only some values, {shown}, so it keeps its codes"
        advice = "list any that mean missing in data.missing_values"
        table.notes.append(Note(f"{table.source}: {fault}; {advice}", name))


def _load(function: str, path: str, source: str, room: str) -> None:
    """In a process of its own, since ReadStat crashes on some damaged files."""
    import pyreadstat

    about = getattr(pyreadstat, function)(path, metadataonly=True)[1]
    size, frame = 8 * (about.number_rows or 0) * about.number_columns, None
    if size <= int(room):
        frame, about = getattr(pyreadstat, function)(path)
    sets = dict(about.value_labels)
    if function in ("read_sas7bdat", "read_xport"):  # SAS keeps its labels in a file of their own
        catalogues = (
            Path(source).with_name("formats.sas7bcat"),
            Path(source).with_suffix(".sas7bcat"),
        )
        for catalogue in filter(Path.is_file, catalogues):
            sets |= pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
    labels = {name: sets[key] for name, key in about.variable_to_label.items() if key in sets}
    pickle.dump((size, frame, labels), sys.stdout.buffer)


def read(content: Content) -> Table:
    if find_spec("pyreadstat") is None:
        raise InputError(
            f"{content.source} is a Stata, SPSS or SAS file; install 'fedcons[stats]' to read it"
        )
    function = next(name for start, name in _READERS.items() if re.match(start, content.head))
    with _as_file(content) as path:
        start = f"import sys; sys.path[:] = {list(map(str, sys.path))!r}\n"
        start += f"from {__name__} import _load; _load(*sys.argv[1:])"
        words = function, path, content.source, str(content.unpacking_limit())
        done = subprocess.run([sys.executable, "-c", start, *words], capture_output=True)
    if done.returncode:
        raise ValueError(
            done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            or "it crashes the reader"
        )
    size, frame, labels = pickle.loads(done.stdout)  # from that process, and not from the file
    content.require_within_limit(size)

    reading = content.reading
    table = read_frame(frame, content.source, reading)
    kept, levels = table.present([*reading.numeric, *reading.drop]), table.present(reading.spelt)
    for name, labelled in labels.items():
        if (name := tidy(name)) in table.columns.keys() - kept - table.dates:
            _label(table, name, labelled, name in levels)
    return table
