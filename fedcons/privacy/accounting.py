"""What steps cost, by Opacus's accountant."""

import contextlib
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from opacus.accountants import PRVAccountant
from opacus.accountants.utils import get_noise_multiplier

from fedcons.errors import InputError


@dataclass(frozen=True)
class Mechanism:
    """All that the cost of one step depends on."""

    #: The noise that a curious site faces, over the clipping norm.
    noise_multiplier: float
    sample_rate: float


#: How many steps each mechanism has taken on a site's rows.
History = Mapping[Mechanism, int]


@dataclass(frozen=True)
class Budget:
    """The ε and δ that all the steps on a site's rows must keep within."""

    epsilon: float
    delta: float

    def cost(self, history: History) -> float:
        """Return the ε of these steps, at this δ."""
        accountant = PRVAccountant()
        accountant.history = [
            (mechanism.noise_multiplier, mechanism.sample_rate, steps)
            for mechanism, steps in history.items()
            if steps
        ]
        with _quietly():
            return float(accountant.get_epsilon(self.delta)) if accountant.history else 0.0

    def steps_within(self, mechanism: Mechanism, planned: int, others: History) -> int:
        """Say how many of the steps that would use it all still fit, beside other mechanisms'."""
        if not others:
            return planned
        return bisect_right(
            range(1, planned + 1),
            self.epsilon,
            key=lambda steps: self.cost({**others, mechanism: steps}),
        )


@cache
def mechanism_for(budget: Budget, sample_rate: float, steps: int) -> Mechanism:
    """Find the least noise with which so many steps keep within the budget. It takes seconds."""
    try:
        with _quietly():
            noise_multiplier = get_noise_multiplier(
                target_epsilon=budget.epsilon,
                target_delta=budget.delta,
                sample_rate=sample_rate,
                steps=steps,
                accountant=PRVAccountant.mechanism(),
            )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Opacus finds no noise for epsilon={budget.epsilon:g} and delta={budget.delta:g}, so "
            f"raise one of them. It says: {error}"
        ) from None
    return Mechanism(float(noise_multiplier), sample_rate)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The accountant warns of the rough bound by which it only chooses its grid."""
    with warnings.catch_warnings(), np.errstate(divide="ignore"):
        warnings.filterwarnings("ignore", "Optimal order")
        yield
