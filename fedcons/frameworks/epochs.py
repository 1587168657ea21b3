"""Where a step lies among the epochs, for an agent whose `steps` has jumped."""

from typing import NamedTuple


class Position(NamedTuple):
    """The point that training has reached once a step has been taken."""

    #: The step's epoch, from 0.
    epoch: int
    #: That epoch's steps and batches so far, the step's own included.
    steps: int
    batches: int

    @classmethod
    def after(cls, step: int, batches_in_epoch: int, batches_in_step: int) -> "Position":
        """`step` counts from 1. An epoch's last step takes whatever batches are left."""
        steps_in_epoch = -(-batches_in_epoch // batches_in_step)
        epoch, earlier = divmod(step - 1, steps_in_epoch)
        return cls(epoch, earlier + 1, min((earlier + 1) * batches_in_step, batches_in_epoch))
