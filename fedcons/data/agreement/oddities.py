"""Cells that one site can see are odd: a totals row, a code for missing, and dates as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


def _usual_codes() -> set[float]:
    """List the numbers that people write for "missing", such as -1, 77, 998 and -999.9."""
    spellings = ["9", "98", "97"]
    for length in range(2, 10):
        spellings += ["7" * length, "8" * length]
        spellings += ["9" * length + ending for ending in ("", "8", "7", ".9", ".99")]
    codes = {float(spelling) for spelling in spellings}
    return codes | {-code for code in codes} | {-1.0, -2.0, -7.0, -8.0}


_USUAL_CODES = _usual_codes()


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
    sizes = np.abs(np.nan_to_num(values))
    if np.count_nonzero(sizes) <= 5 or sizes[-1] < 3 * sizes[:-1].max():
        return None
    sum_of_others = np.nansum(values) - values[-1]
    return values[-1] / sum_of_others if sum_of_others else None


@dataclass
class MissingCode:
    """A value that `find_missing_code` suspects to mean "missing"."""

    value: float
    #: The number of cells that hold it.
    count: int
    #: Whether it needs no comparison with other sites.
    blatant: bool


def find_missing_code(values: np.ndarray) -> MissingCode | None:
    """Look for a usual code that stands apart at an end of the values, which have no NaN."""
    if len(values) < 10:
        return None
    for code in {values.min(), values.max()} & _USUAL_CODES:
        rest = values[values != code]
        count = len(values) - len(rest)
        if len(rest) < 5:
            continue
        is_small = abs(code) < 10  # -1 and 9 are often real, so they need more evidence
        if is_small and (count < 3 or len(values) < 20):
            continue

        distance = np.abs(rest - code).min()
        spread = np.ptp(rest)
        deviation = rest.std()
        if not spread or distance < max(2, deviation):
            continue
        has_long_tail = np.abs(rest - rest.mean()).max() > 6 * deviation  # large values are usual
        is_far_out = distance >= 3 * spread and not has_long_tail
        is_only_negative = code < 0 <= rest.min()
        blatant = is_far_out or (is_only_negative and not is_small)
        return MissingCode(float(code), count, bool(blatant))
    return None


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
