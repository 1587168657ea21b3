"""What the baselines for coupled constraints have in common: their arguments, and their γ."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.coupled import CoupledIteration, Share
from fedcons.optim.exact.iteration import Iteration, Setup


@dataclass(eq=False)
class CoupledBaselineIteration(CoupledIteration):
    """An iteration whose γ is the user's, or else is chosen and adapted as DPMM's is."""

    given_gamma: float | None

    def gamma(self) -> np.ndarray:
        """Return γ for each constraint."""
        if self.given_gamma is None:
            return self.dual.gamma
        return np.full_like(self.dual.y, self.given_gamma)

    def adapt_gamma(self, shares: np.ndarray) -> None:
        """Call it at the end of each step, with G at the new iterate."""
        if self.given_gamma is None:
            self.tune_gamma(shares)


class CoupledBaseline(Optimizer):
    """The base of the baselines in which each agent has variables of its own.

    Args:
        params: This agent's parameters, or their groups.
        equality: Returns this agent's share of the affine constraints that must sum to 0.
        inequality: Returns its share of the convex constraints that must sum to at most 0. Only
            IPLUX takes it.
        gamma: The penalty γ. Unless it is given, it is chosen from the problem.
        **options: As in docs/python.md.
    """

    shares_model = False
    step_argument = "gamma"
    _argument_names = ("equality", "inequality", "gamma")
    takes_inequality: ClassVar[bool] = False
    _iteration: ClassVar[type[CoupledBaselineIteration]]

    def __init__(
        self,
        params: ParamsT,
        *,
        equality: Share | None = None,
        inequality: Share | None = None,
        gamma: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        name = type(self).__name__
        if inequality is not None and not self.takes_inequality:
            raise InputError(f"{name} takes no inequality; use DPMM or IPLUX")
        if equality is None and inequality is None:
            wanted = "an equality or an inequality" if self.takes_inequality else "an equality"
            raise InputError(f"{name} needs {wanted}")
        self._equality = equality
        self._inequality = inequality
        self._gamma = arguments.optional_number("gamma", gamma, positive=True)
        super().__init__(params, **options)

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G: equalities first. Empty until the first step."""
        return self._constraint_multipliers()

    def _make_iteration(self, setup: Setup) -> Iteration:
        return self._iteration(setup, self._equality, self._inequality, self._gamma)

    def _shared_settings(self) -> dict[str, object]:
        return {"gamma": self._gamma}
