"""The DPMM paper's two examples, in which each agent has variables of its own."""

import math

import numpy as np
import torch
from torch.nn.functional import softplus

from fedcons.data.datasets import coupled_part
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.base import Optimizer
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.numerics.problem import Closure
from fedcons.recipe.optimizers import OPTIMIZERS, Method
from fedcons.solving.task import Measurement


class CoupledTask:
    """A `Task` in which each agent has its own variables x, and constraints tie them together.

    Each agent keeps x in a box and has an L1 penalty on it. The agents' A x − b must sum to zero.
    In `coupled_logistic` an agent's loss is softplus(a·x). In `coupled_lasso` it is |C x − d|²/2,
    and the agents' softplus(a·x) − f must also sum to at most zero.
    """

    objective_scale = 1.0

    def __init__(self, network: Network, name: str, seed: int) -> None:
        self.network = network
        self._name = name
        self._part = coupled_part(name, seed, network.rank, network.size)

    def choose_method(self) -> Method:
        return Method("dpmm", reason="the agents' variables are tied by constraints")

    def make_optimizer(
        self, network: Network, method: Method, tol: float | None
    ) -> tuple[Optimizer, Closure]:
        part = self._part
        is_lasso = self._name == "coupled_lasso"
        a, A, b, C, d = map(torch.from_numpy, (part.a, part.A, part.b, part.C, part.d))
        x = torch.zeros(len(a), dtype=torch.float64, device="cpu", requires_grad=True)

        def closure() -> torch.Tensor:
            loss = (C @ x - d).square().sum() / 2 if is_lasso else softplus(a @ x)
            loss.backward()
            return loss

        constraints = {"equality": lambda: A @ x - b}
        if is_lasso:
            constraints["inequality"] = lambda: softplus(a @ x) - part.f
        options = {
            "l1": part.l1,
            "bounds": (part.low, part.high),
            **constraints,
            **method.arguments,
        }
        optimizer = OPTIMIZERS[method.name]([x], topology=network, tol=tol, **options)
        return optimizer, closure

    def initial_objective(self) -> float:
        return math.inf  # the boxes keep every objective within reason

    def measure(self, iteration: Iteration, unpolished: bool = False) -> Measurement:
        """The agents share no variables, so their disagreement is that of their multipliers."""
        network = self.network
        problem = iteration.problem
        x = iteration.x
        multipliers = iteration.multipliers

        own_loss, _ = problem.evaluate(x)
        (objective,) = network.sum(Purpose.MODEL, own_loss + problem.penalty.value(x))
        violation = iteration.violation()

        (mean,) = network.mean(Purpose.MODEL, multipliers)
        (variance,) = network.mean(Purpose.MODEL, np.sum((multipliers - mean) ** 2))
        disagreement = math.sqrt(variance) / (np.linalg.norm(mean) or 1)
        return Measurement(x, objective, disagreement, violation)

    def distance(self, x: np.ndarray, optimum: np.ndarray) -> float:
        squared_error, squared_norm = self.network.sum(
            Purpose.MODEL, np.sum((x - optimum) ** 2), optimum @ optimum
        )
        return math.sqrt(squared_error / (squared_norm or 1))

    def fingerprint(self) -> str:
        return self._name
