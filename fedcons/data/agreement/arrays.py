"""Agreeing on the columns of arrays."""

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
    if roles.drop or roles.numeric or roles.formula or set(roles.as_levels) - {"y"}:
        raise InputError(
            "model.formula and the keys that list columns, such as data.drop, are for tables, not "
            "for .npz or LIBSVM"
        )
    width = arrays.features.shape[1]
    if not arrays.indexed:
        network.agree({"the number of features": width})
        return Schema([Column(str(index)) for index in range(width)])
    indices = arrays.features.indices
    from_zero, end = network.max(Purpose.COLUMNS, (indices == 0).any(), width)
    first, used = int(not from_zero), range(int(not from_zero), int(end))
    if end > _MANY_INDICES:
        (joined,) = network.union(Purpose.INDICES, [np.unique(indices).tolist()])
        if 0 < len(joined) < end / 2:
            return Schema([Column(str(index)) for index in joined], first_index=first)
    if from_zero and (others := network.who(Purpose.COLUMNS, not (indices == 0).any())):
        notes.shared(
            f"agent {others[0]} does not have the index 0, which another does; make sure that all "
            "sites count from the same index",
            agent=others[0],
        )
    return Schema([Column(str(index)) for index in used], first_index=first)
