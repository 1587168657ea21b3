"""What the local steps show of each tensor, measured on a small sample of its values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from fedcons.optim.loop.clipping import Clipping
from fedcons.optim.loop.gradients import Forces, Uses
from fedcons.optim.loop.samples import SAMPLE_SIZE, sample, sample_places

#: So many of a sample's places are the same at every agent. An agent may move the rest.
_COMMON_PLACES = 256
#: About so many signs ride on each message.
_SIGNS = 2048
#: The running sums forget at this rate in each step.
_MEMORY = 0.95
#: The most that a step is lengthened: √N for the 16 agents that it has been measured on.
_LONGEST = 4.0
#: Such a move is undone before mixing, and would swamp the running sums for thousands of steps.
_SQUARED_MOVE_OF_A_FAULT = 1e30


@dataclass
class StepStatistics:
    """Running measures of the local steps, which give the stiffness and `match_ddp`'s factor.

    Each array but `signs` has an entry for each trained tensor. The fields are part of the saved
    state.
    """

    #: Where the tensor is sampled.
    places: np.ndarray
    #: Running sums of |force|² and of |move / lr|².
    forces: np.ndarray
    moves: np.ndarray
    #: The lr that the stiffness is reckoned at, and the largest lr so far.
    lrs: np.ndarray
    peaks: np.ndarray
    #: T, the sum of the lrs of its steps since mixing with all last set it to 0.
    lr_sums: np.ndarray
    #: The signs of the latest force at the first few places of each tensor, as one vector.
    signs: np.ndarray
    uses: Uses
    #: How often the other agents' signs agree with these beyond chance, from 0 to 1.
    agreement: float = 1.0
    clipping: Clipping = field(default_factory=Clipping)

    @classmethod
    def before_any_step(cls, tensors: Sequence[torch.Tensor]) -> "StepStatistics":
        count = len(tensors)
        # A multiple of 8, so that the signs fill whole words of a message.
        signs_per_tensor = min(_COMMON_PLACES, 8 * max(1, _SIGNS // 8 // count))
        return cls(
            places=sample_places(tensors),
            forces=np.zeros(count),
            moves=np.zeros(count),
            lrs=np.zeros(count),
            peaks=np.zeros(count),
            lr_sums=np.zeros(count),
            signs=np.zeros(count * signs_per_tensor, dtype=np.int8),
            uses=Uses.before_any_step(count),
        )

    def inherit(self, index: int, earlier: "StepStatistics", earlier_index: int) -> None:
        """Take over what was measured of one tensor before the parameter groups changed."""
        self.agreement = earlier.agreement
        self.places[index] = earlier.places[earlier_index]
        self.forces[index] = earlier.forces[earlier_index]
        self.moves[index] = earlier.moves[earlier_index]
        self.lrs[index] = earlier.lrs[earlier_index]
        self.peaks[index] = earlier.peaks[earlier_index]
        self.uses.inherit(index, earlier.uses, earlier_index)

    def inherit_clipping(self, earlier: "StepStatistics") -> None:
        vars(self.clipping).update(vars(earlier.clipping))

    def sample_forces(self, forces: Forces) -> np.ndarray:
        """Sample the forces, and move the places of any whose sample has missed all its values.

        That happens to a tensor with few values in use, such as an embedding. It is then sampled
        where its force is largest.
        """
        rows = sample(forces.tensors, self.places)
        missed = (self.moves == 0) & (forces.squared_norms > 0) & ~rows.any(axis=1)
        for index in np.flatnonzero(missed).tolist():
            force = forces.tensors[index]
            if force is not None:
                count = min(force.numel(), SAMPLE_SIZE - _COMMON_PLACES)
                largest = force.abs().flatten().topk(count).indices
                self.places[index, -count:] = largest.cpu().numpy()
                rows[index] = sample([force], self.places[[index]])[0]
        return rows

    def record_step(
        self, forces: Forces, force: np.ndarray, move: np.ndarray, lrs: np.ndarray
    ) -> None:
        """Add a step along `forces`, given its samples of force and move, and each tensor's lr."""
        has_stepped = np.array([tensor is not None for tensor in forces.tensors])
        force[~has_stepped] = move[~has_stepped] = 0  # weight decay has left those alone too
        force /= forces.unit
        squared_moves = np.square(move).sum(axis=1)
        moved = (lrs > 0) & (squared_moves > 0) & (squared_moves < _SQUARED_MOVE_OF_A_FAULT)
        self.forces[moved] = _MEMORY * self.forces[moved] + np.square(force[moved]).sum(axis=1)
        self.moves[moved] = _MEMORY * self.moves[moved] + squared_moves[moved] / lrs[moved] ** 2
        # Disagreement outlasts a sudden fall of lr, and must not be divided by the new value.
        self.peaks = np.maximum(self.peaks, lrs)
        self.lrs = np.maximum(lrs, np.maximum(0.98 * self.lrs, 0.01 * self.peaks))
        self.lr_sums += has_stepped * np.maximum(lrs, 0.01 * self.peaks)
        signs_per_tensor = len(self.signs) // len(force)
        self.signs = np.sign(force[:, :signs_per_tensor]).astype(np.int8).ravel()

    def stiffness(self) -> np.ndarray:
        """Return r, each tensor's force per unit of move. It is 0 until the tensor has moved."""
        return np.nan_to_num(np.sqrt(self.forces / self.moves) / self.lrs, posinf=0)

    def compare_signs(self, own: np.ndarray, theirs: np.ndarray, steps: int) -> None:
        """Update `agreement` from the neighbours' signs, a row each, sent after so many steps."""
        products = theirs * own
        compared = np.count_nonzero(products)
        if compared:
            self.record_agreement(products.sum() / compared, steps)

    def record_agreement(self, agreement: float, steps: int) -> None:
        """Add a measurement that was made so many steps after the last."""
        weight = min(0.5, 1 - _MEMORY**steps)
        self.agreement += weight * (agreement - self.agreement)

    def lengthening(self, agents: int) -> float:
        """Estimate how much further Adam would go if it saw the agents' mean gradient.

        That is √N where the gradients are all noise, and 1 where they are all alike.
        """
        correlation = math.sin(math.pi / 2 * max(self.agreement, 0))
        return min(_LONGEST, math.sqrt(agents / (1 + (agents - 1) * correlation)))
