"""Gaps, unknown levels and huge hazards in the rows that a model predicts."""

import io

import numpy as np
import pandas as pd
import pytest

import fedcons.sklearn
from fedcons import InputError
from tests.data.tables import TABLES, case, paths, pooled

pytestmark = pytest.mark.usefixtures("shared_agents")

NEW = TABLES / "unknown-level/new.csv"


def printed(ran):
    return pd.read_csv(io.StringIO(ran.out))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("right", "reference"),
    [
        ("0 + stage", "I"),
        ("stage", "I"),
        ("C(stage, contr.sum)", "I"),
        ("C(stage, contr.helmert)", "I"),
        ("C(stage, contr.poly)", "I"),
        ("0 + C(stage, Treatment('II'))", "II"),
    ],
)
def test_an_unknown_level_counts_as_the_reference(train, command, right, reference):
    run = train(*case("unknown-level", f"cost ~ {right}", "gamma"))
    means = pooled("unknown-level").groupby("stage").cost.mean()
    assert means["I"] == pytest.approx(1240.5, abs=0.05)
    ran = command("predict", run.folder, NEW)
    np.testing.assert_allclose(printed(ran).prediction, means[["I", reference]], rtol=1e-6)
    assert f"its reference level, '{reference}'" in ran.err
    with pytest.warns(UserWarning, match="its reference level") as caught:
        run.model.predict(NEW)
    assert [warning.filename for warning in caught] == [__file__]


def test_an_unknown_level_without_a_formula(train, command):
    frame = pooled("unknown-level")
    run = train(f"data.file={paths('unknown-level')[0]}", "model.kind=gamma")
    assert "1 row(s) have a level of 'stage'" in command("predict", run.folder, NEW).err
    estimator = fedcons.sklearn.LinearRegression(agents=2).fit(frame[["stage"]], frame.cost)
    for model in (run.model, estimator):
        with pytest.warns(UserWarning, match="none of its levels"):
            model.predict(pd.read_csv(NEW))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("formula", ["y ~ age + lab", "null"])
def test_a_gap_is_filled_in_with_a_warning_or_refused(train, command, formula):
    frame = pooled("dot-minus")
    frame.dropna().to_csv("whole.csv", index=False)
    frame.to_csv("gaps.csv", index=False)
    keys = "data.file=whole.csv", "data.target=y", "model.kind=linear", f"model.formula={formula}"
    run = train(*keys, "data.missing=drop")
    assert command("predict", run.folder, "whole.csv").err == ""
    assert "60 row(s) lack 'lab'" in command("predict", run.folder, "gaps.csv").err
    with pytest.warns(UserWarning, match="filled in"):
        run.model.transform(frame)

    run = train(*keys, "data.missing=refuse")
    ran = command("predict", run.folder, "gaps.csv", status=2)
    assert "line 2, column 'lab'" in ran.err and ran.out == ""
    with pytest.raises(InputError, match=r"data\.missing=refuse"):
        run.model.predict(frame)


def test_a_gap_in_an_array(train):
    keys = "data.dataset=make_classification", "data.rows=100", "data.features=4"
    with pytest.warns(UserWarning, match="filled in"):
        train(*keys).model.predict([[0, 1, np.nan, 2]])
    with pytest.raises(InputError, match="row 1: a value is missing"):
        train(*keys, "data.missing=refuse").model.predict([[0, 1, np.nan, 2]])


def test_a_hazard_is_relative_to_the_mean_row(train, command):
    run = train(*case("cox-predict-inf", "dead ~ year + sex", "cox"), "data.time=time")
    frame, new = pooled("cox-predict-inf"), TABLES / "cox-predict-inf/new.csv"
    per_year, for_men = run.model.coefficients.values()
    years = pd.read_csv(new).year - frame.year.mean()
    wanted = np.exp(per_year * years - for_men * (frame.sex == "M").mean())
    ran = command("predict", run.folder, new)
    np.testing.assert_allclose(printed(ran).relative_hazard, wanted)
    assert "use relative_hazard" in ran.err
    np.testing.assert_allclose(run.model.relative_hazard(new), wanted)
