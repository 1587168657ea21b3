"""DPMM on mini-batches."""

from fedcons.optim.loop.gradients import Forces, Gradients
from fedcons.optim.loop.methods.ppcm import LoopPPCM

#: The share of a drift from the latest mix that one period's local steps undo.
_PULL = 0.1


class LoopDPMM(LoopPPCM):
    """The E local steps solve DPMM's proximal problem roughly. y is the latest mix::

        the local optimizer steps along g − μ + (0.1 r / E)(x − y)
        at an exchange:  μ moves as in PPCM,  x takes the mix x̄,  and y ← x

    With E = 1 every step starts at y, so this is PPCM.
    """

    def forces(self, gradients: Gradients) -> Forces:
        forces, local_step = gradients.less_multipliers(), self._local_step
        if self.memory:
            share = _PULL / self._settings.local_steps
            stiffness = local_step.statistics.stiffness() * local_step.directions()
            for index, mix in self.memory.items():
                if (force := forces.tensors[index]) is not None:
                    force.add_(local_step.tensors[index] - mix, alpha=share * stiffness[index])
        return forces

    def after_mixing(self) -> None:
        if self._settings.local_steps > 1:
            self.memory = {}  # which frees the last copy first
            self.memory = {index: x.clone() for index, x in enumerate(self._local_step.tensors)}

    def after_restart(self) -> None:
        self.memory = {}
