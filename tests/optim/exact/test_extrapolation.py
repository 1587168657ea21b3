"""Extrapolation, on maps whose fixed points are known, and inside the methods."""

from functools import partial

import numpy as np
import pytest
import torch

from fedcons import optim
from fedcons.network.exchange import Network
from fedcons.optim.exact.extrapolation import Extrapolation
from tests.optim.problems import AGENTS, CASES, build
from tests.threads import spawn_threads


def iterate(step, start, steps):
    """Return every iterate of one agent that applies `step`, and extrapolates after each."""
    extrapolation = Extrapolation()
    network = Network(None)
    states = [np.array([start], dtype=float)]
    for _ in range(steps):
        states.append(extrapolation.advance(network, step(states[-1]), lambda move: move))
    return np.array(states)[:, 0]


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_a_slow_contractions_fixed_point(seed):
    rng = np.random.default_rng(seed)
    rates = np.r_[0.999, rng.uniform(0, 0.9, 4)]
    point = rng.normal(size=5)
    found = iterate(lambda x: point + rates * (x - point), np.zeros(5), 80)[-1]
    np.testing.assert_allclose(found, point, atol=1e-7)  # 80 plain steps leave 92% of the error


def test_it_does_not_jump_to_a_point_that_the_steps_leave():
    assert iterate(lambda x: 1.05 * x, [1e-3], 60)[-1] == pytest.approx(1e-3 * 1.05**60)


def test_a_jump_that_does_harm_is_undone():
    """The steps head for 1000, but the fixed point is 50, and beyond it they are long."""

    def wall(x):
        return np.where(x < 40, x + 1e-3 * (1000 - x), np.where(x < 60, 0.99 * x + 0.5, x - 5))

    states = iterate(wall, [0.0], 150)[:, 0]
    assert states.max() > 900
    assert states[-1] == pytest.approx(50, abs=5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PPCM", "DPMM", "ExtendMUSIC"])
def test_a_state_saved_at_any_step_goes_on_to_the_same_bits(name):
    """Windows and late sums are then at every stage."""

    def agent(network):
        anew = partial(build, CASES["elastic net in a box"], name, tol=0, topology=network)
        model, optimizer, closure = anew()
        states = []
        for _ in range(70):
            optimizer.step(closure)
            states.append(optimizer.state_dict())
        for state in states[2:-1:5]:
            again, resumed, closure = anew()
            resumed.load_state_dict(state)
            while resumed.steps < 70:
                resumed.step(closure)
            assert np.array_equal(again.flat(), model.flat())
        return optimizer.rounds

    assert len(set(spawn_threads(agent, AGENTS))) == 1


def test_a_plain_closure_with_a_condition_number_of_a_thousand():
    def agent(network):
        x = torch.zeros(6, dtype=torch.float64, requires_grad=True)
        scales = torch.logspace(0, -3, 6)
        optimizer = optim.PPCM([x], topology=network)

        def closure():
            loss = (scales * (x - network.rank) ** 2).sum()
            loss.backward()
            return loss

        while not optimizer.converged and optimizer.steps < 1000:
            optimizer.step(closure)
        return optimizer.converged, x.detach()

    for converged, x in spawn_threads(agent, 3):
        assert converged
        np.testing.assert_allclose(x, 1, rtol=1e-5)
