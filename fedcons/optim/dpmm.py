"""The decentralised proximal method of multipliers."""

import torch
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.exact.coupled import Share
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.methods.dpmm import SCHEDULES, CoupledDPMM, SharedModelDPMM
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.wrapping import ParamsOrOptimizer, WrappingOptimizer, WrappingOptions


class DPMM(WrappingOptimizer):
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
    _argument_names = ("equality", "inequality", "gamma", "alpha", "beta", "relaxation", "epsilon")

    def __init__(
        self,
        params: ParamsOrOptimizer,
        lr: float | None = None,
        *,
        equality: Share | None = None,
        inequality: Share | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        relaxation: float = 1.0,
        epsilon: str | float = "proportional",
        **options: Unpack[WrappingOptions],
    ) -> None:
        if lr is not None and gamma is not None:
            raise InputError("lr is another name for gamma; give only one")
        gamma = lr if gamma is None else gamma
        self._gamma = arguments.optional_number("gamma", gamma, positive=True)
        self._alpha = arguments.optional_number("alpha", alpha, positive=True)
        self._beta = arguments.optional_number("beta", beta, positive=True)
        self._relaxation = arguments.number("relaxation", relaxation, positive=True, below=2)
        self._epsilon: str | float
        if isinstance(epsilon, str):
            self._epsilon = arguments.choice("epsilon", epsilon, SCHEDULES)
        else:
            self._epsilon = arguments.number("epsilon", epsilon, positive=True)
        self._equality = equality
        self._inequality = inequality
        self.shares_model = equality is None and inequality is None
        if self.shares_model and (self._alpha is not None or self._relaxation != 1):
            raise InputError("alpha and relaxation apply only with equality or inequality")
        super().__init__(params, self._gamma, **options)

        limit = 2 / self._replica.network.graph.spectrum[1]
        if self._beta is not None and (self._gamma is None or self._gamma * self._beta >= limit):
            raise InputError(
                f"beta needs gamma too, with gamma · beta below {limit:.4g} on this graph"
            )

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G: equalities first. Empty until the first step."""
        return self._constraint_multipliers()

    def _loop_settings(self) -> LoopSettings | None:
        return LoopSettings(self.label) if self.shares_model else None

    def _make_iteration(self, setup: Setup) -> Iteration:
        if self.shares_model:
            return SharedModelDPMM(setup, beta=self._beta, epsilon=self._epsilon)
        return CoupledDPMM(
            setup,
            equality=self._equality,
            inequality=self._inequality,
            alpha=self._alpha,
            beta=self._beta,
            theta=self._relaxation,
            epsilon=self._epsilon,
        )

    def _method_settings(self) -> dict[str, object]:
        return {
            "whether there are constraints": not self.shares_model,
            "gamma": self._gamma,
            "beta": self._beta,
        }
