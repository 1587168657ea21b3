"""The search for a solver's loosest sufficient tolerance, which both sides of a race go through.

The peers' environment imports this module too, so it must not import fedcons.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: Tolerances are 10 to the minus one of these, or lie halfway between two such.
EXPONENTS = range(1, 14)
#: Two errors count as alike if the larger is within this factor of the smaller.
ALIKE = 1.25
#: A solver has stalled if this many tighter powers of ten bring no gain.
PATIENCE = 3
#: Loose tolerances often give one and the same poor answer. That is no stall, so a solver can only
#: stall once its objective's excess is below this.
NEAR = 1e-4
#: No tighter tolerance is tried after a fit that took this many seconds.
TOO_SLOW = 15


@dataclass(frozen=True)
class Fit:
    """What a solver achieved at one tolerance."""

    #: None stands for fedcons's default.
    tolerance: float | None
    seconds: float
    #: The objective divided by that of fedcons at its default tolerance, minus 1.
    excess: float
    #: The relative L2 distance of the coefficients, intercepts included, from the optimum.
    error: float


def coefficient_error(found: np.ndarray, optimum: np.ndarray) -> float:
    return float(np.linalg.norm(found - optimum) / np.linalg.norm(optimum))


def loosest(fit_at: Callable[[float], Fit], measure: Callable[[Fit], float], target: float) -> Fit:
    """Return the fit at the loosest tolerance that brings `measure` down to `target`.

    If the solver stalls short of the target, return the loosest fit that is about as good as its
    best, so that it is not charged for iterations that gain nothing.
    """
    fits: list[Fit] = []
    for exponent in EXPONENTS:
        fit = fit_at(10.0**-exponent)
        fits.append(fit)
        if measure(fit) <= target:
            break
        if exponent == EXPONENTS[-1] or fit.seconds > TOO_SLOW or _has_stalled(fits, measure):
            target = ALIKE * min(map(measure, fits))
            break
    sufficient = next(fit for fit in fits if measure(fit) <= target)
    if sufficient is fits[0]:
        return sufficient
    halfway = fit_at(sufficient.tolerance * 10**0.5)
    return halfway if measure(halfway) <= target else sufficient


def _has_stalled(fits: list[Fit], measure: Callable[[Fit], float]) -> bool:
    if len(fits) <= PATIENCE:
        return False
    earlier, latest = fits[-1 - PATIENCE], fits[-1]
    return earlier.excess < NEAR and measure(earlier) < ALIKE * measure(latest)
