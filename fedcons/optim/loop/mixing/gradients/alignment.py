"""Keeping the agents' weights and optimizer states the same, though no exchange carries them.

"Weights that part" in docs/methods.md states the rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.loop.mixing.gradients.drift import WeightSketches
from fedcons.optim.loop.mixing.gradients.states import align_state
from fedcons.optim.replica import sharing


@dataclass(frozen=True)
class Aligned:
    """What an alignment has done at one agent."""

    has_compared_states: bool
    #: Whether it has given up a change that its own loop had made.
    has_lost_change: bool


class Alignment:
    """Finds out when the agents have parted, and knows whose weights count in their mean."""

    def __init__(
        self, tensors: Sequence[torch.Tensor], optimizer: torch.optim.Optimizer, is_elastic: bool
    ) -> None:
        self._tensors = tensors
        self._optimizer = optimizer
        self._is_elastic = is_elastic
        self.sketches = WeightSketches(tensors)
        #: Whether `align` is due, as all agents know, or as only this one does until it tells them.
        self.is_apart = self.is_astray = False
        #: Whether the optimizer's state is known to come from the agents' means alone.
        self.is_state_common = False
        self._is_state_due = False
        #: Since the agents were last found alike: whether the loop has changed the weights, and
        #: whether this agent has taken a step in whose exchange it was not compared.
        self.has_changed = self.has_followed = False
        #: Of the last exchange: this agent's sketch if it was compared, and otherwise the others'.
        self._own_sketch: np.ndarray | None = None
        self.missed_sketch: np.ndarray | None = None
        #: This agent's relative distance from the others, when it was last compared.
        self.distance = 0.0

    def note_change(self) -> None:
        self.has_changed = True

    def note_load(self) -> None:
        """The optimizer's state may be this agent's own."""
        self.is_apart = self.is_astray = self._is_state_due = True
        self.is_state_common = False

    def note_lack_of_model(self) -> None:
        self.has_followed, self.has_changed = True, False

    def note_broken_gradient(self) -> None:
        """The cause may be a weight that the sketch misses."""
        self.is_astray |= not all(tensor.isfinite().all() for tensor in self._tensors)

    def note_step(self, exchange: int, missed_sketch: np.ndarray | None) -> None:
        """The step of that exchange is about to be taken."""
        if missed_sketch is not None:
            self.has_followed = True
            if self._is_elastic:  # where a follower goes on to give gradients
                self.is_astray |= self.sketches.is_astray(exchange, missed_sketch)

    # An exchange

    def sketch_words(self, exchange: int, is_compared: bool) -> np.ndarray:
        self._own_sketch = self.sketches.own(exchange) if is_compared else None
        return self.sketches.words(self._own_sketch)

    @property
    def were_finite(self) -> bool:
        return self._own_sketch is None or bool(np.isfinite(self._own_sketch).all())

    def compare(self, total: np.ndarray, is_due: bool) -> None:
        """Judge the sum of `sketch_words`. `is_due` asks for an alignment, whatever that shows."""
        self.is_apart |= is_due or self.sketches.have_parted(total)
        own, mean = self._own_sketch, self.sketches.mean(total)
        self.missed_sketch = mean if own is None else None
        if own is not None and mean is not None:
            self.distance = self.sketches.distance(own, mean)
            if not self.is_apart:
                self.has_changed = self.has_followed = False

    def align(self, network: Network) -> Aligned:
        """Every agent must call it, while its loop waits."""
        counts = _counts_in_mean(network, not self.has_followed, self.has_changed, self._is_elastic)
        differing = sharing.differing(network, self._tensors)
        sharing.take_means(network, differing, counts)
        (is_state_due,) = network.any(Purpose.CONTROL, self._is_state_due)
        is_left_out = self.has_changed and not (counts or self.has_followed)
        aligned = Aligned(
            has_compared_states=bool(differing or is_state_due),
            has_lost_change=bool(differing) and is_left_out,
        )
        if aligned.has_compared_states:
            may_give = counts and (self.is_state_common or not network.hides_sums)
            align_state(network, self._optimizer, may_give)
            self.is_state_common = True
        self.is_apart = self.is_astray = self._is_state_due = False
        self.has_changed = self.has_followed = False
        return aligned


def _counts_in_mean(network: Network, leads: bool, has_changed: bool, refuses_few: bool) -> bool:
    """Say whether this agent's weights go into the mean that all will take.

    Those of the agents that lead do, or if none does, those of all. `has_changed` says that the
    loop has changed them. With `refuses_few`, a change counts only if all those have made one.
    Under masks it counts only if three have, since the mean would show the change of fewer.
    """
    own = np.zeros((2, 2))
    own[int(leads), int(has_changed)] = 1
    ((followers, leaders),) = network.sum(Purpose.PARAMETERS, own)
    is_candidate = leads or not leaders.any()
    unchanged, changed = leaders if leaders.any() else followers
    is_refused = changed < FEWEST_MASKED if network.hides_sums else refuses_few and unchanged > 0
    if not is_refused:
        return is_candidate
    if unchanged:
        return is_candidate and not has_changed
    unchanged_followers, _ = followers
    return not (has_changed and unchanged_followers)
