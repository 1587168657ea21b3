"""The projection-based prediction-correction method."""

from functools import partial

import torch
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.exact.methods.ppcm import AdaptivePPCM, FixedStepPPCM, PublishedPPCM
from fedcons.optim.exact.stepper import Exact
from fedcons.optim.wrapping import Trained, Wrapper, WrapperOptions


class PPCM(Wrapper):
    """Projection-based prediction-correction (Han Long), with one exchange a step.

    With a metric K that all agents share, a local metric R, and the prox P::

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
        **options: `topology`, `weight`, `local_steps`, `compress` and the rest of docs/python.md.

    Example::

        optimizer = PPCM(torch.optim.AdamW(model.parameters(), lr=1e-3))
        loss.backward()
        optimizer.step()

    Example::

        optimizer = PPCM(model.parameters(), topology="ring", weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    label = "ppcm"

    def __init__(
        self,
        params: Trained,
        lr: float | None = None,
        *,
        published: bool = False,
        first_version: bool = False,
        step_length: str = "unit",
        relaxation: float = 1.5,
        **options: Unpack[WrapperOptions],
    ) -> None:
        self._settings = {
            "published": arguments.flag("published", published),
            "first_version": arguments.flag("first_version", first_version),
            "step_length": arguments.choice("step_length", step_length, ("unit", "optimal")),
            "relaxation": arguments.number("relaxation", relaxation, positive=True, below=2),
        }
        if first_version and not published:
            raise InputError("first_version is a version of the paper, so it needs published=True")
        self._gamma = float(relaxation) if step_length == "optimal" else None
        if published:
            self._start = partial(
                PublishedPPCM, relaxation=self._gamma, first_version=first_version
            )
        if published or (self._gamma and isinstance(params, torch.optim.Optimizer)):
            self._form = None
        super().__init__(params, lr, **options)

    def _run(self) -> Exact:
        if self._exact is None and not self._settings["published"]:
            chosen = all(group["lr"] is None for group in self.param_groups)
            self._start = partial(AdaptivePPCM if chosen else FixedStepPPCM, relaxation=self._gamma)
        return super()._run()
