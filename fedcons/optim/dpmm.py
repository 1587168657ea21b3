"""The decentralised proximal method of multipliers."""

from functools import partial

import numpy as np
import torch
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.exact.coupled import Share
from fedcons.optim.exact.methods.dpmm import SCHEDULES, CoupledDPMM, SharedModelDPMM
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.parameters import Parameters
from fedcons.optim.wrapping import Trained, Wrapper, WrapperOptions

#: On mini-batches, the share of a drift from the latest mix that the local steps undo.
_PROXIMAL = 0.1


class DPMM(Wrapper):
    """The decentralised proximal method of multipliers (Gong and Zhang).

    With `equality` or `inequality` it minimises Σ f_i(x_i), each agent over its own parameters,
    subject to Σ G_i(x_i) = 0 or ≤ 0::

        u = y − γλ
        x̂ ≈ argmin f(x) + |Π(u + γG(x))|²/(2γ) + |x − x_k|²/(2α),  to within ε_k
        ŷ = Π(u + γG(x̂))
        x ← (1 − θ)x + θx̂;  Δ = β Σ L_ij ŷ_j;  λ ← λ + Δ;  y ← ŷ − γΔ

    With neither it runs on the dual, where y is one model that all agents share.

    Args:
        params: A torch optimizer to take the local steps, or parameters or their groups.
        lr: Another name for `gamma`, which LR schedulers can reach.
        equality: Returns this agent's share of the constraints that must sum to 0.
        inequality: Returns its share of the convex constraints that must sum to at most 0.
        gamma, alpha, beta: γ, α and β, chosen from the problem unless given.
        relaxation: θ, in (0, 2).
        epsilon: "proportional" (to the last move), "inverse_square" (1/k²), "geometric" (0.9ᵏ),
            or a constant.
        **options: As in docs/python.md. With constraints, `l1` and `bounds` are each agent's own.

    Example::

        optimizer = DPMM([power], equality=lambda: power.sum() - demand, bounds=(0, capacity))
        while not optimizer.converged:
            optimizer.step(closure)
        price = -optimizer.multipliers
    """

    label = "dpmm"

    def __init__(
        self,
        params: Trained,
        lr: float | None = None,
        *,
        equality: Share | None = None,
        inequality: Share | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        relaxation: float = 1.0,
        epsilon: str | float = "proportional",
        **options: Unpack[WrapperOptions],
    ) -> None:
        if lr is not None and gamma is not None:
            raise InputError("lr is another name for gamma; give only one")
        given = {"gamma": lr if gamma is None else gamma, "alpha": alpha, "beta": beta}
        gamma, alpha, beta = (
            None if value is None else arguments.number(name, value, positive=True)
            for name, value in given.items()
        )
        theta = arguments.number("relaxation", relaxation, positive=True, below=2)
        if isinstance(epsilon, str):
            arguments.choice("epsilon", epsilon, SCHEDULES)
        else:
            epsilon = arguments.number("epsilon", epsilon, positive=True)
        self.shares_model = shared = equality is None and inequality is None
        if shared and (alpha is not None or theta != 1):
            raise InputError("alpha and relaxation apply only with equality or inequality")
        self._settings = {"whether there are constraints": not shared, "gamma": gamma, "beta": beta}
        coupled = partial(
            CoupledDPMM, equality=equality, inequality=inequality, alpha=alpha, theta=theta
        )
        self._start = partial(SharedModelDPMM if shared else coupled, beta=beta, epsilon=epsilon)
        self._form = LoopSettings(proximal=_PROXIMAL) if shared else None
        super().__init__(params, gamma, **options)
        limit = 2 / self._member.network.graph.spectrum[1]
        if beta is not None and (gamma is None or gamma * beta >= limit):
            raise InputError(
                f"beta needs gamma too, with gamma · beta below {limit:.4g} on this graph"
            )

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G: equalities first. Empty until the first step."""
        found = np.zeros(0) if self.shares_model else self.iteration.multipliers
        return torch.tensor(found, dtype=Parameters(self.param_groups).dtype)
