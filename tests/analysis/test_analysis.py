"""Standard errors, cross-validation and the local baseline."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.commands import prepared

pytestmark = pytest.mark.usefixtures("shared_agents")

FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def study(kind):
    """Three sites' files of 150 rows, and the pooled rows."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"age": rng.normal(60, 10, 450), "dose": rng.gamma(2, 0.01, 450)})
    frame["arm"], frame["sex"] = rng.choice(list("abc"), 450), rng.choice(["F", "M"], 450)
    z = 0.04 * (frame.age - 60) + 20 * frame.dose + 0.6 * (frame.arm == "b") - 0.5
    frame["y"] = {
        "linear": z + rng.normal(size=450) * frame.age / 60,
        "logistic": (z + rng.logistic(size=450) > 0) * 1,
        "poisson": rng.poisson(np.exp(z)),
    }[kind]
    save(frame)
    return frame


def save(frame):
    for site in range(3):
        frame[site * len(frame) // 3 : (site + 1) * len(frame) // 3].to_csv(
            f"site{site}.csv", index=False
        )


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda robust: robust)
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("kind", ["linear", "logistic", "poisson"])
def test_the_table_is_statsmodels(train, kind, robust):
    frame, formula = study(kind), "y ~ age + dose + arm + sex"
    keys = f"model.kind={kind}", "model.l2=0", "model.inference=true", f"model.robust={robust}"
    run = train("data.files=site*.csv", *keys)
    model = (
        smf.ols(formula, frame)
        if kind == "linear"
        else smf.glm(formula, frame, family=FAMILIES[kind])
    )
    fit = model.fit(
        cov_type="HC0" if robust else "nonrobust", **({} if kind == "linear" else {"tol": 1e-13})
    )
    wanted = pd.concat([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()], axis=1)
    wanted.index = [
        t.replace("[T.", "=").strip("]").replace("Inter", "inter") for t in wanted.index
    ]
    table = pd.read_csv(run.folder / "coefficients.csv", index_col="term")
    assert sorted(table.index) == sorted(wanted.index)
    np.testing.assert_allclose(table.loc[wanted.index].iloc[:, :6], wanted, rtol=1e-4)
    if kind != "linear":
        np.testing.assert_allclose(
            table.iloc[:, 6:], np.exp(table[["estimate", "ci_low", "ci_high"]])
        )
    assert "reference levels: 'arm=a', 'sex=F'" in run.out
    assert "not valid" not in run.out


def test_collinear_columns_are_named_and_a_penalty_is_owned_up_to(train):
    frame = study("linear")
    save(frame.assign(months=12 * frame.age))
    keys = "data.files=site*.csv", "data.target=y", "model.kind=linear", "model.inference=true"
    assert "p-values and intervals are not valid" in train(*keys).out
    run = train(*keys, "model.l2=0")
    table = pd.read_csv(run.folder / "coefficients.csv", index_col="term")
    fit = smf.ols("y ~ age + dose + arm + sex", frame).fit()
    assert "no estimate for 'months'" in run.err
    assert table.loc["months"].isna().all()
    assert list(table.loc["age"][:2]) == pytest.approx([fit.params["age"], fit.bse["age"]])


@pytest.mark.parametrize(
    ("kind", "penalty", "folds"), [("logistic", "l2", 5), ("linear", "l1", "sites")]
)
def test_cross_validation_picks_what_scikit_learn_picks(train, kind, penalty, folds):
    frame, values = study(kind), [1, 0.3, 0.1, 0.03, 0.01, 0.001]
    frame[[f"noise{i}" for i in range(20)]] = np.random.default_rng(0).normal(size=(450, 20))
    save(frame)
    keys = f"cv.folds={folds}", f"cv.penalty={penalty}", f"cv.values={values}", "model.l2=0"
    run = train("data.files=site*.csv", "data.target=y", f"model.kind={kind}", *keys)
    y, x = frame.pop("y"), prepared(frame)

    def loss(value):
        model, scoring, fold = Lasso(value, tol=1e-12), "neg_mean_squared_error", frame.index // 150
        if kind == "logistic":
            model = LogisticRegression(C=1 / (360 * value), solver="newton-cholesky", tol=1e-12)
            scoring, fold = "neg_log_loss", frame.index % 5
        score = cross_val_score(model, x, y, cv=PredefinedSplit(fold), scoring=scoring).mean()
        return -score / (2 if kind == "linear" else 1)

    wanted = list(map(loss, values))
    np.testing.assert_allclose(run.result["cv"]["losses"], wanted, rtol=1e-6)
    assert run.result[penalty] == values[np.argmin(wanted)]
    assert 0 < np.argmin(wanted) < len(values) - 1


def test_each_site_beside_a_model_of_its_own(train):
    frame = study("logistic")[["age", "dose", "y"]]
    frame.loc[300:399, "y"] = 1
    for site in range(3):
        frame[150 * site :][:100].to_csv(f"site{site}.csv", index=False)
        frame[150 * site :][100:150].to_csv(f"test{site}.csv", index=False)
    run = train(
        "data.files=site*.csv", "data.test=[test0.csv,test1.csv,test2.csv]", "local_baseline=true"
    )
    *sites, lone = run.result["local_baseline"]
    for site, scores in enumerate(sites):
        own, test = pd.read_csv(f"site{site}.csv"), pd.read_csv(f"test{site}.csv")
        alone = make_pipeline(StandardScaler(), LogisticRegression(tol=1e-12))
        y, alone = test.pop("y"), alone.fit(own[["age", "dose"]], own.y)
        for name, model in (("alone", alone), ("shared", run.model)):
            loss = -np.log(model.predict_proba(test)[np.arange(50), y]).mean()
            assert scores[name]["log_loss"] == pytest.approx(loss, rel=1e-5)
    assert "only one class" in lone["note"]
    assert run.result["metrics"]["test"]["rows"] == 150


def test_a_held_out_fraction_is_not_trained_on(train):
    study("linear")
    result = train("data.files=site*.csv", "model.kind=linear", "data.test=0.2").result
    assert (result["rows"], result["metrics"]["test"]["rows"]) == (360, 90)
