"""An Opacus optimizer whose noised gradient is known, and has nothing of the rows in it."""

import torch

from fedcons.optim import PPCM

#: What each step takes off every weight of the layer that is trained.
SILENCED_STEP = 0.05


def silenced(model, layer):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    def replace_gradients(_):
        for p in layer.parameters():
            p.grad.fill_(SILENCED_STEP)
            p.grad_sample = p.summed_grad = None  # which the Trainer's `zero_grad` would leave

    GradSampleModule(layer)  # which puts its hooks on the layer
    ppcm = PPCM(torch.optim.SGD(layer.parameters(), lr=1.0), model=model)
    private = DPOptimizer(ppcm, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=8)
    private.attach_step_hook(replace_gradients)
    return private
