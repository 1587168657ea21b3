"""LIBSVM files, which stay sparse."""

import io
import re
from itertools import islice

import numpy as np
from fedcons.data.table import MAX_INDEX, Arrays, arrays_of
from fedcons.errors import InputError
from scipy import sparse

from fedcons.data.formats.content import Content

_PAIRS = re.compile(
    r"\s*([-+.\deE]+\s+)?(qid:\d+\s+)?\d+:([-+.\deE]+|(?i:[-+]?(nan|inf)))(\s|$)(?!\s*[^\s:#]+(\s|$))",
    re.ASCII,
)
_UNLABELLED = re.compile(rb"^(?=[ \t]*\d+:)", re.MULTILINE)


def recognises(content: Content) -> bool:
    lines = (line.partition("#")[0] for line in islice(content.text.lines(), 100))
    first = next((line for line in lines if len(line.split(None, 1)) > 1 or ":" in line), "")
    return bool(_PAIRS.match(" ".join(first.split(None, 4)[:4])))


def _parse(data: bytes) -> tuple[sparse.csr_array, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    features, y = load_svmlight_file(io.BytesIO(data), zero_based=True)
    if features.shape[1] > MAX_INDEX + 1:
        raise OverflowError
    if not np.isfinite(features.data).all():
        raise ValueError
    return sparse.csr_array(features), y


def _first_bad_line(data: bytes) -> int:
    lines = data.split(b"\n")
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(b"\n".join(lines[low:middle]))
            low = middle
        except (ValueError, OverflowError, IndexError):
            high = middle
    return low + 1


def read(content: Content) -> Arrays:
    source, pieces = content.source, content.text.pieces()
    data = b"".join(_UNLABELLED.sub(b"nan ", piece.encode()) for piece in pieces)
    try:
        features, y = _parse(data)
    except (ValueError, OverflowError, IndexError):
        raise InputError(
            f"{source}, line {_first_bad_line(data)}: a LIBSVM row is a numeric label and then "
            f"index:value pairs, with finite values and indices that rise, up to the limit of "
            f"{MAX_INDEX:,}; correct it"
        ) from None
    arrays = arrays_of(source, features, y=y)
    filled = [bool(line.partition(b"#")[0].strip()) for line in io.BytesIO(data)]
    arrays.indexed, arrays.extras.unit, arrays.extras.reading = True, "line", content.reading
    arrays.extras.lines = np.flatnonzero(filled) + 1
    arrays.mark_missing()
    return arrays
