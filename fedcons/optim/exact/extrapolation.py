"""Anderson's extrapolation, with inner products that travel beside the exchanges.

Near the solution a step is affine, so weights that shorten a window of moves still hold when they
arrive, some steps later. All agents apply the same weights, which keeps Σ μ at 0.

A *state* is an array with a row for each part of a method's state, such as x and μ, with the model
first. A *move* is the difference that a step makes to it, and a *jump* is an extrapolation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.late import LateSum

#: The moves in a window.
_WINDOW = 12
#: Earlier windows whose last move joins in. Without them, window after window can gain nothing.
_ANCHORS = 3
#: Past this many values in a state, the window would take too much memory.
_LARGEST_STATE = 500_000
#: A jump may be so many times the longest move in its window.
_LONGEST_JUMP = 1e4
#: Multiplies a move by the metric in which the method measures it.
MoveMetric = Callable[[np.ndarray], np.ndarray]


class _Anchor(NamedTuple):
    """What is kept of an earlier window. It is stored as one array, of which these are views."""

    last_move: np.ndarray
    after_last_move: np.ndarray
    #: The state some steps later, when the window's weights had arrived.
    before_jump: np.ndarray


class _Products(NamedTuple):
    """One agent's inner products for a window, or their sum over all agents."""

    #: Whether the step changed within the window, at any agent.
    disturbed: bool
    #: The squared length of the last move before the last jump.
    squared_move_before_jump: float
    #: The Gram matrix of the anchors' last moves, the window's moves, and the ways back from the
    #: window's end to the anchors, in that order.
    gram: np.ndarray

    def pack(self) -> np.ndarray:
        return np.r_[float(self.disturbed), self.squared_move_before_jump, self.gram.ravel()]

    @classmethod
    def unpack(cls, words: np.ndarray) -> "_Products":
        disturbed_agents, squared_move = words[:2]
        gram = words[2:]
        return cls(bool(disturbed_agents), squared_move, gram.reshape(math.isqrt(len(gram)), -1))


