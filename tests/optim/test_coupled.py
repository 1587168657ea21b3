"""DPMM and Tracking-ADMM on problems where each agent has variables of its own."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from fedcons import ConvergenceError, InputError, optim
from tests.optim.problems import solve_exactly
from tests.threads import spawn_threads


def finish(optimizer, loss, max_steps):
    def closure():
        value = loss()
        value.backward()
        return value

    while not optimizer.converged and optimizer.steps < max_steps:
        optimizer.step(closure)
    return optimizer.converged, optimizer.multipliers.numpy()


def dispatch(network, table, name, demand, max_steps):
    own = torch.tensor(np.array_split(table, network.size)[network.rank])
    power = torch.zeros(len(own), dtype=torch.float64, requires_grad=True)
    optimizer = getattr(optim, name)(
        [power],
        equality=lambda: power.sum() - demand / network.size,
        bounds=(own[:, 3], own[:, 4]),
        topology=network,
    )
    outcome = finish(optimizer, lambda: own[:, 1] @ power**2 + own[:, 2] @ power, max_steps)
    return *outcome, power.detach().numpy()


@pytest.mark.slow_if(lambda name: name == "TrackingADMM")
@pytest.mark.parametrize(("name", "max_steps"), [("DPMM", 500), ("TrackingADMM", 2000)])
def test_ieee_118_dispatch(data, name, max_steps):
    table = np.loadtxt(data / "dispatch/ieee118.csv", delimiter=",", skiprows=1)
    converged, multipliers, powers = zip(
        *spawn_threads(dispatch, 6, (table, name, 4242, max_steps)), strict=True
    )
    power = np.concatenate(powers)
    assert all(converged)
    assert table[:, 1] @ power**2 + table[:, 2] @ power == pytest.approx(125_947.88, rel=1e-5)
    assert power.sum() == pytest.approx(4242, rel=1e-5)
    assert np.all((table[:, 3] <= power) & (power <= table[:, 4]))
    np.testing.assert_allclose(multipliers, -39.3814, rtol=1e-5)


@pytest.mark.slow
def test_an_impossible_demand_is_not_converged():
    table = np.tile([0, 0.01, 20, 0, 10], (6, 1))
    with pytest.raises(ConvergenceError):
        spawn_threads(dispatch, 2, (table, "DPMM", 100, 20_000))


def part(agent):
    rng = np.random.default_rng(agent)
    size = 2 + agent
    return rng.normal(size=(6, size)), 3 * rng.normal(size=6), rng.normal(size=(2, size))


def constrained_lasso(network, options):
    c, d, a = map(torch.tensor, part(network.rank))
    x = torch.zeros(c.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = optim.DPMM(
        [x],
        equality=lambda: a @ x - 0.2,
        inequality=lambda: torch.stack([x @ x - 0.5, x.sum() - 50]),
        l1=0.5 * network.rank,
        bounds=(-0.6, 1),
        topology=network,
        **options,
    )
    return *finish(optimizer, lambda: (c @ x - d).square().sum() / 2, 3000), x.detach().numpy()


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda options: options.get("epsilon") in ("geometric", "inverse_square"))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"epsilon": "geometric"},
        {"epsilon": "inverse_square", "tol": 1e-5},
        {"epsilon": 1e-10, "relaxation": 1.4},
        {"gamma": 1.0, "alpha": 5.0, "beta": 1.0},
    ],
    ids=str,
)
def test_equalities_and_nonlinear_inequalities(options):
    parts = [part(agent) for agent in range(4)]
    xs = [cp.Variable(c.shape[1]) for c, _, _ in parts]
    balance = sum(a @ x - 0.2 for (_, _, a), x in zip(parts, xs, strict=True)) == 0
    whole = cp.hstack(xs)
    ball = cp.sum_squares(whole) <= 2
    cost = sum(
        cp.sum_squares(c @ xs[i] - d) / 2 + 0.5 * i * cp.norm1(xs[i])
        for i, (c, d, _) in enumerate(parts)
    )
    solve_exactly(cp.Problem(cp.Minimize(cost), [balance, ball, whole >= -0.6, whole <= 1]))

    converged, multipliers, found = zip(
        *spawn_threads(constrained_lasso, 4, [options]), strict=True
    )
    assert all(converged)
    np.testing.assert_allclose(np.concatenate(found), whole.value, atol=1e-5)
    np.testing.assert_allclose(
        multipliers[0], np.r_[balance.dual_value, ball.dual_value, 0], atol=1e-4
    )
    assert ball.dual_value > 0.1


def test_agents_must_have_as_many_constraints():
    def agent(network):
        x = torch.zeros(2 + network.rank, requires_grad=True)
        finish(optim.DPMM([x], equality=lambda: x - 1, topology=network), lambda: x @ x, 5)

    with pytest.raises(InputError, match="number of equalities: agent 0 has 2 and agent 1 has 3"):
        spawn_threads(agent, 2)
