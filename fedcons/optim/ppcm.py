"""The projection-based prediction-correction method."""

import torch
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.methods.ppcm import AdaptivePPCM, FixedStepPPCM, PublishedPPCM
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.wrapping import (
    ONLY_EXACT_STEPS,
    ParamsOrOptimizer,
    WrappingOptimizer,
    WrappingOptions,
)


class PPCM(WrappingOptimizer):
    """Projection-based prediction-correction (Han Long), with one exchange a step.

    Wrapped round a torch optimizer, it sums the gradients over the graph's links, and takes DDP's
    steps. With `local_steps`, multipliers μ make up for the difference between the agents' data::

        the torch optimizer steps along g − μ
        μ ← μ − c r (x − x̄)     x̄ is the agents' mean, and r the force per unit of move
        x ← x̄

    Given parameters and a closure over the whole shard, it solves exactly and needs no lr. With a
    metric K that all agents share, a local metric R, and the prox P::

        x̃ = P(x − R⁻¹(g(x) − μ)/r)        r grows until the step is safe
        μ ← μ − K Σ w_ij (x̃_i − x̃_j)
        x ← P(x − R⁻¹(g(x̃) − μ)/r)

    K and R come from the curvature when it is offered, and are the identity otherwise. With
    curvature, both corrections are also over-relaxed for as long as that helps. Every so often
    (x, μ) jumps to where its latest moves are heading.

    Args:
        params: A torch optimizer to take the local steps, or parameters or their groups.
        lr: With a closure it fixes r at 1/lr. Without one, it stands for a wrapped SGD.
        published: Run the paper's iteration, which takes two exchanges and may diverge.
        first_version: With `published`, run the paper's first version, which has other weights
            and another residual.
        step_length: "unit", or "optimal" for the paper's α*, at the cost of a tree sum a step.
        relaxation: The γ in (0, 2) that multiplies α*.
        **options: `model`, `local_steps`, `compress`, `topology` and the rest of docs/python.md.

    Example::

        optimizer = PPCM(torch.optim.AdamW(model.parameters(), lr=1e-3), model=model)
        loss.backward()
        optimizer.step()

    Example::

        optimizer = PPCM(model.parameters(), topology="ring", weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    label = "ppcm"
    _argument_names = ("published", "first_version", "step_length", "relaxation")

    def __init__(
        self,
        params: ParamsOrOptimizer,
        lr: float | None = None,
        *,
        published: bool = False,
        first_version: bool = False,
        step_length: str = "unit",
        relaxation: float = 1.5,
        **options: Unpack[WrappingOptions],
    ) -> None:
        self._published = arguments.flag("published", published)
        self._first_version = arguments.flag("first_version", first_version)
        self._step_length = arguments.choice("step_length", step_length, ("unit", "optimal"))
        self._relaxation = arguments.number("relaxation", relaxation, positive=True, below=2)
        if first_version and not published:
            raise InputError("first_version is a version of the paper, so it needs published=True")
        if step_length == "optimal" and isinstance(params, torch.optim.Optimizer):
            raise InputError(ONLY_EXACT_STEPS)
        super().__init__(params, lr, **options)

    def _loop_settings(self) -> LoopSettings | None:
        """Mini-batch steps run loop/methods/ppcm.py."""
        return None if self._published else LoopSettings(self.label)

    def _make_iteration(self, setup: Setup) -> Iteration:
        """Exact steps run one of these, from exact/methods/ppcm.py."""
        relaxation = self._relaxation if self._step_length == "optimal" else None
        if self._published:
            return PublishedPPCM(setup, relaxation, self._first_version)
        if all(lr is None for lr in setup.lrs):
            return AdaptivePPCM(setup, relaxation)
        return FixedStepPPCM(setup, relaxation)

    def _method_settings(self) -> dict[str, object]:
        return {
            "published": self._published,
            "first_version": self._first_version,
            "step_length": self._step_length,
            "relaxation": self._relaxation,
        }