@dataclass
class Extrapolation:
    """Watches a method's states, and now and then jumps to where they are heading.

    Once a window is full, `advance` launches the late sum of its inner products, and the method
    steps on. When the sum arrives it jumps, or undoes a jump that did harm, and a new window
    begins. The fields are part of the saved state.
    """

    #: The latest states.
    states: list[np.ndarray] = field(default_factory=list)
    #: An `_Anchor` for each of the last windows.
    anchors: list[np.ndarray] = field(default_factory=list)
    #: The last move and the state after it, of the window whose products are on their way.
    ending: np.ndarray | None = None
    products: LateSum = field(default_factory=LateSum)
    #: Whether this agent's step has changed within the window.
    disturbed: bool = False
    #: The state that the last jump left, and this agent's share of its last move's squared length.
    left: np.ndarray | None = None
    before: float = math.inf
    #: The steps still to sit out, and how many the last harmful jump cost.
    pause: int = 0
    penalty: int = 0

    def restart(self) -> None:
        """Forget every move so far. Call it when the step changes in a way that all agents know."""
        self.states = []
        self.anchors = []
        self.products.values = None
        self.disturbed = False
        self.left = None
        self.before = math.inf

    def set_model(self, x: np.ndarray) -> None:
        """Put a model that the user has set into every state, so that no jump can undo that."""
        self.disturbed = True
        states = self.states + [anchor.before_jump for anchor in self._named_anchors()]
        if self.left is not None:
            states.append(self.left)
        for model, *_ in states:
            model[:] = x

    def advance(self, network: Network, state: np.ndarray, metric: MoveMetric) -> np.ndarray:
        """Take in the state after a step, and return the state to go on from."""
        if self.pause > 0:
            self.pause -= 1
            return state
        if state.size > _LARGEST_STATE:
            return state
        self.states = [*self.states[-_WINDOW:], state]
        if self.products.values is None and len(self.states) > _WINDOW:
            self._launch_products(metric)
        total = self.products.take(network)
        if total is None or self.ending is None:
            return state
        return self._end_window(_Products.unpack(total), self.ending, metric)

    def _named_anchors(self) -> list[_Anchor]:
        return [_Anchor(*stored) for stored in self.anchors]

    def _launch_products(self, metric: MoveMetric) -> None:
        state = self.states[-1]
        window = np.diff(self.states, axis=0)
        anchors = self._named_anchors()
        earlier_moves = [anchor.last_move for anchor in anchors]
        ways_back = [anchor.after_last_move - state for anchor in anchors]
        moves = np.array([*earlier_moves, *window, *ways_back])
        gram = np.tensordot(moves, np.array([metric(move) for move in moves]), ([1, 2], [1, 2]))
        self.ending = np.array([window[-1], state])
        self.products.launch(_Products(self.disturbed, self.before, gram).pack())

    def _end_window(
        self, products: _Products, ending: np.ndarray, metric: MoveMetric
    ) -> np.ndarray:
        """Act on the summed products, and return the state to go on from."""
        state = self.states[-1]
        weights = None
        if not products.disturbed:
            last = len(self.anchors) + _WINDOW - 1
            has_shortened = products.gram[last, last] < products.squared_move_before_jump
            if self.left is not None and not has_shortened:
                return self._undo_jump(self.left)
            weights = _weights(products.gram, len(self.anchors))
        if weights is None:
            self.restart()
        else:
            state = self._jump(weights, ending, metric)
        self.states = [state]
        return state

    def _undo_jump(self, left: np.ndarray) -> np.ndarray:
        """Go back, since the last jump cost more than a window of plain steps could win back."""
        self.restart()
        self.penalty = 2 * self.penalty + _WINDOW
        self.pause = self.penalty
        return left

    def _jump(self, weights: np.ndarray, ending: np.ndarray, metric: MoveMetric) -> np.ndarray:
        """Return the latest states combined by these weights, and note how to go back."""
        previous, state = self.states[-2:]
        anchor_states = [anchor.before_jump for anchor in self._named_anchors()]
        combined = np.array([*anchor_states, *self.states[1:]])

        move = state - previous
        self.left = state
        self.before = float(np.vdot(move, metric(move)))
        last_move, after_last_move = ending
        new_anchor = np.array(_Anchor(last_move, after_last_move, before_jump=state))
        self.anchors = [*self.anchors, new_anchor][-_ANCHORS:]
        self.disturbed = False
        return state + np.tensordot(weights, combined - state, 1)


def _weights(gram: np.ndarray, anchors: int) -> np.ndarray | None:
    """Return the c, with Σ c = 1, that makes Σ c_j move_j shortest, or None if that is no use.

    It is no use if the jump leads backwards, since a point that the steps move away from is a
    saddle or a maximum. A jump that is too long is shortened by a ridge.
    """
    moves = anchors + _WINDOW
    last = moves - 1
    lengths = np.sqrt(gram.diagonal()[:moves])
    if not (np.isfinite(gram).all() and lengths.all()):
        return None
    cosines = gram[:moves, :moves] / np.outer(lengths, lengths)
    longest_jump = _LONGEST_JUMP * lengths[anchors:].max()
    ridge = 1e-14
    while ridge < 1:
        weights = np.linalg.solve(cosines + ridge * np.eye(moves), 1 / lengths) / lengths
        weights /= weights.sum()
        # The jump from the window's end, as a combination of the vectors that `gram` is of.
        jump = np.r_[np.zeros(anchors + 1), -np.cumsum(weights[anchors:-1]), weights[:anchors]]
        if jump @ gram @ jump <= longest_jump**2:
            leads_forwards = (jump @ gram)[last] + gram[last, last] > 0
            return weights if leads_forwards else None
        ridge *= 100
    return None
