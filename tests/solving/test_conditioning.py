"""Shifting or scaling a column gives the reference answer, except in the cases named here."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch.distributed as dist
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from fedcons import spawn
from fedcons.recipe.schema import Model, Stop
from fedcons.sklearn import LinearRegression
from fedcons.training.in_memory import Plan, TrainingRows, train_shard
from tests.commands import distance
from tests.optim.problems import SHARED, Case, formulate, pooled, solve_exactly

pytestmark = pytest.mark.usefixtures("shared_agents")

EXACT = [method.label for method in SHARED.values() if method.exact]
MODELS = {
    "linear": ("linear", 2),
    "logistic": ("logistic", 2),
    "softmax": ("logistic", 3),
    "poisson": ("poisson", 2),
    "squared hinge": ("squared_hinge", 2),
    "hinge": ("hinge", 2),
}
PENALTIES = {
    "none": (0, 0, None),
    "l2": (0.02, 0, None),
    "l1": (0, 0.02, None),
    "bounds": (0, 0, [-0.2, 0.6]),
    "all": (0.02, 0.02, [-0.2, 0.6]),
}


class Column(NamedTuple):
    """What is done to the first column, and whether the rows are then given as a sparse matrix."""

    shift: float
    scale: float
    is_sparse: bool


SHIFTED, TINY, HUGE = Column(1e9, 1, True), Column(0, 1e-6, False), Column(0, 1e6, False)
EXTREMES = [SHIFTED, TINY, HUGE]
#: The extremes at which a method does not converge in its 300 steps, by model and penalty.
OUT_OF_STEPS = {
    ("dpmm", "hinge", "l1"): [SHIFTED, HUGE],
    ("dpmm", "hinge", "bounds"): [SHIFTED],
    ("lbfgs", "softmax", "l1"): [HUGE],
    ("lbfgs", "softmax", "all"): [HUGE],
    ("gradient_tracking", "linear", "l2"): [TINY],
    ("gradient_tracking", "logistic", "none"): EXTREMES,
    ("gradient_tracking", "logistic", "l2"): [HUGE],
    ("gradient_tracking", "logistic", "l1"): [SHIFTED, HUGE],
    ("gradient_tracking", "logistic", "bounds"): [HUGE],
    ("gradient_tracking", "logistic", "all"): [HUGE],
    ("gradient_tracking", "softmax", "none"): EXTREMES,
    ("gradient_tracking", "softmax", "l2"): EXTREMES,
    ("gradient_tracking", "softmax", "l1"): EXTREMES,
    ("gradient_tracking", "softmax", "bounds"): EXTREMES,
    ("gradient_tracking", "softmax", "all"): [HUGE],
    ("gradient_tracking", "poisson", "l2"): [TINY],
    ("gradient_tracking", "squared hinge", "none"): EXTREMES,
    ("gradient_tracking", "squared hinge", "l2"): EXTREMES,
    ("gradient_tracking", "squared hinge", "l1"): [SHIFTED, HUGE],
    ("gradient_tracking", "squared hinge", "bounds"): [HUGE],
    ("gradient_tracking", "squared hinge", "all"): [HUGE],
}


def expected_statuses(method, model, penalty, column):
    """How a fit must end. One that converges must also have the reference answer."""
    if model == "hinge" and method == "lbfgs":
        return {"stalled", "max_steps"}  # rounding decides when its line search gives up at a kink
    if model == "hinge" and method in ("ppcm", "extend_music", "gradient_tracking"):
        return {"max_steps"}  # they need a smooth loss
    slow_at = OUT_OF_STEPS.get((method, model, penalty), [])
    if column in slow_at:
        return {"max_steps"}
    if slow_at and column not in EXTREMES:
        return {"converged", "max_steps"}  # between the extremes, it may be on either side
    return {"converged"}


def fit(model, x, y, method="auto", steps=2000):
    """Rows are dealt out in turn."""
    own = slice(dist.get_rank(), None, dist.get_world_size())
    plan = Plan(model, False, {"name": method}, Stop(max_steps=steps), "ring", [], False)
    return train_shard(plan, TrainingRows(x[own], None, y[own], None))


def reference(case, penalty, scale):
    """On the unchanged rows, with the first column's penalty changed to match."""
    (l2, l1, bounds), (problem, w, b) = penalty, formulate(case)
    factor = np.r_[1 / scale, np.ones(w.shape[0] - 1)][:, None]
    # Where the penalty dwarfs the loss, the variable is the penalised coefficient instead.
    held = np.minimum(1, 1 / factor) if l2 or l1 or bounds else np.ones_like(factor)
    v = cp.Variable(w.shape)
    weights = cp.multiply(held * factor, v)
    objective = (
        problem.objective.expr + l2 / 2 * cp.sum_squares(weights) + l1 * cp.sum(cp.abs(weights))
        if l2 or l1
        else problem.objective.expr
    )
    constraints = [w == cp.multiply(held, v)]
    if bounds:
        reach = np.minimum(1e3, 1 / (held * factor))
        constraints += [v >= bounds[0] * reach, v <= bounds[1] * reach]
    return solve_exactly(cp.Problem(cp.Minimize(objective), constraints)), w, b


