"""A site's rows as the solvers take them, with all that was agreed on the way."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fedcons.data.agreement.balance import Balance
from fedcons.data.extras import offset_of
from fedcons.data.roles import Roles
from fedcons.data.schema import Schema
from fedcons.data.table import Matrix
from fedcons.data.target import Target
from fedcons.network.agreement import digest


@dataclass
class Shard:
    """One site's encoded rows, which never leave it. Every array has an entry for each row."""

    features: Matrix
    #: The target's value, or the position of the row's class.
    y: np.ndarray
    weights: np.ndarray | None = None
    #: What is added to the row's score.
    offset: np.ndarray | None = None
    #: The follow-up time, for a Cox model.
    time: np.ndarray | None = None

    @classmethod
    def of(cls, features: Matrix, y: np.ndarray, extras: dict[str, np.ndarray]) -> "Shard":
        """Make a shard with the extra columns that `read_extras` returned."""
        return cls(
            features,
            y,
            weights=extras.get("data.sample_weight"),
            offset=offset_of(extras),
            time=extras.get("data.time"),
        )

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray | slice) -> "Shard":
        """Return a shard of the rows that a mask, a slice or an array of positions selects."""
        return Shard(
            self.features[rows],
            self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            time=None if self.time is None else self.time[rows],
        )


@dataclass
class Prepared:
    """What `prepare` returns: this site's shard, and what the sites settled in making theirs."""

    #: The roles, with the extra columns by name even where the recipe gave positions.
    roles: Roles
    schema: Schema
    target: Target
    shard: Shard
    #: Totals over all sites: the rows that are used, the rows that were dropped, and the missing
    #: cells of each column that has any.
    rows: int
    dropped: int
    missing_cells: dict[str, int]
    #: The level and class names that this site sent, by column.
    sent: dict[str, list[str]]
    #: Whether the rows came as a table, and not as arrays.
    tabular: bool
    #: The number of columns in the files, if they have no header.
    headerless_width: int | None = None
    #: The further rescaling that the solvers needed, if any. The shard and the schema include it.
    balance: Balance | None = None
    #: Whether exact derivatives could show rows, so that a study's fit must blur them.
    blurs_derivatives: bool = False
    #: This site's rows for testing, which the caller adds.
    held_out: Shard | None = None
    #: False if an earlier agent holds the same test file, which must count only once.
    held_out_counts: bool = True
    _fingerprint: str | None = None

    def fingerprint(self) -> str:
        """Return a checksum that notices a change of the prepared data by accident.

        It runs at the speed of memory. The first call works it out, and later calls repeat that
        answer even if the shard has since been rescaled.
        """
        if self._fingerprint is None:
            checksums = [_checksum(array) for array in _arrays_to_check(self.shard)]
            self._fingerprint = digest([checksums, self.schema.terms, self.target.classes])
        return self._fingerprint


def _arrays_to_check(shard: Shard) -> list[np.ndarray]:
    features = shard.features
    if sparse.issparse(features):
        arrays = [features.data, features.indices, features.indptr, shard.y]
    else:
        arrays = [features, shard.y]
    if shard.weights is not None:
        arrays.append(shard.weights)
    if shard.offset is not None:
        # An exposure's log may differ in its last bit between processors.
        arrays.append(shard.offset.astype(np.float32))
    if shard.time is not None:
        arrays.append(shard.time)
    return arrays


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).ravel().data)
