"""NumPy archives of X and y."""

import numpy as np
from fedcons.data.table import Arrays, arrays_of
from fedcons.errors import InputError

from fedcons.data.formats.content import Content


def recognises(content: Content) -> bool:
    return bool(content.zip_members) and all(name.endswith(".npy") for name in content.zip_members)


def read(content: Content) -> Arrays:
    source = content.source
    with content.open_seekable() as file, np.load(file, allow_pickle=False) as archive:
        if "indptr" in archive and "X" not in archive:
            raise InputError(f"{source} is a SciPy sparse matrix; save it, with y, as LIBSVM")
        if "X" not in archive:
            raise InputError(f"{source} must hold the arrays X and y, and has no X")
        try:
            features, y = archive["X"], archive.get("y")
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                f"{source} holds Python objects, which could run any code; save X with "
                "astype(float), and y with astype(float) or astype(str)"
            ) from None
    if features.ndim != 2 or features.dtype.kind not in "biuf" or not features.shape[1]:
        raise InputError(f"{source}: X must be a 2-d array of real numbers")
    if y is not None and y.shape not in ((len(features),), (len(features), 1)):
        raise InputError(f"{source}: y has shape {y.shape}, but X has {len(features)} rows")
    if y is not None and y.dtype.kind not in "biufSU":
        raise InputError(f"{source}: y must hold real numbers or text, not {y.dtype}")
    features = np.ascontiguousarray(features, dtype=np.float64)
    arrays = arrays_of(source, features, y=None if y is None else y.ravel())
    arrays.extras.reading = content.reading
    arrays.mark_missing()
    return arrays
