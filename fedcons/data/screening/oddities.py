"""What one site can see in a numeric column: a totals row, likely codes for missing, and dates."""

from collections.abc import Mapping

import numpy as np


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
    if len(values) <= 5:
        return None
    last, others = values[-1], values[:-1]
    # The first rows rule out nearly every column, which then need not be read in full.
    if not _is_far_larger(last, others[:100]) or not _is_far_larger(last, others):
        return None
    if np.count_nonzero(np.nan_to_num(values)) <= 5:
        return None
    sum_of_others = np.nansum(values) - last
    return last / sum_of_others if sum_of_others else None


def _is_far_larger(value: float, others: np.ndarray) -> bool:
    return bool(abs(value) >= 3 * np.abs(np.nan_to_num(others)).max())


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