def check(model, penalty, shift, scale, is_sparse, methods):
    (loss, classes), (l2, l1, bounds) = MODELS[model], PENALTIES[penalty]
    case = Case(loss, l2=0, classes=classes)
    x, y = pooled(case)
    changed = x.copy()
    changed[:, 0] = (x[:, 0] + shift) * scale
    kind = {"kind": "svm", "loss": loss} if "hinge" in loss else {"kind": loss}
    settings = Model(l2=l2, l1=l1, bounds=bounds, **kind)
    rows = sparse.csr_array(changed) if is_sparse else changed

    def agent():
        return [fit(settings, rows, y, name, 2000 if name == "auto" else 300) for name in methods]

    best, w, b = reference(case, PENALTIES[penalty], scale)
    wanted = x @ w.value + b.value
    for name, found in zip(methods, spawn(agent, 2)[0], strict=True):
        expected = expected_statuses(name, model, penalty, Column(shift, scale, is_sparse))
        assert found.status in expected, f"{name}, shift {shift}, scale {scale}: {found.reason}"
        if found.status != "converged":
            continue
        scores = changed @ found.weights.T + found.intercepts
        if loss == "hinge":
            losses = np.maximum(0, 1 - (2 * y - 1) * scores[:, 0]).mean()
            penalties = l2 / 2 * np.sum(found.weights**2) + l1 * np.abs(found.weights).sum()
            assert losses + penalties == pytest.approx(best, rel=1e-5), name
        else:
            assert distance(np.squeeze(scores), np.squeeze(wanted)) < 1e-5, name


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.sampled_from(list(MODELS)),
    st.sampled_from(list(PENALTIES)),
    st.sampled_from([1e9, 0, 30, -1e5]),
    st.sampled_from([1, 1e-6, 1e-3, 1e3, 1e6]),
    st.booleans(),
    st.sampled_from(EXACT),
)
def test_a_shifted_or_scaled_column(model, penalty, shift, scale, is_sparse, method):
    check(model, penalty, shift, scale, is_sparse, ["auto", method])


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_penalty_and_method_at_the_extremes(model, penalty):
    for shift, scale, is_sparse in EXTREMES:
        check(model, penalty, shift, scale, is_sparse, ["auto", *EXACT])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("width", [3, 1100])
@pytest.mark.parametrize("bounds", [None, [0, None]])
def test_a_direction_that_rounding_hides_is_not_converged(width, bounds):
    """The target follows the difference of two columns that agree in nine digits."""
    rng = np.random.default_rng(0)
    x = sparse.random(4000, width, min(1, 10 / width), "lil", random_state=0)
    start, stay = rng.normal(size=(2, 4000))
    x[:, 0], x[:, 1] = start[:, None], (1e-9 * stay - start)[:, None]
    x, y = sparse.csr_array(x), stay + 0.1 * rng.normal(size=4000)
    found = spawn(fit, 2, (Model("linear", l2=0, bounds=bounds), x, y, "auto", 300))[0]
    error = np.mean((x @ found.weights[0] + found.intercepts - y) ** 2)
    assert found.status != "converged" or error < 0.011


def test_a_stall_names_the_columns(train):
    rng = np.random.default_rng(0)
    start, stay, other = rng.normal(size=(3, 200))
    np.savez("t.npz", X=np.c_[other, start, start + 1e-9 * stay], y=stay + other)
    run = train("data.file=t.npz", "model.kind=linear", "model.l2=0", "agents=2", status=3)
    assert "'1', '2' may be nearly collinear" in run.err


def test_the_estimator_with_a_date_typed_as_a_number():
    from sklearn import linear_model

    x, y = pooled(Case("linear"))
    x[:, 0] += 20260301
    found = LinearRegression(positive=True, agents=2).fit(x, y)
    wanted = linear_model.LinearRegression(positive=True).fit(x, y)
    np.testing.assert_allclose(found.coef_, wanted.coef_, atol=1e-7)
    np.testing.assert_allclose(found.predict(x), wanted.predict(x), atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("how", ["complete", "one column", "a difference", "none"])
def test_separation_past_a_thousand_parameters(how):
    rng = np.random.default_rng(0)
    levels = np.arange(22_000) % 1100
    x = sparse.lil_array(sparse.csr_array((np.ones(len(levels)), (np.arange(len(levels)), levels))))
    y = np.where(
        np.arange(len(levels)) < 2200, np.arange(len(levels)) >= 1100, rng.random(len(levels)) < 0.5
    )
    if how == "complete":
        y = levels % 2 == 0
    elif how != "none":
        y[levels == 7] = True
    if how == "a difference":
        x[levels == 8, 7] = 1
    found = spawn(fit, 2, (Model(l2=0), sparse.csr_array(x), y * 1))[0]
    assert found.status == ("converged" if how == "none" else "diverged"), found.reason
    assert how == "none" or "no finite optimum" in found.reason
