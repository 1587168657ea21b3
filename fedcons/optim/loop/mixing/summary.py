"""The figures that are summed over the agents beside their moves."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedcons.optim.loop.statistics import StepStatistics


@dataclass(frozen=True)
class Summary:
    """One agent's figures, or their sums over all agents. A flag is 0 or 1, and its sum a count."""

    #: For each tensor, the running sum of |force|², and that of |move / lr|² times T². Both are 0
    #: at an agent that has not stepped since the last exchange.
    forces: np.ndarray
    moves: np.ndarray
    #: For each tensor, `Uses.ahead` and its square. Both are 0 where the two above are.
    uses: np.ndarray
    squared_uses: np.ndarray
    #: For `match_ddp`: a `sketch` of the signs of the latest force, and its squared length.
    signs: np.ndarray
    squared_signs: float

    #: The fields of a `LoopStatus`.
    busy: float
    failed: float
    residual: float
    has_stepped: float
    has_reloaded: float
    #: Whether the multipliers must stay as they are.
    holds_multipliers: float
    #: Whether an agent that has stepped knows that a loop clips.
    clips: float
    #: The agents that have a move, those whose move has a jump in it, and those that refuse jumps.
    movers: float
    jumps: float
    refusals: float
    #: What `CommonBuffers` sends, and what the group does.
    buffers: np.ndarray
    group_words: np.ndarray

    def stiffness(self) -> np.ndarray:
        """Return r / T for each tensor. It is 0 for one that no agent has moved."""
        return np.nan_to_num(np.sqrt(self.forces / self.moves), posinf=0)

    def steps_that_count(self) -> np.ndarray:
        """Estimate from below the most steps on a gradient that any agent has given each tensor.

        A sum can give no maximum. This is exact if all agents that took any steps took as many.
        """
        return np.asarray(np.round(self.squared_uses / np.maximum(self.uses, 1)))

    def compare_signs(self, statistics: StepStatistics, agents: float, steps: int) -> None:
        """A sum's square, less its terms' squares, is the sum of the products of pairs of terms."""
        if agents > 1 and self.squared_signs:
            products = self.signs @ self.signs - self.squared_signs
            statistics.record_agreement(
                float(products / ((agents - 1) * self.squared_signs)), steps
            )


def sketch(values: np.ndarray, size: int) -> np.ndarray:
    """Fold a vector into a shorter one. On average, that keeps the products between vectors."""
    buckets = np.arange(len(values)) % size
    return np.bincount(buckets, values * _coin_tosses(len(values)), minlength=size)


@lru_cache(maxsize=8)
def _coin_tosses(count: int) -> np.ndarray:
    """Draw 1 or −1, alike at every agent. NumPy never changes what a `RandomState` draws."""
    return 2 * np.random.RandomState(0).randint(2, size=count) - 1
