import sys
import warnings

import numpy as np
import pytest
import torch.distributed as dist
from scipy import sparse
from sklearn import datasets, linear_model, svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import check_estimator

from fedcons import InputError, spawn
from fedcons.sklearn import LinearRegression, LinearSVC, LogisticRegression, PoissonRegressor
from tests.commands import shell

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
X, Y = datasets.load_wine(return_X_y=True)
X = scale(X)
WEIGHTS = np.random.default_rng(0).uniform(0, 2, len(Y))


ESTIMATORS = [LogisticRegression, LinearRegression, LinearSVC, PoissonRegressor]


def pass_checks(estimator):
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(estimator(agents=2), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 50


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scikit_learns_own_checks_inside_an_agent(estimator):
    spawn(pass_checks, 1, [estimator])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scikit_learns_own_checks_with_agent_processes(estimator):
    pass_checks(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (LogisticRegression(C=0.3), linear_model.LogisticRegression(C=0.3, **EXACT)),
        (
            LogisticRegression(class_weight={0: 3}, optimizer="ppcm"),
            linear_model.LogisticRegression(class_weight={0: 3}, **EXACT),
        ),
        (
            LogisticRegression(C=0.1, l1_ratio=0.5),
            linear_model.LogisticRegression(
                C=0.1, l1_ratio=0.5, solver="saga", tol=1e-12, max_iter=10**5
            ),
        ),
        (
            LogisticRegression("l1", C=0.1),
            linear_model.LogisticRegression(
                C=0.1, l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5
            ),
        ),
        (LinearRegression(), linear_model.LinearRegression()),
        (LinearRegression(positive=True), linear_model.LinearRegression(positive=True)),
        (LinearRegression(alpha=9, topology="star"), linear_model.Ridge(alpha=9)),
        (PoissonRegressor(alpha=0.1), linear_model.PoissonRegressor(alpha=0.1, **EXACT)),
        (LinearSVC(fit_intercept=False), svm.LinearSVC(fit_intercept=False, tol=1e-12)),
    ],
    ids=str,
)
def test_the_pooled_estimators_coefficients(ours, theirs):
    ours.fit(sparse.csr_array(X), Y, WEIGHTS, groups=Y)
    theirs.fit(X, Y, WEIGHTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert ours.score(X, Y) == pytest.approx(theirs.score(X, Y))


def test_a_pipeline_in_a_grid_search():
    frame, y = datasets.load_breast_cancer(as_frame=True, return_X_y=True)
    found = []
    for model in (LogisticRegression(agents=2), linear_model.LogisticRegression(**EXACT)):
        grid = {"logisticregression__C": [0.01, 1, 100]}
        search = GridSearchCV(
            make_pipeline(StandardScaler(), model), grid, cv=2, scoring="neg_log_loss"
        )
        found.append(search.fit(frame, y).cv_results_["mean_test_score"])
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_each_agent_passes_its_shard_and_gets_the_pooled_model():
    labels = np.array(["a", "bb", "ccc"])

    def agent():
        own = dist.get_rank() == Y
        return LogisticRegression().fit(X[own], labels[Y[own]].tolist())

    pooled = linear_model.LogisticRegression(**EXACT).fit(X, labels[Y])
    for model in spawn(agent, 3):
        assert list(model.classes_) == list(labels)
        np.testing.assert_allclose(model.predict_proba(X), pooled.predict_proba(X), atol=1e-6)


def test_agents_whose_frames_differ_in_column_order_are_refused():
    def agent():
        frame = datasets.load_wine(as_frame=True).data
        LinearRegression().fit(frame.iloc[:, :: 1 - 2 * dist.get_rank()], Y)

    with pytest.raises(InputError, match='feature 0: agent 0 has "alcohol"'):
        spawn(agent, 2)


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning):
        LogisticRegression(max_iter=2).fit(X, Y)


def test_a_script_without_a_main_guard_and_with_parallel_jobs(tmp_path):
    (tmp_path / "script.py").write_text(
        "from sklearn import datasets, model_selection\n"
        "from fedcons.sklearn import LogisticRegression\n"
        "print('started')\n"
        "x, y = datasets.load_iris(return_X_y=True)\n"
        "model = LogisticRegression(agents=2)\n"
        "print(model.fit(x, y).score(x, y))\n"
        "print(model_selection.cross_val_score(model, x, y, cv=2, n_jobs=2).mean())\n"
    )
    started, *scores = shell(sys.executable, tmp_path / "script.py").out.split()
    assert started == "started"
    assert [float(score) > 0.9 for score in scores] == [True, True]
