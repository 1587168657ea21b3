import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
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

pytestmark = pytest.mark.usefixtures("shared_agents")

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}
# In scikit-learn 1.5 that solver is one-vs-rest, and l1_ratio needs a penalty to match.
OLD = sklearn.__version__.startswith("1.5.")
SOFTMAX = {"solver": "newton-cg", "tol": 1e-12} if OLD else EXACT
SAGA = {"solver": "saga", "tol": 1e-12, "max_iter": 10**5} | (
    {"penalty": "elasticnet"} if OLD else {}
)
X, Y = datasets.load_wine(return_X_y=True)
X = scale(X)
WEIGHTS = np.random.default_rng(0).uniform(0, 2, len(Y))


ESTIMATORS = [LogisticRegression, LinearRegression, LinearSVC, PoissonRegressor]


def pass_checks(estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if OLD:  # it raises at the first failure
            return check_estimator(estimator(agents=2))
        results = check_estimator(estimator(agents=2), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 50
    return None


@pytest.mark.slow_after_first
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scikit_learns_own_checks_inside_an_agent(estimator):
    spawn(pass_checks, 1, [estimator])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_scikit_learns_own_checks_with_agent_processes(estimator):
    pass_checks(estimator)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (LogisticRegression(C=0.3), linear_model.LogisticRegression(C=0.3, **SOFTMAX)),
        (
            LogisticRegression(class_weight={0: 3}, optimizer="ppcm"),
            linear_model.LogisticRegression(class_weight={0: 3}, **SOFTMAX),
        ),
        (
            LogisticRegression(C=0.1, l1_ratio=0.5),
            linear_model.LogisticRegression(C=0.1, l1_ratio=0.5, **SAGA),
        ),
        (
            LogisticRegression("l1", C=0.1),
            linear_model.LogisticRegression(C=0.1, l1_ratio=1, **SAGA),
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
    for model in (LogisticRegression(agents=2), linear_model.LogisticRegression(**SOFTMAX)):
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

    pooled = linear_model.LogisticRegression(**SOFTMAX).fit(X, labels[Y])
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


@pytest.mark.slow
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


def test_an_l2_penalty_ignores_l1_ratio():
    x, y = np.random.default_rng(0).normal(size=(60, 4)), np.arange(60) % 2
    with pytest.warns(UserWarning, match="l1_ratio=0.5 is ignored"):
        found = LogisticRegression("l2", l1_ratio=0.5, C=0.1, agents=1).fit(x, y)
    wanted = linear_model.LogisticRegression(C=0.1, tol=1e-10).fit(x, y)
    np.testing.assert_allclose(found.coef_, wanted.coef_, atol=1e-7)


def test_a_data_frame_with_text_and_missing_values():
    from sklearn.compose import make_column_transformer
    from sklearn.impute import SimpleImputer
    from sklearn.preprocessing import OneHotEncoder

    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(60, 9, 200), "y": rng.choice(["a", "b", "c"], 200)})
    y, weights = np.where(x.age - 60 + 9 * rng.normal(size=200) > 0, "ill", "well"), rng.random(200)
    clean = x[["age"]].copy()
    x.loc[::7, "age"] = x.loc[::9, "y"] = np.nan
    ours = LogisticRegression(agents=3).fit(x, y, weights)
    steps = make_column_transformer((SimpleImputer(), ["age"]), (OneHotEncoder(), ["y"]))
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)
    theirs.fit(steps.fit_transform(x), y, weights)
    assert ours.terms_ == ["age", "y=a", "y=b", "y=c", "y=(missing)"]
    assert list(ours.feature_names_in_) == ["age", "y"]
    wanted = theirs.predict_proba(steps.transform(x))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(ours)).predict_proba(x), wanted, atol=1e-6)
    ours = LogisticRegression(agents=2).fit(clean, y)
    filled = x[["age"]].fillna(clean.mean())
    np.testing.assert_allclose(ours.predict_proba(x[["age"]]), ours.predict_proba(filled))
