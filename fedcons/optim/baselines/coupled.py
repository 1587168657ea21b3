"""What the baselines for coupled constraints have in common."""

from collections.abc import Callable
from functools import partial

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.coupled import Share
from fedcons.optim.exact.iteration import Iteration


class CoupledBaseline(Optimizer):
    shares_model, step_argument = False, "gamma"
    _iteration: Callable[..., Iteration]

    def __init__(
        self,
        params: ParamsT,
        equality: Share | None,
        inequality: Share | None,
        gamma: float | None,
        **options: Unpack[Options],
    ) -> None:
        gamma = None if gamma is None else arguments.number("gamma", gamma, positive=True)
        self._settings = {"gamma": gamma}
        self._start = partial(
            self._iteration, equality=equality, inequality=inequality, gamma=gamma
        )
        super().__init__(params, **options)

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G: equalities first. Empty until the first step."""
        return torch.tensor(
            self.iteration.multipliers, dtype=self.iteration.problem.parameters.dtype
        )


class EqualityBaseline(CoupledBaseline):
    """One that takes no inequality. Recipes learn that from its signature."""

    def __init__(
        self,
        params: ParamsT,
        *,
        equality: Share,
        gamma: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, equality, None, gamma, **options)
