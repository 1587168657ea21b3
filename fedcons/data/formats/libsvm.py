"""LIBSVM files, whose rows are a label and then index:value pairs. They stay sparse."""

import io
import re
from itertools import islice

import numpy as np
from scipy import sparse

from fedcons.data.formats.content import Content
from fedcons.data.table import MAX_INDEX, Arrays, arrays_of
from fedcons.errors import InputError

_START_OF_ROW = re.compile(
    r"""
    \s*
    ([-+.\deE]+\s+)?                         # a label, which rows to predict may lack
    (qid:\d+\s+)?                            # a query, in files made for ranking
    \d+:([-+.\deE]+|(?i:[-+]?(nan|inf)))     # the first pair
    (\s|$)
    (?!\s*[^\s:\#]+(\s|$))                   # no plain cell next, as after a time such as 12:30
    """,
    re.ASCII | re.VERBOSE,
)
#: Matches at the start of each line that begins with a pair.
_MISSING_LABEL = re.compile(rb"^(?=[ \t]*\d+:)", re.MULTILINE)
#: What `_parse` raises for a bad row.
_PARSING_ERRORS = (ValueError, OverflowError, IndexError)


def recognises(content: Content) -> bool:
    """Judge by the first line that has more than a label, leaving comments aside."""
    for line in islice(content.text.lines(), 100):
        row = line.partition("#")[0]
        first_words = row.split(maxsplit=4)[:4]
        if len(first_words) > 1 or ":" in row:
            return bool(_START_OF_ROW.match(" ".join(first_words)))
    return False


def read(content: Content) -> Arrays:
    pieces = content.text.pieces()
    data = b"".join(_MISSING_LABEL.sub(b"nan ", piece.encode()) for piece in pieces)
    try:
        features, y = _parse(data)
    except _PARSING_ERRORS:
        raise InputError(
            f"{content.source}, line {_first_bad_line(data)}: a LIBSVM row is a numeric label and "
            "then index:value pairs, with finite values and indices that rise, up to the limit of "
            f"{MAX_INDEX:,}; correct it"
        ) from None

    arrays = arrays_of(content.source, features, y=y)
    arrays.is_libsvm = True
    arrays.extras.reading = content.reading
    # Messages cite a row by its line, and blank lines and comments make no row.
    is_row = [bool(line.partition(b"#")[0].strip()) for line in io.BytesIO(data)]
    arrays.extras.unit = "line"
    arrays.extras.lines = np.flatnonzero(is_row) + 1
    arrays.mark_missing()
    return arrays


def _parse(data: bytes) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the features and the labels. Column j of the features is the file's index j."""
    from sklearn.datasets import load_svmlight_file

    features, y = load_svmlight_file(io.BytesIO(data), zero_based=True)
    if features.shape[1] > MAX_INDEX + 1:
        raise OverflowError("an index is over the limit")
    if not np.isfinite(features.data).all():
        raise ValueError("a value is not finite")
    return sparse.csr_array(features), y


def _first_bad_line(data: bytes) -> int:
    """Find the line that `_parse` refuses by bisection, since scikit-learn does not name it."""
    lines = data.split(b"\n")
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            _parse(b"\n".join(lines[low:middle]))
            low = middle
        except _PARSING_ERRORS:
            high = middle
    return low + 1
