"""The figures that are summed over the agents beside their moves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from fedcons.network.model_sum.pipeline import PieceMessages
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.loop.statistics import StepStatistics

#: The range of c. Slower multipliers lag behind the gradients of skewed shards.
_SLOWEST_RATE, _FASTEST_RATE = 0.25, 0.4


@dataclass(frozen=True)
class StepFigures:
    """What the local steps have shown, at one agent or summed over all."""

    #: For each tensor, the running sum of |force|², and that of |move / lr|² times T². Both are 0
    #: at an agent that has not stepped since the last exchange.
    forces: np.ndarray
    moves: np.ndarray
    #: For `match_ddp`: a `sketch` of the signs of the latest force, and its squared length.
    signs: np.ndarray
    squared_signs: float

    @staticmethod
    def of(local_step: LocalStep, trust: float, compares_signs: bool) -> "StepFigures":
        """`trust` is what the agent's move is multiplied by."""
        statistics = local_step.statistics
        # The sketch is a small part of a message, even for a small model in 4 bits.
        size = min(max(local_step.values // 256, 16), 256)
        signs = sketch(statistics.signs * (compares_signs and trust > 0), size)
        lr_sums = trust * statistics.lr_sums
        forces, moves = statistics.forces * (lr_sums > 0), statistics.moves * lr_sums**2
        return StepFigures(forces, moves, signs, signs @ signs)

    def stiffness(self) -> np.ndarray:
        """Return r / T for each tensor. It is 0 for one that no agent has moved."""
        return np.nan_to_num(np.sqrt(self.forces / self.moves), posinf=0)

    def multiplier_steps(self, settings: LoopSettings, directions: np.ndarray) -> np.ndarray:
        """Return c r / T. More local steps make an exchange's evidence better, and c higher."""
        rate = min(max(0.1 * settings.local_steps**0.8, _SLOWEST_RATE), _FASTEST_RATE)
        return rate * settings.multipliers * self.stiffness() * directions

    def compare_signs(self, statistics: StepStatistics, agents: float, steps: int) -> None:
        """A sum's square, less its terms' squares, is the sum of the products of pairs of terms."""
        if agents > 1 and self.squared_signs:
            products = self.signs @ self.signs - self.squared_signs
            statistics.record_agreement(
                float(products / ((agents - 1) * self.squared_signs)), steps
            )


@dataclass(frozen=True)
class Summary(StepFigures):
    """One agent's figures, or their sums over all agents. A flag is 0 or 1, and its sum a count."""

    #: The fields of a `LoopStatus`.
    busy: float
    failed: float
    residual: float
    has_stepped: float
    has_reloaded: float
    #: Whether the multipliers must stay as they are.
    holds_multipliers: float
    #: What `CommonBuffers` sends.
    buffers: np.ndarray


Figures = TypeVar("Figures", bound=StepFigures)


class SummaryPiece(Generic[Figures]):
    """The `Piece` that carries such figures, as the header of a sum."""

    kept_words = 0

    def __init__(self, own: Figures, on_total: Callable[[Figures], None] | None = None) -> None:
        #: This agent's figures until the sum has come, and then all agents'.
        self.summary = own
        self._on_total = on_total
        self.own_words = np.hstack(list(vars(own).values()), dtype=np.float64)
        self.words = len(self.own_words)

    def add(self, messages: PieceMessages) -> None:
        messages.own_sum[:] = sum(messages.partial_sums, self.own_words)

    def take_total(self, messages: PieceMessages) -> None:
        self.read_total(messages.total)

    def read_total(self, words: np.ndarray) -> None:
        totals, start = {}, 0
        for name, own in vars(self.summary).items():
            if isinstance(own, np.ndarray):
                totals[name], start = words[start : start + len(own)], start + len(own)
            else:
                totals[name], start = words[start], start + 1
        self.summary = replace(self.summary, **totals)  # type: ignore[arg-type]
        if self._on_total:
            self._on_total(self.summary)


def sketch(values: np.ndarray, size: int) -> np.ndarray:
    """Fold a vector into a shorter one. On average, that keeps the products between vectors."""
    buckets = np.arange(len(values)) % size
    return np.bincount(buckets, values * _coin_tosses(len(values)), minlength=size)


@lru_cache(maxsize=8)
def _coin_tosses(count: int) -> np.ndarray:
    """Draw 1 or −1, alike at every agent. NumPy never changes what a `RandomState` draws."""
    return 2 * np.random.RandomState(0).randint(2, size=count) - 1
