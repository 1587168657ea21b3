"""Judging a site's suspected codes for missing, and its zeros, against the other sites' values."""

import json
import re

import numpy as np

from fedcons.data.screening.findings import Cause, Finding
from fedcons.data.screening.sums import Examined, Sums
from fedcons.data.spelling import quote

#: How many spreads a code must lie from the ordinary values. A code in several cells
#: need not be as far out as one in a single cell, and still less if it is rare at the other sites.
_FAR = 6
_FAR_IF_REPEATED = 4
_FAR_IF_RARE_ELSEWHERE = 2
#: A column's name that needs no quotes as a key in YAML.
_PLAIN_NAME = re.compile(r"\w([\w .-]*\w)?")


def codes_for_missing(name: str, own: Examined, rest: Sums) -> list[Finding]:
    """Judge this site's suspected codes against the ordinary values, and advise on any."""
    total = Sums(*np.add(own.sums, rest))
    far = _distance_needed(own, rest)
    # The other sites judge if they can, since this one may be far larger, or have more faults.
    distances = {code: rest.distance_of(code) or total.distance_of(code) for code in own.suspects}
    codes = []
    # Once one suspect is far enough out, the others need less evidence.
    if any(distance >= far for distance in distances.values()):
        codes = [code for code, distance in distances.items() if distance >= _FAR_IF_RARE_ELSEWHERE]
    cause = Cause.CODE if codes else Cause.ZERO
    cell_count = sum(own.suspects[code] for code in codes)

    # Many columns have true zeros far below their other values, but then at most sites.
    most_have_none = total.sites_without_zeros >= total.sites_with_zeros
    if own.suspect_zeros >= 3 and most_have_none and total.distance_of(0) >= _FAR:
        codes.append(0)
        cell_count += own.suspect_zeros
    if not codes:
        return []

    spelt = [f"{code:.12g}" for code in sorted(codes)]
    detail = (
        f"{cell_count:,} cell(s) of {quote(name)} hold {' or '.join(spelt)}; if that means "
        f"missing, add {{{_as_yaml_key(name)}: [{', '.join(spelt)}]}} to data.missing_values"
    )
    return [Finding(name, cause, detail)]


def _as_yaml_key(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name):
        return name
    return json.dumps(name, ensure_ascii=not name.isprintable())


def _distance_needed(own: Examined, rest: Sums) -> float:
    """Return how far out a suspect must lie to be taken for a code."""
    count = sum(own.suspects.values())
    # A value in every row may be one fact about the site, such as its number.
    if count in (1, own.sums.value_count):
        return _FAR
    # The half keeps the other sites' rate above zero when they have no code at all.
    rate_elsewhere = (rest.code_count + 0.5) / max(rest.value_count, 1)
    if count >= 3 and count >= 20 * rate_elsewhere * own.sums.value_count:
        return _FAR_IF_RARE_ELSEWHERE
    return _FAR_IF_REPEATED
