"""The forms that sites give one column: 0/1 against 1/2, and years of four digits against two."""

from typing import NamedTuple

import numpy as np

from fedcons.data.screening.findings import MIN_VALUES

#: The first and the last number that is taken for a year.
_FIRST_YEAR = 1900
_LAST_YEAR = 2100
#: A year of two digits may lie this far outside the range of those that have four.
_YEARS_BEYOND = 10


class Forms(NamedTuple):
    """The forms that a column's values have at one site. Summed, they count the sites with each."""

    zero_one: int = 0
    one_two: int = 0
    #: Neither of those pairs, and not a constant.
    other_than_pair: int = 0
    #: Years of four digits, whole numbers of two, both in one column, and anything else.
    long_years: int = 0
    two_digits: int = 0
    mixed_years: int = 0
    other_than_years: int = 0

    @property
    def show_short_years(self) -> bool:
        """Whether, in a sum over all sites, the column is one of years and some have two digits."""
        has_both = self.mixed_years or (self.long_years and self.two_digits)
        return bool(has_both and not self.other_than_years)

    def has_short_years_among(self, sites: "Forms") -> bool:
        return sites.show_short_years and bool(self.two_digits or self.mixed_years)

    def has_rarer_coding_among(self, sites: "Forms") -> bool:
        """Whether some sites have 0/1 and the rest 1/2, and this is one of the fewer.

        In a tie, those with 1/2 are named.
        """
        if not sites.zero_one or not sites.one_two or sites.other_than_pair:
            return False
        return bool(self.one_two if sites.one_two <= sites.zero_one else self.zero_one)


def forms_of(values: np.ndarray, ordinary: np.ndarray) -> Forms:
    """Find the forms of a column, which has no NaN. `ordinary` leaves out the suspected codes."""
    if not len(values):
        return Forms()
    # Years of two digits, such as 7, 8 and 9, or 98 and 99, may all be suspected.
    judged = ordinary if len(ordinary) else values
    low, high = judged.min(), judged.max()
    is_pair = (low, high) in ((0, 1), (1, 2)) and _are_within(judged, 0, 2)
    is_sure_pair = is_pair and len(judged) >= 2 * MIN_VALUES
    is_long = _are_within(judged, _FIRST_YEAR, _LAST_YEAR)
    is_short = _are_within(judged, 0, 99)
    is_mixed = _FIRST_YEAR <= high <= _LAST_YEAR and _mixes_years(values[values <= high])
    return Forms(
        zero_one=is_sure_pair and low == 0,
        one_two=is_sure_pair and low == 1,
        other_than_pair=not is_pair and low != high,
        long_years=is_long and len(judged) >= MIN_VALUES,
        two_digits=is_short and high > 0,
        mixed_years=is_mixed,
        other_than_years=not (is_long or is_short or is_mixed),
    )


def _are_within(values: np.ndarray, low: int, high: int) -> bool:
    """Whether there are values, and all are whole numbers from `low` to `high`."""
    if not len(values) or values.min() < low or values.max() > high:
        return False
    return bool((values == values.round()).all())


def _mixes_years(values: np.ndarray) -> bool:
    """Whether some values are years, and the rest are years without their century."""
    years = values[values > 99]
    short = values[(values >= 0) & (values <= 99)]
    if len(years) < 5 or not _are_within(years, _FIRST_YEAR, _LAST_YEAR):
        return False
    # Zeros alone more likely mean missing.
    if not _are_within(short, 0, 99) or not short.any():
        return False
    # So does a 99 among the years 2015 to 2024. Some short year must fit in with the long ones.
    earliest, latest = years.min() - _YEARS_BEYOND, years.max() + _YEARS_BEYOND
    return bool(((short - earliest) % 100 <= latest - earliest).any())
