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
    """Where the agents stand at one step. `Task.measure` makes it, from sums over all agents."""

    #: The agents' mean model or, in a coupled problem, this agent's own variables.
    x: np.ndarray
    #: The whole problem's objective at `x`, penalties included.
    objective: float
    #: How far the agents' models, or their multipliers, are from their mean, relative to its norm.
    disagreement: float
    #: The largest amount by which a bound or a constraint is broken.
    violation: float


class Task(Protocol):
    """One agent's share of a problem, in a form that any optimizer can be built on.

    `ModelTask` and `CoupledTask` are the two kinds. A method may send messages, so all agents must
    call it together.
    """

    network: Network
    #: The objective that an optimizer reports, times this, is the recipe's objective.
    objective_scale: float

    def choose_method(self) -> Method:
        """Return the method that `optimizer.name=auto` stands for."""

    def make_optimizer(
        self, network: Network, method: Method, tol: float | None
    ) -> tuple[Optimizer, Closure]:
        """Return a new optimizer at the starting point, and the closure to step it with."""

    def measure(self, iteration: Iteration, unpolished: bool = False) -> Measurement:
        """Measure where the agents stand.

        With `unpolished`, measure the method's own last iterate, even if verification has
        improved on it.
        """

    def initial_objective(self) -> float:
        """Return the objective at the starting point, against which divergence is judged."""

    def distance(self, x: np.ndarray, optimum: np.ndarray) -> float:
        """Return the relative error of `x`, over all agents."""

    def fingerprint(self) -> str:
        """Return a digest of this agent's data, by which a resumed run notices a change."""
