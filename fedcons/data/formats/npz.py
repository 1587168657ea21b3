"""NumPy archives that hold the features as X and, unless they are rows to predict, the target y."""

import numpy as np

from fedcons.data.formats.content import Content
from fedcons.data.table import Arrays, arrays_of
from fedcons.errors import InputError

#: NumPy's letters for the kinds of dtype: Boolean, signed, unsigned and float; bytes and Unicode.
_REAL_KINDS = "biuf"
_TEXT_KINDS = "SU"


def recognises(content: Content) -> bool:
    members = content.zip_members
    return bool(members) and all(name.endswith(".npy") for name in members)


def read(content: Content) -> Arrays:
    source = content.source
    features, y = _load(content)
    if features.ndim != 2 or features.dtype.kind not in _REAL_KINDS or features.shape[1] == 0:
        raise InputError(f"{source}: X must be a 2-d array of real numbers")
    if y is not None:
        rows = len(features)
        if y.shape not in ((rows,), (rows, 1)):
            raise InputError(f"{source}: y has shape {y.shape}, but X has {rows} rows")
        if y.dtype.kind not in _REAL_KINDS + _TEXT_KINDS:
            raise InputError(f"{source}: y must hold real numbers or text, not {y.dtype}")
        y = y.ravel()

    features = np.ascontiguousarray(features, dtype=np.float64)
    arrays = arrays_of(source, features, y=y)
    arrays.extras.reading = content.reading
    arrays.mark_missing()
    return arrays


def _load(content: Content) -> tuple[np.ndarray, np.ndarray | None]:
    """Return X, and y if there is one, without unpickling anything."""
    source = content.source
    with content.open_seekable() as file, np.load(file, allow_pickle=False) as archive:
        if "X" not in archive:
            if "indptr" in archive:
                raise InputError(f"{source} is a SciPy sparse matrix; save it, with y, as LIBSVM")
            raise InputError(f"{source} must hold the arrays X and y, and has no X")
        try:
            return archive["X"], archive.get("y")
        except ValueError as error:
            if not _is_refusal_to_unpickle(error):
                raise
            raise InputError(
                f"{source} holds Python objects, which could run any code; save X with "
                "astype(float), and y with astype(float) or astype(str)"
            ) from None


def _is_refusal_to_unpickle(error: ValueError) -> bool:
    """NumPy raises a plain ValueError for this and for damage, so only the text tells which."""
    return "allow_pickle" in str(error)
