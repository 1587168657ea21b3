"""Late mixing: Anderson's extrapolation, with inner products that ride on the exchanges.

Near the solution a step is affine, so weights that shorten a window of moves still hold when they
arrive, some steps later. All agents apply the same weights, which keeps Σ μ at 0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.late import LateSum

#: Moves in a window.
_WINDOW = 12
#: Earlier windows whose last move joins in. Without them, window after window can gain nothing.
_ANCHORS = 3
#: Past this many values in a state, the window would take too much memory.
_LARGEST = 500_000
#: A jump may be so many times the longest move in its window.
_REACH = 1e4
#: Applies the method's metric to a move, which has a row for each part of the state.
Weigh = Callable[[np.ndarray], np.ndarray]


def _weights(gram: np.ndarray, count: int) -> np.ndarray | None:
    """c, with Σ c = 1, that makes Σ c_j move_j shortest, or None if that leads backwards.

    `gram` is of `count` moves, the anchors' first, and then of the ways back to the anchors.
    A point that the steps move away from is a saddle or a maximum.
    """
    anchors, last, sizes = count - _WINDOW, count - 1, np.sqrt(gram.diagonal()[:count])
    if not (np.isfinite(gram).all() and sizes.all()):
        return None
    scaled, ridge = gram[:count, :count] / np.outer(sizes, sizes), 1e-14
    while ridge < 1:
        weights = np.linalg.solve(scaled + ridge * np.eye(count), 1 / sizes) / sizes
        weights /= weights.sum()
        jump = np.r_[np.zeros(anchors + 1), -np.cumsum(weights[anchors:-1]), weights[:anchors]]
        if jump @ gram @ jump <= (_REACH * sizes[anchors:].max()) ** 2:
            return weights if (jump @ gram + gram[last])[last] > 0 else None
        ridge *= 100
    return None


@dataclass
class Extrapolation:
    #: The latest states, each a row for every part of the method's state.
    states: list[np.ndarray] = field(default_factory=list)
    #: For each of the last windows: its last move, the state after it, and the state that it left.
    anchors: list[np.ndarray] = field(default_factory=list)
    #: The first two of those, for the window whose products are on their way.
    ending: np.ndarray | None = None
    products: LateSum = field(default_factory=LateSum)
    #: Whether this agent's step has changed within the window.
    disturbed: bool = False
    #: The state that the last jump left, and this agent's share of its last move's squared length.
    left: np.ndarray | None = None
    before: float = math.inf
    #: Steps to sit out, and how many the next failure will cost.
    pause: int = 0
    penalty: int = 0

    def restart(self) -> None:
        """For a change of the step that all agents know of."""
        self.states, self.products.values, self.disturbed = [], None, False
        self.anchors, self.left, self.before = [], None, math.inf

    def set_model(self, x: np.ndarray) -> None:
        """For a change from outside, which no jump may undo."""
        self.disturbed = True
        for state in [*self.states, *(anchor[2] for anchor in self.anchors), self.left]:
            if state is not None:
                state[0] = x

    def advance(self, network: Network, state: np.ndarray, weigh: Weigh) -> np.ndarray:
        """The state to go on from."""
        if self.pause or state.size > _LARGEST:
            self.pause = max(0, self.pause - 1)
            return state
        self.states = [*self.states[-_WINDOW:], state]
        if self.products.values is None and len(self.states) > _WINDOW:
            window = np.diff(self.states, axis=0)
            earlier, back = [a[0] for a in self.anchors], [a[1] - state for a in self.anchors]
            moves, self.ending = np.array([*earlier, *window, *back]), np.array([window[-1], state])
            gram = np.tensordot(moves, np.array([weigh(move) for move in moves]), ([1, 2], [1, 2]))
            self.products.launch(np.r_[self.disturbed, self.before, gram.ravel()])
        if (total := self.products.take(network)) is None or self.ending is None:
            return state

        states, anchors, left = self.states, self.anchors, self.left
        gram, count = total[2:].reshape(_WINDOW + 2 * len(anchors), -1), _WINDOW + len(anchors)
        self.restart()
        if left is not None and not total[0] and not gram[count - 1, count - 1] < total[1]:
            # The last jump has cost more than a window of plain steps could win back.
            self.pause = self.penalty = 2 * self.penalty + _WINDOW
            return left
        if not total[0] and (weights := _weights(gram, count)) is not None:
            self.left, move = state, state - states[-2]
            self.before = float(np.vdot(move, weigh(move)))
            self.anchors = [*anchors, np.array([*self.ending, state])][-_ANCHORS:]
            ends = np.array([*(anchor[2] for anchor in anchors), *states[1:]])
            state = state + np.tensordot(weights, ends - state, 1)
        self.states = [state]
        return state
