"""What a site works out of each numeric column, and how the sites pool it."""

import math
from typing import NamedTuple

import numpy as np

from fedcons.data.disclosure.rule import Rule, count_rows_behind
from fedcons.data.screening import oddities
from fedcons.data.screening.findings import MIN_VALUES
from fedcons.data.screening.forms import Forms, forms_of
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Codes are judged as if values differed by a fifth at least, or 99 would be far from 90 ± 1.
_LEAST_SPREAD = 0.2
#: The codes that are most often true values as well.
_SHORT_CODES = (-1, 9, 99)
#: A smaller spread is only rounding, and the values are constant.
NO_SPREAD = 1e-6


class Sums(NamedTuple):
    """What is pooled of one numeric column. It is sent as a row of numbers, in this order.

    Every field adds up over sites. The *ordinary* values are all but the suspected codes.
    """

    value_count: float
    #: The cells that hold a suspected code, or one of `_SHORT_CODES` as an ordinary value.
    code_count: float
    ordinary_count: float
    #: Of the ordinary values on the scale of `oddities.compressed`, on which codes are judged.
    compressed_sum: float
    compressed_squares: float
    #: Of the logs of their sizes, without zeros. A change of unit moves all by the same amount.
    log_count: float
    log_sum: float
    log_squares: float
    #: The logs' squared deviations from the mean of their own site.
    log_squares_within_sites: float
    #: The sites that have zeros, and those that have enough values to be sure that they do not.
    sites_with_zeros: float
    sites_without_zeros: float

    @property
    def log_mean(self) -> float:
        return self.log_sum / self.log_count

    @property
    def log_spread(self) -> float:
        """The logs' standard deviation, which includes the differences between sites."""
        return _deviation(self.log_count, self.log_sum, self.log_squares)

    @property
    def log_spread_within_sites(self) -> float:
        return math.sqrt(max(self.log_squares_within_sites, 0) / self.log_count)

    def distance_of(self, code: float) -> float:
        """Return how many spreads a code lies from the other values, or 0 if they show nothing."""
        count = self.log_count if code == 0 else self.ordinary_count
        if count < MIN_VALUES:
            return 0
        spread = _deviation(count, self.compressed_sum, self.compressed_squares)
        if spread < NO_SPREAD:  # the code is the column's second value, as in -1 and 1
            return 0
        if code != 0:  # 0 is far from 0.4 ± 0.04, although those are close on this scale
            spread = max(spread, _LEAST_SPREAD)
        return float(abs(oddities.compressed(code) - self.compressed_sum / count) / spread)


def _deviation(count: float, total: float, squares: float) -> float:
    return math.sqrt(max(squares / count - (total / count) ** 2, 0))


class Examined(NamedTuple):
    """What this site can tell of one column before it compares."""

    #: The number of cells that hold each suspected code, and those that hold 0 if it stands apart.
    suspects: dict[float, int]
    suspect_zeros: int
    has_dates: bool
    forms: Forms
    sums: Sums
    #: In a study, the counts of the rows behind the sums.
    rows_behind: list[int]


def examine(values: np.ndarray, rule: Rule) -> Examined:
    """Examine a column's values, which have no NaN."""
    suspects = {code: int((values == code).sum()) for code in oddities.suspected_codes(values)}
    ordinary = values[~np.isin(values, list(suspects))] if suspects else values
    nonzero = ordinary[ordinary != 0]
    logs = np.log(np.abs(nonzero))
    compressed = oddities.compressed(nonzero)
    zero_count = len(ordinary) - len(nonzero)
    has_zeros = zero_count > len(values) / 1000
    sums = Sums(
        value_count=len(values),
        code_count=sum(suspects.values()) + int(np.isin(ordinary, _SHORT_CODES).sum()),
        ordinary_count=len(ordinary),
        compressed_sum=compressed.sum(),
        compressed_squares=compressed @ compressed,
        log_count=len(logs),
        log_sum=logs.sum(),
        log_squares=logs @ logs,
        log_squares_within_sites=logs.var() * len(logs) if len(logs) else 0,
        sites_with_zeros=has_zeros,
        sites_without_zeros=not has_zeros and len(values) >= 3 * MIN_VALUES,
    )
    return Examined(
        suspects=suspects,
        suspect_zeros=zero_count if has_zeros and oddities.zero_stands_apart(nonzero) else 0,
        has_dates=oddities.has_dates(values),
        forms=forms_of(values, ordinary),
        sums=sums,
        rows_behind=count_rows_behind(logs, rule.least) if rule.applies else [],
    )


def pool(
    network: Network, examined: dict[str, Examined], rule: Rule
) -> tuple[dict[str, Sums], dict[str, Forms]]:
    """Return, by column, the sums of the other sites and the forms at all sites.

    The sums leave out codes and zeros, so in a study they may stand on too few rows although the
    whole column does not. Then no site sends that column's.
    """
    sent = np.array([own.sums for own in examined.values()], dtype=float)
    if rule.applies:
        own_counts = np.array([own.rows_behind for own in examined.values()])
        (counts,) = network.sum(Purpose.COUNTS, own_counts)
        sent[rule.are_few(counts)] = 0
    sums, forms = network.sum(Purpose.SCREENING, sent, [own.forms for own in examined.values()])
    return (
        {name: Sums(*row) for name, row in zip(examined, sums - sent, strict=True)},
        {name: Forms(*row) for name, row in zip(examined, forms, strict=True)},
    )
