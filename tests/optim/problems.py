"""Small problems with answers from CVXPY, and the agent that solves them."""

from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
import torch
import torch.distributed as dist
from scipy import sparse

from fedcons import ConvergenceError, optim
from fedcons.models.linear import LinearModel
from fedcons.models.losses import loss_named
from fedcons.models.objective import Objective
from fedcons.network.exchange import Network
from fedcons.recipe.optimizers import OPTIMIZERS

AGENTS, WIDTH = 4, 5
#: Every exported optimizer that trains one shared model.
SHARED = {c.__name__: c for c in OPTIMIZERS.values() if c.shares_model}
TORCH_LOSSES = {
    "linear": lambda z, y: 0.5 * (z[:, 0] - y).square().mean(),
    "logistic": lambda z, y: torch.nn.functional.softplus(z[:, 0] * (1 - 2 * y)).mean(),
    "hinge": lambda z, y: (1 + z[:, 0] * (1 - 2 * y)).relu().mean(),
}


@dataclass(frozen=True)
class Case:
    loss: str
    l2: float = 0.02
    l1: float = 0.0
    bounds: tuple | None = None
    classes: int = 2
    #: Agent 2 alone knows that the parameters lie in a ball of this radius.
    radius: float | None = None
    autograd: bool = False
    is_sparse: bool = False

    @property
    def outputs(self):
        return self.classes if self.classes > 2 else 1


CASES = {
    "ridge": Case("linear"),
    "lasso": Case("linear", l2=0, l1=0.2),
    "non-negative": Case("linear", bounds=(0, None)),
    "logistic": Case("logistic"),
    "sparse rows": Case("logistic", is_sparse=True),
    "elastic net in a box": Case("logistic", l1=0.03, bounds=(-0.4, 0.6)),
    "softmax": Case("logistic", classes=3),
    "poisson": Case("poisson"),
    "squared hinge": Case("squared_hinge"),
    "hinge": Case("hinge"),
    "one-vs-rest hinge": Case("hinge", classes=3),
    "l1 hinge": Case("hinge", l1=0.03),
    "closure": Case("logistic", autograd=True),
    "closure lasso": Case("linear", l1=0.2, autograd=True),
    "private ball": Case("linear", radius=0.8, autograd=True),
}


def shards(case):
    """Sites that differ in size and in their features' means."""
    rng = np.random.default_rng(3)
    truth = rng.normal(size=(WIDTH, case.outputs)) * np.array([1, 0, 1, 0.05, 1])[:, None]
    for agent in range(AGENTS):
        x = rng.normal(0.3 * agent - 0.4, 1, size=(30 + 20 * agent, WIDTH))
        z = x @ truth + rng.normal(size=(len(x), case.outputs))
        if case.loss == "linear":
            yield x, z[:, 0] + 1
        elif case.loss == "poisson":
            yield x, rng.poisson(np.exp(0.3 * z[:, 0])).astype(float)
        else:
            yield x, z.argmax(axis=1) if case.classes > 2 else (z[:, 0] > 0).astype(int)


def pooled(case):
    return [np.concatenate(part) for part in zip(*shards(case), strict=True)]


def formulate(case):
    x, y = pooled(case)
    w, b = cp.Variable((WIDTH, case.outputs)), cp.Variable((1, case.outputs))
    z = x @ w + np.ones((len(x), 1)) @ b
    signs = np.where(y[:, None] == (np.arange(3) if case.classes > 2 else 1), 1, -1)
    shortfall = cp.pos(1 - cp.multiply(signs, z))
    total = {
        "linear": cp.sum_squares(z[:, 0] - y) / 2,
        "poisson": cp.sum(cp.exp(z)) - y @ z[:, 0],
        "hinge": cp.sum(shortfall),
        "squared_hinge": cp.sum_squares(shortfall),
        "logistic": cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(signs > 0, z))
        if case.classes > 2
        else cp.sum(cp.logistic(-cp.multiply(signs, z))),
    }[case.loss]
    low, high = case.bounds or (None, None)
    constraints = ([] if low is None else [w >= low]) + ([] if high is None else [w <= high])
    if case.radius:
        constraints.append(cp.norm(cp.vstack([w, b])) <= case.radius)
    objective = total / len(x) + case.l2 / 2 * cp.sum_squares(w) + case.l1 * cp.sum(cp.abs(w))
    return cp.Problem(cp.Minimize(objective), constraints), w, b


def solve_exactly(problem):
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return problem.value


@cache
def optimum(case):
    problem, w, b = formulate(case)
    return solve_exactly(problem), np.r_[w.value.T.ravel(), b.value.ravel()]


def objective_at(case, flat):
    problem, w, b = formulate(case)
    w.value, b.value = flat[: -case.outputs].reshape(-1, WIDTH).T, flat[None, -case.outputs :]
    return problem.objective.value


def score_error(case, flat):
    def scores(v):
        z = pooled(case)[0] @ v[: -case.outputs].reshape(-1, WIDTH).T + v[-case.outputs :]
        return z - z.mean(axis=1, keepdims=True) if case.classes > 2 else z

    best = scores(optimum(case)[1])
    return np.linalg.norm(scores(flat) - best) / np.linalg.norm(best)


def build(case, name, dtype=torch.float64, **options):
    """This agent's model, optimizer and closure. On a thread, give its network as `topology`."""
    network = options.get("topology")
    rank = network.rank if isinstance(network, Network) else dist.get_rank()
    x, y = list(shards(case))[rank]
    model = LinearModel(WIDTH, case.outputs).to(dtype)
    if case.radius and rank == 2:
        options["project"] = lambda v: v * min(1, case.radius / (v.norm().item() or 1))
    penalised = {"weight_decay": case.l2, "l1": case.l1, "bounds": case.bounds}
    groups = [{"params": [model.weight], **penalised}, {"params": [model.bias]}]
    optimizer = getattr(optim, name)(groups, weight=len(x), **options)

    def closure():
        loss = TORCH_LOSSES[case.loss](model(torch.tensor(x, dtype=dtype)), torch.tensor(y))
        loss.backward()
        return loss

    if not case.autograd:
        rows = sparse.csr_array(x) if case.is_sparse else x
        closure = Objective(model, loss_named(case.loss, case.outputs), rows, y)
    return model, optimizer, closure


def solve(case, name, max_steps=5000, options=None):
    model, optimizer, closure = build(case, name, **(options or {}))
    try:
        while not optimizer.converged and optimizer.steps < max_steps:
            optimizer.step(closure)
        status = "converged" if optimizer.converged else "max_steps"
    except ConvergenceError as error:
        status = type(error).__name__
    return status, optimizer.steps, model.flat().astype(float)
