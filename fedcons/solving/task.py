"""What the agents minimise, as the solver sees it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fedcons.network.exchange import Network
from fedcons.optim.base import Optimizer
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.numerics.problem import Closure
from fedcons.recipe.optimizers import Method


@dataclass
class Measurement:
    """Where the agents stand. `x` is their mean model, or this agent's own variables."""

    x: np.ndarray
    objective: float
    disagreement: float
    violation: float


class Task(Protocol):
    """Every method is called by all agents together."""

    network: Network
    #: Turns the objective that an optimizer reports into the recipe's.
    objective_scale: float

    def choose_method(self) -> Method: ...
    def make_optimizer(
        self, network: Network, method: Method, tol: float | None
    ) -> tuple[Optimizer, Closure]: ...
    def measure(self, iteration: Iteration, own: bool = False) -> Measurement:
        """With `own`, at the method's last iterate, even if verification has improved on it."""

    def initial_objective(self) -> float: ...
    def distance(self, x: np.ndarray, optimum: np.ndarray) -> float: ...
    def fingerprint(self) -> str: ...
