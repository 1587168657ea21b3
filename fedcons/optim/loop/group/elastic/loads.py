"""What a script has loaded into its agent, in whichever order, and how much training that holds."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from fedcons.optim.loop.state import LoopState
from fedcons.optim.replica import loading, sharing
from fedcons.optim.replica.agreement import Replica


class Loads:
    """Pairs an optimizer's state with the weights of the same checkpoint.

    Only the state says how much training is behind them. Its checksums say which they are.
    """

    def __init__(self, replica: Replica, trained: Sequence[torch.Tensor], agents: int) -> None:
        self._replica = replica
        self._trained = trained
        self._agents = agents
        #: The state that has been loaded since the last comparison, if any.
        self._state: LoopState | None = None

    def describe_weights(self, state: LoopState) -> LoopState:
        """A state that has been loaded and not yet used is saved with its own weights' entries."""
        if (loaded := self._state) is None:
            return state
        return replace(
            state,
            training=self.training,
            checksums=loaded.checksums,
            model_checksums=loaded.model_checksums,
            common=loaded.common,
        )

    def note_state(self, state: LoopState) -> None:
        """A state that has no checksums claims any weights that were loaded too early."""
        self._state = state
        if self.training and not (state.checksums or self.has_new_weights()):
            loading.restore_overwritten(self._replica, saved=None)

    @property
    def has_state(self) -> bool:
        return self._state is not None

    @property
    def training(self) -> int:
        """The training behind what has been loaded. Weights without a state count for none."""
        state = self._state or LoopState()
        # A state that does not count its training is taken to be of a run with every agent.
        return state.steps * self._agents if state.training is None else state.training

    def has_new_weights(self) -> bool:
        """Say whether the trained weights are others than the optimizer was made with."""
        return any(sharing.checksum(t) != self._replica.first_checksums[t] for t in self._trained)

    def has_saved_weights(self) -> bool | None:
        """Say whether they are the state's own. It is None if no state says which those are."""
        saved = (self._state or LoopState()).checksums_by_key(self._replica.first_checksums)
        return all(sharing.checksum(t) == saved.get(t) for t in self._trained) if saved else None

    def drop_own_steps(self) -> None:
        """Take a site's own steps out of the weights from its checkpoint."""
        for tensor, values in zip(
            self._trained, self._state.common if self._state else (), strict=False
        ):
            tensor.detach().copy_(values)

    def forget(self) -> None:
        """The agents have compared what they loaded."""
        self._state, self._replica.overwritten = None, {}
