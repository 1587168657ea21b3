"""The formulas that analysts write every day, against statsmodels on columns made by pandas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from fedcons import InputError
from fedcons.data.formula.parsing import parse
from tests.data.tables import EXACT, assert_fit, assert_ols, case, pooled, table_of

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.fixture
def frame(tmp_path):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"age": rng.integers(35, 85, 150), "bmi": rng.normal(28, 4, 150).round(1)})
    rows["stage"] = [*rng.choice(["I", "II"], 50), *rng.choice(["I", "II", "III"], 100)]
    rows["yield"], rows["a b"], rows["a b c"] = rng.uniform(1, 2, (3, 150)).round(2)
    rows["y"] = rng.poisson(rows.age / 20)
    rows[:50].to_csv(tmp_path / "site0.csv", index=False)
    rows[50:].to_csv(tmp_path / "site1.csv", index=False)
    return rows


def keys(formula, kind="linear"):
    return "data.files=site*.csv", f"model.formula={formula}", f"model.kind={kind}", *EXACT


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


TERMS = {
    "C(age >= 65)": ("C(age >= 65)[T.True]", lambda f: f.age >= 65),
    "C(age >= 65, Treatment(True))": (
        "C(age >= 65, Treatment(True))[T.False]",
        lambda f: f.age < 65,
    ),
    "I(50 <= age < 65)": (None, lambda f: f.age.between(50, 64)),
    "I(stage in ['I', 'III'])": (None, lambda f: f.stage != "II"),
    "I(age not in (40, 41, 42))": (None, lambda f: ~f.age.between(40, 42)),
    "I(stage.isin(['II']))": (None, lambda f: f.stage == "II"),
    "I(age > 50 and (not 'I' == stage))": (None, lambda f: (f.age > 50) & (f.stage != "I")),
    "log(yield)": (None, lambda f: np.log(f["yield"])),
    "log(`yield`)": (None, lambda f: np.log(f["yield"])),
    "I(`a b c` / `a b`)": (None, lambda f: f["a b c"] / f["a b"]),
}


@pytest.mark.parametrize("term", TERMS)
def test_conditions_and_odd_names(train, frame, term):
    name, column = TERMS[term]
    run, fit = train(*keys(f"y ~ {term}")), sm.OLS(frame.y, with_intercept(column(frame))).fit()
    assert run.model.terms == [name or term]
    assert_fit(run, fit)
    np.testing.assert_allclose(run.model.predict(frame), fit.fittedvalues)


def test_a_column_named_like_a_keyword(train):
    run = train(*case("keyword-column", "y ~ C(`class`)"))
    assert run.model.terms == ["C(`class`)[T.II]", "C(`class`)[T.III]"]
    frame = pooled("keyword-column")
    assert_fit(
        run, sm.OLS(frame.y, with_intercept(frame["class"] == "II", frame["class"] == "III")).fit()
    )


@pytest.mark.parametrize(
    ("left", "event"),
    [
        ("I(bmi > 30)", lambda f: f.bmi > 30),
        ("I(stage in ['II', 'III'])", lambda f: f.stage != "I"),
    ],
)
def test_a_condition_on_the_left(train, frame, left, event):
    frame.loc[:4, ["bmi", "stage"]] = None  # a gap is neither true nor false
    frame[:50].to_csv("site0.csv", index=False)
    y, x = event(frame[5:]) * 1.0, with_intercept(frame.age[5:])
    run = train(*keys(f"{left} ~ age", "logistic"), "data.test=site1.csv")
    assert_fit(run, sm.Logit(y, x).fit(disp=0, tol=1e-12))
    assert (run.result["rows"], run.result["metrics"]["test"]["rows"]) == (145, 100)
    assert_fit(train(*keys(f"{left} ~ age")), sm.OLS(y, x).fit())


def test_only_an_intercept(train, command, frame):
    run = train(*keys("y ~ 1", "poisson"), "model.exposure=age")
    assert_fit(
        run, sm.GLM(frame.y, np.ones(150), sm.families.Poisson(), exposure=frame.age).fit(tol=1e-14)
    )
    np.testing.assert_allclose(
        run.model.predict(frame), frame.age * frame.y.sum() / frame.age.sum()
    )
    shares = train("data.files=site*.csv", "model.formula=stage ~ 1", "optimizer=ppcm")
    wanted = frame.stage.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares.model.predict_proba(frame)[0], wanted, rtol=1e-6)


def test_a_column_that_is_subtracted_drops_no_rows(train):
    run = train(*case("dot-minus", "y ~ . - lab"), "data.missing=drop")
    assert (run.result["rows"], run.err) == (120, "")
    assert table_of(run).estimate["age"] == pytest.approx(0.03675, abs=5e-6)
    frame = pooled("dot-minus").drop(columns="lab")
    assert_ols(run, "y ~ age", frame)
    assert len(run.model.predict(frame)) == 120
    assert "subtracts 'lbb', which no site has" in train(*case("dot-minus", "y ~ . - lbb")).err
    assert "write it as 'lab'" in train(*case("dot-minus", "y ~ . - Lab + log(Lab)"), status=2).err


@pytest.mark.parametrize(
    ("formula", "subtracted"),
    [
        ("y ~ (. - a - `b c`)**2", ["a", "b c"]),
        ("y ~ .**2 - a", []),
        ("y ~ . - a + a:b", []),
        ("y ~ a + b - b", []),
    ],
)
def test_what_counts_as_subtracted(formula, subtracted):
    assert parse(formula).subtracted == subtracted


def test_a_power_outside_a_call_is_warned_of(train, frame):
    run = train(*keys("y ~ age^2 + (bmi + stage)**2"))
    (warning,) = run.result["warnings"]
    assert warning["message"].endswith("write I(age**2)")


def test_a_formula_that_was_pasted():
    assert parse("y ~ cafe\u0301\u00a0+ I(age\u00a0> 5)").columns == ["caf\u00e9", "age"]


def test_an_order_that_nobody_chose_is_shown(train, frame):
    trend = keys("y ~ C(stage, contr.poly)")
    assert "order 'I', 'II', 'III'; if that is wrong, give" in train(*trend).err
    assert train(*trend, "data.levels.stage=[I,II,III]").err == ""
    assert "order 'II', 'I', 'III'" in train(*trend, "data.reference.stage=II").err
    assert "'(missing)'; if that is wrong" in train(*trend, "data.missing_values.stage=I").err


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("y ~ I(age^2)", r"write \*\*"),
        ("y ~ I(age > 50 & age < 65)", "needs parentheses"),
        ("y ~ I(stage in 'I')", "must be a list"),
        ("y ~ C(floor(age / 10))", "a column or a condition"),
        ("y ~ C(age > 50, Treatment('old'))", "'False', 'True'"),
        ("y ~ I(age is 50)", "runs no code"),
        ("y ~ I(" + "0 < (" * 40 + "age" + ") < 2" * 40 + ")", "within another"),
        ("y ~ I(" + "(" * 40 + "age" + " in [0, 1])" * 40 + ")", "within another"),
        ("y ~ 0", "no column"),
        ("C(y) ~ age", "left side"),
    ],
)
def test_formulas_that_are_refused(formula, said):
    with pytest.raises(InputError, match=said):
        parse(formula)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (keys("y ~ I(stage in ['I', 'IV'])"), "no site has the level 'IV'"),
        (keys("I(stage in ['I', 'IV']) ~ age", "logistic"), "has the level 'IV'"),
        (keys("log(bmi) ~ age", "logistic"), "neither 0 nor 1"),
        ((*keys("I(bmi > 30) ~ age", "logistic"), "data.positive=1"), "both say"),
        ((*keys("y ~ 1", "cox"), "data.time=age"), "no intercept"),
        ((*keys("y ~ 1"), "cv.folds=3"), "no penalty to choose"),
    ],
)
def test_runs_that_are_refused(train, frame, words, said):
    assert said in train(*words, status=2).err
