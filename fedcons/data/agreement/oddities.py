"""What one site can see in a numeric column: a totals row, likely codes, its form, and dates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement.findings import MIN_VALUES


def _usual_codes() -> set[float]:
    """List the numbers that people write for "missing", such as -1, 77, 998 and -999.9."""
    spellings = ["7", "8", "9", "98", "97"]
    for length in range(2, 10):
        spellings += ["7" * length, "8" * length]
        spellings += ["9" * length + ending for ending in ("", "8", "7", ".9", ".99")]
    codes = {float(spelling) for spelling in spellings}
    return codes | {-code for code in codes} | {-1.0, -2.0}


_USUAL_CODES = _usual_codes()
#: A 7, 8 or 9 below all the other values is only a small value.
_USUAL_LOW_CODES = _USUAL_CODES - {7, 8, 9}
#: The first and the last number that is taken for a year.
_YEARS = (1900, 2100)
#: A year of two digits may lie this far outside the range of those that have four.
_YEARS_BEYOND = 10


def columns_with_totals(columns: Mapping[str, np.ndarray]) -> set[str]:
    """Return the columns whose last row seems to hold the sum of the others."""
    ratios = {name: _last_row_over_sum(values) for name, values in columns.items()}
    near_sums = {name: ratio for name, ratio in ratios.items() if ratio and 0.995 < ratio < 2}
    # A sum may cover more rows than are left, so only an exact one counts alone.
    if len(near_sums) > 1:
        return set(near_sums)
    return {name for name, ratio in near_sums.items() if ratio < 1.005}


def _last_row_over_sum(values: np.ndarray) -> float | None:
    """Divide the last value by the sum of the others, if it is far larger than any of them."""
    if len(values) <= 5 or abs(values[-1]) < 3 * np.abs(np.nan_to_num(values[:-1][:100])).max():
        return None  # as in nearly every column, which then need not be read in full
    sizes = np.abs(np.nan_to_num(values))
    if np.count_nonzero(sizes) <= 5 or sizes[-1] < 3 * sizes[:-1].max():
        return None
    sum_of_others = np.nansum(values) - values[-1]
    return values[-1] / sum_of_others if sum_of_others else None


def compressed(values: np.ndarray | float) -> np.ndarray:
    """Put values on the scale on which codes are judged.

    It is like the log, so that a long tail is not far out, but it also has 0 and the negatives.
    """
    return np.copysign(np.log1p(np.abs(values)), values)


def suspected_codes(values: np.ndarray) -> list[float]:
    """List the usual codes that stand apart beyond either end of the values, which have no NaN."""
    codes = []
    for end, usual in ((np.min, _USUAL_LOW_CODES), (np.max, _USUAL_CODES)):
        while len(values) and end(values) in usual:
            codes.append(float(end(values)))
            values = values[values != codes[-1]]
    if not codes or not len(values):
        return sorted(codes)

    # The other values take back each code that is close to them, from the innermost outwards.
    low, high = values.min(), values.max()
    spread = compressed(values).std()
    suspects = []
    for code in reversed(codes):
        is_symmetric = code == -high  # as on a scale from -2 to 2 that has no 0
        nearest = min(max(code, low), high)
        if _stands_apart(code, nearest, spread) and not is_symmetric:
            suspects.append(code)
        else:
            low, high = min(low, code), max(high, code)
    return sorted(suspects)


def zero_stands_apart(nonzero: np.ndarray) -> bool:
    """Whether 0 stands apart from a column's other values, if it has any."""
    if not len(nonzero):
        return True
    return _stands_apart(0, np.abs(nonzero).min(), compressed(nonzero).std())


def _stands_apart(code: float, nearest: float, spread: float) -> bool:
    """Whether the gap to the nearest other value exceeds their spread, and is no step of 1."""
    gap = abs(compressed(code) - compressed(nearest))
    return bool(abs(code - nearest) != 1 and gap > spread)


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
    ends = (judged.min(), judged.max())
    is_pair = ends in ((0, 1), (1, 2)) and _are_within(judged, 0, 2)
    is_sure_pair = is_pair and len(judged) >= 2 * MIN_VALUES
    is_long = _are_within(judged, *_YEARS)
    is_short = _are_within(judged, 0, 99)
    is_mixed = _YEARS[0] <= ends[1] <= _YEARS[1] and _mixes_years(values[values <= ends[1]])
    return Forms(
        zero_one=is_sure_pair and ends == (0, 1),
        one_two=is_sure_pair and ends == (1, 2),
        other_than_pair=not is_pair and ends[0] != ends[1],
        long_years=is_long and len(judged) >= MIN_VALUES,
        two_digits=is_short and ends[1] > 0,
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
    if len(years) < 5 or not (_are_within(years, *_YEARS) and _are_within(short, 0, 99)):
        return False
    if not short.any():  # zeros alone more likely mean missing
        return False
    # So does a 99 among the years 2015 to 2024. Some short year must fit in with the long ones.
    earliest, latest = years.min() - _YEARS_BEYOND, years.max() + _YEARS_BEYOND
    return bool(((short - earliest) % 100 <= latest - earliest).any())


def _read_as_dates(values: np.ndarray) -> np.ndarray:
    """Return, for each value, whether it reads as a date from 1900 to 2100, as 20260301 does."""
    in_range = (values > 1900_01_00) & (values < 2100_12_32)
    month, day = np.divmod(values[in_range] % 10000, 100)
    is_date = np.zeros(len(values), dtype=bool)
    is_date[in_range] = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (day % 1 == 0)
    return is_date


def has_dates(values: np.ndarray) -> bool:
    """Whether a column of numbers is one of dates, or some have strayed among its small values."""
    is_date = _read_as_dates(values)
    if is_date.all():
        return len(values) >= 5
    if not is_date.any():
        return False
    return bool(is_date.mean() > 0.9 or np.abs(values[~is_date]).max() < 1e5)
