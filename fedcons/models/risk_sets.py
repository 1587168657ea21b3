"""Who is at risk at each event of one site, for Cox's partial likelihood and for concordance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Concordance(NamedTuple):
    """Counts of pairs of rows, which add up over sites. Their ratio is Harrell's C."""

    #: The pairs in which the earlier event has the higher score. Equal scores count half.
    concordant: float
    #: The pairs in which one row's event is known to come first.
    comparable: int


class RiskSets:
    """For each event at a site, the rows that were still being followed when it happened.

    The rows are sorted from the latest time to the earliest, and at each time the censored rows
    come before the events. Each risk set is then a prefix of that order, and one running sum gives
    the totals of all of them. A "place" below is a position in that order.

    Events at the same time are tied, and follow Efron's method: the k-th of n tied events, counted
    from 0, has a set from which k/n of each of the n has already left.
    """

    def __init__(self, time: np.ndarray, event: np.ndarray) -> None:
        #: The row at each place.
        self.order = np.lexsort((event, -time))
        #: The place of each event.
        self.events = np.flatnonzero(event[self.order])
        rising_times = -time[self.order][self.events]
        #: For each event, the slice of `events` that is tied with it.
        self._ties_start = np.searchsorted(rising_times, rising_times, "left")
        self._ties_stop = np.searchsorted(rising_times, rising_times, "right")
        #: For each event, Efron's k/n.
        self.share_gone = (np.arange(len(self.events)) - self._ties_start) / (
            self._ties_stop - self._ties_start
        )

    def first_tied(self) -> np.ndarray:
        """Return, for each event, the place of the first event at its time."""
        return self.events[self._ties_start]

    def last_tied(self) -> np.ndarray:
        """Return, for each event, the place of the last event at its time, where its set ends."""
        return self.events[self._ties_stop - 1]

    def at(self, scores: np.ndarray) -> "Risks":
        """Weigh each row by its hazard, exp(score)."""
        # Only ratios of hazards matter, and with the largest at 1 none can overflow.
        shifted = scores[self.order] - scores.max(initial=-np.inf)
        hazards = np.exp(shifted)[:, None]
        totals = self.totals(hazards)
        with np.errstate(divide="ignore"):
            losses = np.log(totals[:, 0]) - shifted[self.events]
        return Risks(self, hazards, totals, losses)

    def totals(self, ordered: np.ndarray) -> np.ndarray:
        """Sum each column over each event's set. `ordered` has a row for each place."""
        running = np.cumsum(ordered, axis=0)
        first = self.first_tied()
        last = self.last_tied()
        before_ties = np.where(first[:, None] > 0, running[first - 1], 0)
        return running[last] - self.share_gone[:, None] * (running[last] - before_ties)

    def concordance(self, scores: np.ndarray) -> Concordance:
        """Compare each event's score with those of the rows that outlast it.

        Those rows are a prefix of the order. As in a Fenwick tree, a prefix is made of one aligned
        block of 2^bit places for each bit that is set in its length. So for each bit the ranks are
        sorted within such blocks, and a binary search counts those below the event's own.
        """
        _, ranks = np.unique(scores[self.order], return_inverse=True)
        count = len(ranks)
        event_ranks = ranks[self.events]
        prefix_lengths = self.first_tied()
        concordant = 0.0
        for bit in range(count.bit_length()):
            # Each key orders a row by its block, and then by its rank.
            keys = np.sort((np.arange(count) >> bit) * count + ranks)
            has_block = ((prefix_lengths >> bit) & 1) == 1
            blocks = (prefix_lengths[has_block] >> bit) - 1
            # The mean of the two sides counts an equal score as a half.
            for side in ("left", "right"):
                found = np.searchsorted(keys, blocks * count + event_ranks[has_block], side)
                concordant += (found - (blocks << bit)).sum() / 2
        return Concordance(concordant, comparable=int(prefix_lengths.sum()))


@dataclass
class Risks:
    """The risk sets with their rows weighted by hazard, as `RiskSets.at` makes them.

    Its methods take and return values for rows in the rows' own order, not the sorted one.
    """

    sets: RiskSets
    #: A column with the hazard at each place, relative to the largest.
    hazards: np.ndarray
    #: A column with the total hazard of each event's set.
    totals: np.ndarray
    #: Each event's term of the negative log partial likelihood.
    losses: np.ndarray

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average each column of `values` over each event's set, weighted by the hazards."""
        return self.sets.totals(self.hazards * values[self.sets.order]) / self.totals

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Share out each event's value among its set by hazard, and return each row's total.

        This is the transpose of `means`, for one column.
        """
        sets = self.sets
        count = len(self.hazards)
        per_hazard = values[:, 0] / self.totals[:, 0]
        # Entry n is what goes to each of the first n places. The part of an event's value for
        # which its ties have left stops short of them.
        by_prefix = np.zeros(count + 1)
        by_prefix += np.bincount(
            sets.last_tied() + 1, per_hazard * (1 - sets.share_gone), count + 1
        )
        by_prefix += np.bincount(sets.first_tied(), per_hazard * sets.share_gone, count + 1)
        # A place belongs to every prefix that is longer than its own number.
        by_row = np.empty((count, 1))
        by_row[sets.order] = self.hazards * np.cumsum(by_prefix[::-1])[::-1][1:, None]
        return by_row

    def expected_events(self) -> np.ndarray:
        """Return a column with the number of events that the model expects of each row."""
        return self.spread(np.ones_like(self.totals))
