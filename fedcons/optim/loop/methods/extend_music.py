"""ExtendMUSIC on mini-batches."""

import numpy as np
import torch

from fedcons.optim.loop.gradients import Forces, Gradients
from fedcons.optim.loop.methods.ppcm import LoopPPCM


class LoopExtendMUSIC(LoopPPCM):
    """Each step goes along the last two gradients. g_prev is 0 at first::

        the local optimizer steps along (g + g_prev)/2 − μ,  and then g_prev ← g
        at an exchange:  μ moves as in PPCM,  and x takes the mix x̄

    The paper takes the sum of the two. With their mean, lr means what it does in other methods.
    """

    def forces(self, gradients: Gradients) -> Forces:
        forces = gradients.less_multipliers(may_be_changed=True)
        for index, force in enumerate(forces.tensors):
            if force is None:
                continue
            if (gradient := gradients.of(index)) is not None:
                force.sub_(gradient, alpha=gradients.factor / 2)
            if (previous := self.memory.get(index)) is not None:
                force.add_(previous, alpha=1 / 2)
        return forces

    def after_step(self, gradients: Gradients) -> None:
        for index in np.flatnonzero(~gradients.is_left_out).tolist():
            if (gradient := gradients.of(index)) is None:
                self.memory.pop(index, None)
            elif index in self.memory and not gradient.is_sparse:
                torch.mul(gradient, gradients.factor, out=self.memory[index])
            else:
                self.memory[index] = gradient.to_dense() * gradients.factor
