"""The figures that are summed over the agents beside their moves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fedcons.network.model_sum.pipeline import PieceMessages


@dataclass(frozen=True)
class Summary:
    """One agent's figures, or their sums over all agents. A flag is 0 or 1, and its sum a count."""

    #: The fields of a `Status`.
    busy: float
    failed: float
    residual: float
    has_stepped: float
    #: Whether the multipliers must stay as they are.
    holds_multipliers: float

    #: For each tensor, the running sum of |force|², and that of |move / lr|² times T². Both are 0
    #: at an agent that has not stepped since the last exchange.
    forces: np.ndarray
    moves: np.ndarray
    #: For `match_ddp`: a `sketch` of the signs of the latest force, and its squared length.
    signs: np.ndarray
    squared_signs: float
    #: What `CommonBuffers` sends.
    buffers: np.ndarray

    def pack(self) -> np.ndarray:
        return np.hstack(list(vars(self).values()), dtype=np.float64)

    def unpack(self, words: np.ndarray) -> "Summary":
        """Read a summary whose fields have the sizes of this one's."""
        found, start = {}, 0
        for name, own in vars(self).items():
            if isinstance(own, np.ndarray):
                found[name], start = words[start : start + len(own)], start + len(own)
            else:
                found[name], start = words[start], start + 1
        return Summary(**found)  # type: ignore[arg-type]


class SummaryPiece:
    """The `Piece` that carries a summary, as the header of a sum."""

    kept_words = 0

    def __init__(self, own: Summary, on_total: Callable[[Summary], None]) -> None:
        #: This agent's figures until the sum has come, and then all agents'.
        self.summary = own
        self._on_total = on_total
        self._own_words = own.pack()
        self.words = len(self._own_words)

    def add(self, messages: PieceMessages) -> None:
        messages.own_sum[:] = sum(messages.partial_sums, self._own_words)

    def take_total(self, messages: PieceMessages) -> None:
        self.summary = self.summary.unpack(messages.total)
        self._on_total(self.summary)


def sketch(values: np.ndarray, size: int) -> np.ndarray:
    """Fold a vector into a shorter one. On average, that keeps the products between vectors."""
    buckets = np.arange(len(values)) % size
    return np.bincount(buckets, values * _coin_tosses(len(values)), minlength=size)


@lru_cache(maxsize=8)
def _coin_tosses(count: int) -> np.ndarray:
    """Draw 1 or −1, alike at every agent. NumPy never changes what a `RandomState` draws."""
    return 2 * np.random.RandomState(0).randint(2, size=count) - 1
