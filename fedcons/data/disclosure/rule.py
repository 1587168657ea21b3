"""The one rule for every total of a study: it stands on enough rows, or on none.

Before a total leaves, the sites add up, under masks, how many rows stand behind it. If that is
fewer than the largest of their values of `site.min_count`, all of them refuse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from fedcons import notes
from fedcons.data.cells import LARGEST, count_codes
from fedcons.data.table import Matrix
from fedcons.errors import InputError
from fedcons.network.purposes import Purpose

if TYPE_CHECKING:
    from fedcons.network.exchange import Network

#: Some of a site's rows, as anything that indexes an array.
Selection = np.ndarray | slice


class Subset(NamedTuple):
    """The rows that some totals cover, such as those that train for one fold."""

    rows: Selection
    #: What an error adds to "rows", such as " with a weight above 0".
    description: str = ""
    #: Whether a model is fitted to just these rows.
    is_fitted: bool = True


ALL_ROWS = Subset(slice(None))


class Counted(Protocol):
    """Some things of which totals are taken, and a way to count the rows behind each."""

    @property
    def subject(self) -> Callable[[int], str]:
        """Names the thing at a position, for an error."""

    @property
    def advice(self) -> str: ...

    def counts(self, rows: Selection, least: int) -> np.ndarray:
        """Return a row of counts for each thing. Every count adds up over the sites."""


@dataclass(frozen=True)
class Groups:
    """Groups of rows that each have totals of their own, such as classes, levels or folds."""

    subject: Callable[[int], str]
    #: Each row's group, or -1 for none.
    codes: np.ndarray
    group_count: int
    advice: str

    def counts(self, rows: Selection, least: int) -> np.ndarray:
        return count_codes(self.codes[rows], self.group_count)[:, None]


@dataclass(frozen=True)
class Columns:
    """Columns of numbers that are summed, or multiplied by others and then summed."""

    subject: Callable[[int], str]
    #: A matrix, or a single column.
    values: Matrix
    advice: str

    def counts(self, rows: Selection, least: int) -> np.ndarray:
        columns = each_column(self.values[rows], most_zeros=least)
        return np.array([count_rows_behind(column, least) for column in columns])


def each_column(values: Matrix, most_zeros: int) -> Iterator[np.ndarray]:
    """Yield each column's values. Of a sparse one's implicit zeros, it keeps `most_zeros`."""
    if not sparse.issparse(values):
        yield from [values] if values.ndim == 1 else values.T
        return
    by_column = sparse.csc_array(values)
    for stored in np.split(by_column.data, by_column.indptr[1:-1]):
        yield np.r_[np.zeros(min(values.shape[0] - len(stored), most_zeros)), stored]


def count_rows_behind(column: np.ndarray, least: int) -> list[int]:
    """Count the rows that have a number, and those that differ from what nearly all may have.

    If nearly all rows have one value, a column's sum stands on the rest. That value is usually 0 or
    1. Any other cannot be named to the sites, so each counts the rows that differ from its own
    usual value. A site with too few rows to have one counts them all.
    """
    values = column[np.abs(column) <= LARGEST]  # which NaN is not
    unusual = len(values)
    if len(values) >= least:
        # If fewer than `least` rows differ from some value, it is the median of any twice as many.
        sample = np.sort(values[: 2 * least])
        usual = sample[len(sample) // 2]
        if usual not in (0, 1):
            unusual = int(np.count_nonzero(values != usual))
    return [len(values), int(np.count_nonzero(values)), int(np.count_nonzero(values != 1)), unusual]


@dataclass(frozen=True)
class Rule:
    """Applies the rule to one set of rows. All sites call `require` together.

    A site that is alone is only checking its file. It is warned, since the other sites' rows may
    make up the number.
    """

    network: "Network"
    #: The fewest rows that a total may stand on. Outside a study it is 1, and nothing is sent.
    least: int
    #: Totals are taken over each of these.
    subsets: Sequence[Subset] = (ALL_ROWS,)
    #: What is left when the totals over one of those are subtracted from the whole fit's.
    remainders: Sequence[Subset] = ()

    @property
    def applies(self) -> bool:
        return self.least > 1

    @property
    def subsets_of_derivatives(self) -> list[Subset]:
        """Those over which a gradient can be had. The first is that of the final fit."""
        return [*(subset for subset in self.subsets if subset.is_fitted), *self.remainders]

    def over(self, subsets: Sequence[Subset], remainders: Sequence[Subset] = ()) -> "Rule":
        return replace(self, subsets=subsets, remainders=remainders)

    def require(self, *counted: Counted) -> None:
        """Refuse at every site if any of these things stands on too few rows in any subset."""
        if not (self.applies and counted):
            return
        for subset in self.subsets:  # one at a time, so that a refusal shows few small counts
            own = [things.counts(subset.rows, self.least) for things in counted]
            # Two whole counts that differ by one would tell of that row, so each stops at `least`.
            capped = [np.minimum(counts, self.least) for counts in own]
            pooled = self.network.sum(Purpose.COUNTS, *capped)
            are_few = [self.are_few(counts) for counts in pooled]
            for things, is_few in zip(counted, are_few, strict=True):
                if is_few.any():
                    self.refuse(things.subject(int(is_few.argmax())), things.advice, subset)
            if any(is_few.any() for is_few in are_few):
                return

    def merge_bins(self, bins: np.ndarray, bin_count: int, groups: list[Selection]) -> np.ndarray:
        """Join adjacent bins of a histogram until each group's part of each keeps the rule.

        `bins` has each row's bin, and so does the result.
        """
        if not self.applies:
            return bins
        own = np.transpose([count_codes(bins[rows], bin_count) for rows in groups])
        (counts,) = self.network.sum(Purpose.COUNTS, own)
        starts = [0]
        for end in range(1, bin_count):
            parts = counts[starts[-1] : end], counts[end:]
            if not any(self.are_few(part.sum(axis=0)) for part in parts):
                starts.append(end)
        return np.searchsorted(starts, bins, side="right") - 1

    def are_few(self, counts: np.ndarray) -> np.ndarray:
        """Say for each row of pooled counts whether any of them breaks the rule."""
        return np.asarray(((counts > 0) & (counts < self.least)).any(axis=-1))

    def refuse(
        self, subject: str, advice: str, subset: Subset, where: str = "at all sites together"
    ) -> None:
        """Say that something stands on too few rows. It returns only at a site that is alone."""
        fault = f"{subject} stands on fewer than {self.least:,} rows{subset.description}"
        if self.network.size > 1:
            raise InputError(f"{fault} {where}, which site.min_count forbids; {advice}")
        notes.own(
            f"{fault} at this site. If the other sites' rows do not make up site.min_count, the "
            "study will be refused"
        )
