"""Agreeing on the columns of arrays, which have positions or LIBSVM indices in place of names."""

from collections.abc import Iterable

import numpy as np

from fedcons import notes
from fedcons.data.roles import Roles
from fedcons.data.schema import Column, Schema
from fedcons.data.table import Arrays
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Past this many LIBSVM indices, those that no site uses are left out if they are the most.
_MANY_INDICES = 2**17


def agree_on_arrays(network: Network, arrays: Arrays, roles: Roles) -> Schema:
    """Return a schema of numeric columns, each named for its position or its LIBSVM index."""
    categorical_features = set(roles.as_levels) - {"y"}
    lists_columns = roles.drop or roles.numeric or roles.with_missing_codes or categorical_features
    if roles.formula or lists_columns:
        raise InputError(
            "model.formula and the keys that list columns, such as data.drop, are for tables, not "
            "for .npz or LIBSVM"
        )
    if arrays.is_libsvm:
        return _agree_on_indices(network, arrays)
    width = arrays.features.shape[1]
    network.agree({"the number of features": width})
    return Schema(_numbered_columns(range(width)))


def _agree_on_indices(network: Network, arrays: Arrays) -> Schema:
    """Cover every site's LIBSVM indices. They count from 0 if any site uses 0, or else from 1."""
    indices = arrays.features.indices
    uses_zero = (indices == 0).any()
    any_uses_zero, end = network.max(Purpose.COLUMNS, uses_zero, arrays.features.shape[1])
    first = 0 if any_uses_zero else 1

    if end > _MANY_INDICES:
        (in_use,) = network.union(Purpose.INDICES, [np.unique(indices).tolist()])
        if 0 < len(in_use) < end / 2:
            return Schema(_numbered_columns(in_use), first_index=first)
    if any_uses_zero:
        without_zero = network.who(Purpose.COLUMNS, not uses_zero)
        if without_zero:
            notes.shared(
                f"agent {without_zero[0]} does not have the index 0, which another does; make sure "
                "that all sites count from the same index",
                agent=without_zero[0],
            )
    return Schema(_numbered_columns(range(first, int(end))), first_index=first)


def _numbered_columns(indices: Iterable[int]) -> list[Column]:
    return [Column(str(index)) for index in indices]
