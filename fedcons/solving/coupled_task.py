"""The DPMM paper's two examples, in which each agent has variables of its own."""

import math

import numpy as np
import torch
from torch.nn.functional import softplus

from fedcons.data.datasets import coupled_part
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.base import Optimizer
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.numerics.problem import Closure
from fedcons.recipe.optimizers import OPTIMIZERS, Method, takes
from fedcons.solving.task import Measurement


class CoupledTask:
    objective_scale = 1.0

    def __init__(self, network: Network, name: str, seed: int) -> None:
        self.network, self._name = network, name
        self._part = coupled_part(name, seed, network.rank, network.size)

    def choose_method(self) -> Method:
        return Method("dpmm", reason="the agents' variables are tied by constraints")

    def make_optimizer(
        self, network: Network, method: Method, tol: float | None
    ) -> tuple[Optimizer, Closure]:
        part, lasso = self._part, self._name == "coupled_lasso"
        if lasso and not takes(method.name, "inequality"):
            raise InputError(f"{method.name} takes no inequality, and coupled_lasso has one")
        a, A, b, C, d = map(torch.from_numpy, (part.a, part.A, part.b, part.C, part.d))
        x = torch.zeros(len(a), dtype=torch.float64, requires_grad=True)
        shares = {"equality": lambda: A @ x - b}
        if lasso:
            shares["inequality"] = lambda: softplus(a @ x) - part.f

        def closure() -> torch.Tensor:
            loss = (C @ x - d).square().sum() / 2 if lasso else softplus(a @ x)
            loss.backward()
            return loss

        options = {"l1": part.l1, "bounds": (part.low, part.high), **shares, **method.arguments}
        return OPTIMIZERS[method.name]([x], topology=network, tol=tol, **options), closure

    def initial_objective(self) -> float:
        return math.inf  # the boxes keep every objective within reason

    def measure(self, iteration: Iteration, own: bool = False) -> Measurement:
        network, problem, x, y = self.network, iteration.problem, iteration.x, iteration.multipliers
        (objective,) = network.sum(Purpose.MODEL, problem.evaluate(x)[0] + problem.penalty.value(x))
        violation = iteration.violation()
        (mean,) = network.mean(Purpose.MODEL, y)
        (spread,) = network.mean(Purpose.MODEL, np.sum((y - mean) ** 2))
        return Measurement(x, objective, math.sqrt(spread) / (np.linalg.norm(mean) or 1), violation)

    def distance(self, x: np.ndarray, optimum: np.ndarray) -> float:
        error, size = self.network.sum(Purpose.MODEL, np.sum((x - optimum) ** 2), optimum @ optimum)
        return math.sqrt(error / (size or 1))

    def fingerprint(self) -> str:
        return self._name
