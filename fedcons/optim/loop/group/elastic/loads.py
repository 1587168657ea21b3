"""What a script has loaded into its agent, in whichever order, and how much training that holds."""

from collections.abc import Iterable, Sequence

import torch

from fedcons.optim.loop.old_states import upgraded
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.state import Packed

#: The entries of a state that describe the weights which were saved with it.
_OF_THE_WEIGHTS = ("training", "checksums", "model_checksums", "common")


class Loads:
    """Pairs an optimizer's state with the weights of the same checkpoint.

    Only the state says how much training is behind them. Its checksums say which they are.
    """

    def __init__(self, replica: Replica, trained: Sequence[torch.Tensor], agents: int) -> None:
        self._replica = replica
        self._trained = trained
        self._agents = agents
        #: The state that has been loaded since the last comparison, if any.
        self._state: Packed = {}
        #: This agent's first values, which another's have overwritten. They stay until it steps.
        self._overwritten: dict[torch.Tensor, torch.Tensor] = {}
        #: The checksums of those tensors and of the trained ones, once the optimizer was made.
        self._made_with: dict[torch.Tensor, int] = {}

    # While the optimizer is made

    def keep(self, tensors: Iterable[torch.Tensor]) -> None:
        """These are about to be overwritten, and may have come from a checkpoint."""
        for tensor in tensors:
            if tensor not in self._overwritten:
                self._overwritten[tensor] = tensor.detach().to("cpu", copy=True)

    def note_making(self) -> None:
        self._made_with = {t: sharing.checksum(t) for t in (*self._trained, *self._overwritten)}

    # Saved states

    def describe_weights(self, training: int) -> Packed:
        """Return a state's entries for the present weights, or those of one not yet used."""
        if self._state:
            return {key: self._state[key] for key in _OF_THE_WEIGHTS if key in self._state}
        return {
            "training": training,
            "checksums": [sharing.checksum(tensor) for tensor in self._replica.first_checksums],
            "model_checksums": self._replica.model.checksums() if self._replica.model else {},
        }

    def note_state(self, snapshot: Packed) -> None:
        """Take note of a state, and put back its weights if they were loaded too early."""
        # A state that does not count its training is taken to be of a run with every agent.
        self._state = {"training": snapshot.get("steps", 0) * self._agents, **upgraded(snapshot)}
        saved = self._saved_checksums()
        untouched = [t for t in self._overwritten if sharing.checksum(t) == self._made_with[t]]
        if saved:
            theirs = [
                t for t in untouched if sharing.checksum(self._overwritten[t]) == saved.get(t)
            ]
        else:
            theirs = untouched if self.training and not self.has_new_weights() else []
        for tensor in theirs:
            sharing.overwrite(tensor, self._overwritten[tensor].to_dense())
            self._made_with[tensor] = sharing.checksum(tensor)

    def _saved_checksums(self) -> dict[torch.Tensor, int]:
        """A state without `model_checksums` has those of the trained tensors, or none at all."""
        state, model = self._state, self._replica.model
        if "model_checksums" not in state:
            return dict(zip(self._trained, state.get("checksums", ()), strict=False))
        saved = dict(zip(self._replica.first_checksums, state["checksums"], strict=False))
        for name, tensor in model.tensors().items() if model else ():
            if name in state["model_checksums"]:
                saved[tensor] = state["model_checksums"][name]
        return saved

    # The comparison with the other agents

    @property
    def training(self) -> int:
        """The training behind what has been loaded. Weights without a state count for none."""
        return int(self._state.get("training", 0))

    def has_new_weights(self) -> bool:
        """Say whether the trained weights are others than the optimizer was made with."""
        return any(sharing.checksum(t) != self._made_with.get(t) for t in self._trained)

    def has_saved_weights(self) -> bool | None:
        """Say whether they are the state's own. It is None if no state says which those are."""
        saved = self._saved_checksums()
        return all(sharing.checksum(t) == saved.get(t) for t in self._trained) if saved else None

    def drop_own_steps(self) -> None:
        """Take a site's own steps out of the weights from its checkpoint."""
        for tensor, values in zip(self._trained, self._state.get("common", ()), strict=False):
            tensor.detach().copy_(values)

    def forget(self) -> None:
        """The agents have compared what they loaded."""
        self._state, self._overwritten = {}, {}
