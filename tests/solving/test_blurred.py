"""A fit from blurred derivatives ends where an exact one does, or says that it has not."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fedcons.analysis.hidden_terms import stalled_if_hidden
from fedcons.analysis.information import Information
from fedcons.errors import InputError
from fedcons.models.blurring import blur
from fedcons.network.exchange import Network
from fedcons.recipe.optimizers import Method
from fedcons.recipe.reading import load_job
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver
from fedcons.training.run import make_model_task
from tests.commands import distance, pooled_scores, prepared

DRAWS = int(os.environ.get("FEDCONS_DRAWS", "40"))
KINDS = ["linear", "logistic", "poisson", "gamma", "cox", "softmax", "squared_hinge"]
PENALTIES = [[], [], ["model.l2=0"], ["model.l1=0.02"], ["model.bounds=[0,null]"], ["model.l2=9"]]


def fit(frame, keys, folder, is_blurred=True):
    """One site alone has the roughest derivatives, since no other's errors average with its own."""
    frame.to_csv(folder / "rows.csv", index=False)
    recipe = load_job([f"data.files=[{folder}/rows.csv]", "data.target=y", *keys]).recipe
    shard = make_model_task(Network(None), recipe).prepared
    task = ModelTask(Network(None), replace(shard, blurs_derivatives=is_blurred), recipe.model)
    outcome = Solver(task, Method.from_section(recipe.optimizer), recipe.stop).run()
    x = outcome.measurement.x
    return stalled_if_hidden(outcome, Information(task, x), None), task.local_loss.scores(x)


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, rows, width = KINDS[seed % len(KINDS)], rng.choice([120, 600]), rng.choice([1, 3, 12])
    numbers = rng.normal(size=(rows, width)) + rng.choice([0, 3, 100]) * rng.normal(size=(rows, 1))
    frame = pd.DataFrame(numbers).add_prefix("x")
    scores = rng.choice([0, 1]) * numbers[:, 0] / numbers[:, 0].std()
    if rng.random() < 0.6:
        frame["group"] = rng.choice(list("abcd"), rows)
    keys = [f"model.kind={kind}"]
    match kind:
        case "linear":
            y = 50 + scores + rng.normal(size=rows)
        case "poisson":
            y = rng.poisson(np.exp(scores))
        case "gamma":
            y = rng.gamma(2, np.exp(scores))
        case "softmax":
            y, keys = np.digitize(scores + rng.logistic(size=rows), [-1, 1]), []
        case _:
            y = 1 * (scores > rng.logistic(size=rows))
    if kind == "cox":
        frame["time"] = rng.exponential(np.exp(-scores))
        keys.append("data.time=time")
    if kind == "squared_hinge":
        keys = ["model.kind=svm", "model.loss=squared_hinge"]
    return frame.assign(y=y), [*keys, *PENALTIES[rng.integers(len(PENALTIES))]]


@pytest.mark.parametrize("seed", range(DRAWS))
def test_it_ends_at_the_exact_fit(seed, tmp_path):
    frame, keys = draw(seed)
    outcome, scores = fit(frame, keys, tmp_path)
    _, wanted = fit(frame, keys, tmp_path, is_blurred=False)
    assert (outcome.status, outcome.optimizer) == ("converged", "lbfgs")
    if scores.shape[1] > 1:  # a shift of all classes' scores changes nothing
        scores, wanted = (z - z.mean(axis=1, keepdims=True) for z in (scores, wanted))
    assert np.linalg.norm(scores - wanted) <= 1e-5 * np.linalg.norm(wanted) + 1e-9


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_a_term_that_rounding_hides_is_fitted_or_reported(degree, tmp_path):
    rng = np.random.default_rng(degree)
    year = rng.integers(2005, 2021, 300)
    frame = pd.DataFrame({"year": year, "y": ((year - 2012) / 5) ** degree + rng.normal(size=300)})
    formula = f"model.formula=y ~ poly(year, {degree}, raw=True)"
    outcome, scores = fit(frame, ["model.kind=linear", "model.l2=0", formula], tmp_path)
    wanted = np.polynomial.Polynomial.fit(year, frame.y, degree)(year)
    assert outcome.status == "stalled" or distance(scores[:, 0], wanted) < 1e-5
    assert outcome.status == "converged" or degree > 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic", "linear"])
def test_a_wide_fit_sends_no_product_with_its_hessian(kind, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=6000)})
    frame["postcode"] = [f"p{code}" for code in rng.integers(1100, size=6000)]
    y = 1 * (frame.x > rng.logistic(size=6000))
    monkeypatch.delattr("fedcons.optim.numerics.matrix_free.MatrixFreeTest._pooled_product")
    outcome, scores = fit(frame.assign(y=y), [f"model.kind={kind}"], tmp_path)
    wanted = pooled_scores(
        kind, prepared(frame), y, **{"solver": "cholesky"} if kind == "linear" else {}
    )
    assert outcome.status == "converged" and distance(scores[:, 0], wanted) < 1e-5
    if kind == "logistic":
        with pytest.raises(InputError, match="needs a penalty"):
            fit(frame.assign(y=y), ["model.l2=0"], tmp_path)


def test_newton_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"optimizer\.name=auto"):
        fit(draw(1)[0], ["optimizer.name=newton"], tmp_path)


@pytest.mark.parametrize("size", [3, 40, 150])
def test_blurring_keeps_each_curvature_roughly_and_no_entry_exactly(size):
    rng = np.random.default_rng(size)
    rows = rng.normal(size=(3 * size, size)) * np.logspace(-6, 6, size)
    hessian = rows.T @ rows
    scales = np.outer(*[np.sqrt(hessian.diagonal())] * 2)
    blurred = blur(hessian)
    ratios = np.linalg.eigvals(np.linalg.solve(hessian / scales, blurred / scales)).real
    assert ratios.min() > 0.3 and ratios.max() < 2.1
    assert np.std((blurred - hessian) / scales) > 0.5 / np.sqrt(max(200, 6 * size))
    assert np.array_equal(blur(hessian), blurred)
