"""Every optimizer on every problem that it supports, against CVXPY."""

import numpy as np
import pytest
import torch

from fedcons import spawn
from tests.optim.problems import (
    AGENTS,
    CASES,
    SHARED,
    Case,
    build,
    objective_at,
    optimum,
    score_error,
    solve,
)
from tests.threads import spawn_threads

pytestmark = pytest.mark.usefixtures("shared_agents")

EXACT = [name for name, method in SHARED.items() if method.exact]
INEXACT = [name for name in SHARED if name not in EXACT]
SLOW_PROBLEMS = {
    "non-negative",
    "sparse rows",
    "poisson",
    "squared hinge",
    "one-vs-rest hinge",
    "closure lasso",
}


def supports(name, case):
    if case.loss == "hinge":
        return name in ("DPMM", "Newton")
    if name == "GradientTracking":  # its prox comes before the mixing, which biases it
        return not (case.l1 or case.bounds or case.radius)
    return not case.radius or SHARED[name].takes_private_sets


def run(case, name, max_steps=5000, **options):
    """On threads, unless a topology is given, which then has to be laid over real processes."""

    def on_thread(network):
        return solve(case, name, max_steps, {"topology": network, **options})

    if "topology" in options:
        results = spawn(solve, AGENTS, (case, name, max_steps, options))
    else:
        results = spawn_threads(on_thread, AGENTS)
    assert len({result[:2] for result in results}) == 1, "agents must end alike, at one step"
    if results[0][0] == "converged":
        assert len({result[2].tobytes() for result in results}) == 1
    return results[0]


@pytest.mark.slow_if(lambda name, problem: name == "GradientTracking" and problem != "ridge")
@pytest.mark.slow_if(lambda problem: problem in SLOW_PROBLEMS)
@pytest.mark.parametrize(
    ("name", "problem"), [(n, p) for n in EXACT for p, case in CASES.items() if supports(n, case)]
)
def test_exact_methods_reach_the_optimum(name, problem):
    case = CASES[problem]
    status, _, flat = run(case, name)
    best, solution = optimum(case)
    assert status == "converged"
    if case.loss == "hinge":
        assert objective_at(case, flat) == pytest.approx(best, rel=1e-5)
    else:
        assert score_error(case, flat) < 1e-5
    if case.l1:
        assert np.array_equal(flat == 0, np.abs(solution) < 1e-7)
        assert (flat == 0).any()
    if case.bounds:
        assert flat[:-1].min() >= case.bounds[0]
    if case.radius:
        assert np.linalg.norm(flat) == pytest.approx(case.radius, rel=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda problem: problem not in ("ridge", "private ball"))
@pytest.mark.parametrize(
    ("name", "problem"),
    [
        (name, problem)
        for name in INEXACT
        for problem in ("ridge", "elastic net in a box", "closure")
    ]
    + [("WAGM", "private ball")],
)
def test_inexact_methods_get_near_and_claim_no_more(name, problem):
    case = CASES[problem]
    status, _, flat = run(case, name, max_steps=300)
    assert status != "converged"
    assert 1e-5 < score_error(case, flat) < (0.5 if case.radius else 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "autograd", "endings", "gap"),
    [
        ("ExtendMUSIC", False, {"max_steps"}, 0.01),
        ("ExtendMUSIC", True, {"max_steps"}, 50),  # it sees no curvature, and bounces far away
        ("Newton", False, {"converged"}, 1e-5),
        ("Newton", True, {"max_steps", "StalledError"}, 1e-3),
        ("LBFGS", False, {"max_steps", "StalledError"}, 1e-5),
        ("LBFGS", True, {"max_steps", "StalledError"}, 1e-5),
    ],
)
def test_a_frozen_iterate_on_a_hinge_is_not_converged(name, autograd, endings, gap):
    """`gap` bounds the objective's relative excess, which is 1.7 at the start."""
    case = Case("hinge", autograd=autograd)
    status, _, flat = run(case, name, max_steps=60 if name == "Newton" else 300)
    assert status in endings
    assert objective_at(case, flat) == pytest.approx(optimum(case)[0], rel=gap)


@pytest.mark.slow
@pytest.mark.parametrize("autograd", [False, True])
def test_ppcm_passes_near_a_hinges_optimum_and_is_not_converged(autograd):
    """It does not stay there. Where it is at the end turns on the data's last bits."""
    case = Case("hinge", autograd=autograd)

    def path(network):
        model, optimizer, closure = build(case, "PPCM", topology=network)
        points = []
        for _ in range(300):
            optimizer.step(closure)
            points.append(model.flat())
        assert not optimizer.converged
        return points

    best = min(objective_at(case, point) for point in spawn_threads(path, AGENTS)[0][:100:2])
    assert best == pytest.approx(optimum(case)[0], rel=0.05)


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda name, topology: name != "PPCM" and topology != "star")
@pytest.mark.parametrize("topology", ["star", "line", "complete", [[0, 2], [2, 1], [1, 3], [3, 2]]])
@pytest.mark.parametrize("name", ["PPCM", "DPMM", "Newton"])
def test_any_graph(name, topology):
    status, _, flat = run(CASES["logistic"], name, topology=topology)
    assert status == "converged"
    assert score_error(CASES["logistic"], flat) < 1e-5


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", EXACT)
def test_float32(name):
    status, _, flat = run(CASES["closure"], name, dtype=torch.float32)
    assert status == "converged"
    assert score_error(CASES["closure"], flat) < 1e-3


def test_the_optimal_step_length_saves_steps():
    case = Case("linear", autograd=True)
    _, unit, _ = run(case, "PPCM")
    status, optimal, flat = run(case, "PPCM", step_length="optimal")
    assert status == "converged"
    assert score_error(case, flat) < 1e-5
    assert optimal < 0.9 * unit


@pytest.mark.parametrize("name", ["PPCM", "WAGM", "ExtendMUSIC", "DGD"])
def test_a_given_step_size_wins_even_when_it_diverges(name):
    assert run(CASES["ridge"], name, lr=500.0)[0] == "DivergedError"


@pytest.mark.slow
def test_tol_zero_neither_stops_nor_stalls():
    assert run(CASES["ridge"], "PPCM", max_steps=900, tol=0)[:2] == ("max_steps", 900)
