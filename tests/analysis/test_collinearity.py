"""Badly conditioned terms, collinear terms and weights, against statsmodels on sound columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.data.tables import EXACT, assert_fit, case, pooled, table_of

pytestmark = pytest.mark.usefixtures("shared_agents")


def test_the_cube_of_a_year_is_not_collinear(train):
    run, frame = train(*case("cubic-year", "y ~ poly(year, 3, raw=True)")), pooled("cubic-year")
    cube = table_of(run).iloc[-1]
    assert (cube.estimate, cube.std_error) == pytest.approx((0.008057, 0.001368), abs=5e-7)
    assert (run.result["aic"], run.err) == (pytest.approx(365.45, abs=5e-3), "")

    # The fit to centred years is restated for the years themselves, by the binomial theorem.
    fit = sm.OLS(frame.y, np.vander(frame.year - 2012, 4, increasing=True)).fit()
    powers = [np.polynomial.polynomial.polypow([-2012, 1], power) for power in range(4)]
    restated = fit.t_test(np.transpose([np.pad(power, (0, 4 - len(power))) for power in powers]))
    np.testing.assert_allclose(table_of(run).estimate, restated.effect, rtol=1e-6)
    np.testing.assert_allclose(table_of(run).std_error, restated.sd, rtol=1e-6)


def years(count=240):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": rng.integers(2005, 2021, count)})
    frame["age"] = rng.normal(60, 9, count).round(1)
    frame["born"] = (frame.year - frame.age).round(1)
    frame["z"] = 0.003 * (frame.year - 2012) ** 3
    frame["time"] = rng.exponential(np.exp(-frame.z))
    return frame.assign(y=(frame.z + rng.logistic(size=count) > 0) * 1)


@pytest.mark.parametrize("more", ["model.robust=false", "model.robust=true", "data.time=time"])
def test_badly_conditioned_terms_beside_collinear_ones(train, more):
    frame = years()
    frame.to_csv("rows.csv", index=False)
    kind = "cox" if "time" in more else "logistic"
    formula = "y ~ year + I(year**2) + I(year**3) + age + born + I(year**3 / 7 + age)"
    keys = "data.file=rows.csv", "data.split=blocks", "agents=2", f"model.formula={formula}"
    table = table_of(run := train(*keys, f"model.kind={kind}", more, *EXACT))
    assert list(table.index[table.estimate.isna()]) == ["born", "I(year ** 3 / 7 + age)"]
    assert "no estimate for 'born'" in run.err

    x = np.c_[np.vander(frame.year - 2012, 4, increasing=True), frame.age]
    if kind == "cox":
        strata = np.arange(240) // 120
        fit = sm.PHReg(frame.time, x[:, 1:], frame.y, strata=strata, ties="efron").fit()
    else:
        cov_type = "HC0" if more.endswith("true") else "nonrobust"
        fit = sm.Logit(frame.y, x).fit(disp=0, tol=1e-12, cov_type=cov_type)
    compared = table.loc[["I(year ** 3)", "age"]]
    np.testing.assert_allclose(compared.estimate, np.asarray(fit.params)[-2:], rtol=1e-6)
    np.testing.assert_allclose(compared.std_error, np.asarray(fit.bse)[-2:], rtol=1e-6)
    assert run.result["aic"] == pytest.approx(2 * len(fit.params) - 2 * fit.llf)


def test_weights_that_count_as_rows_are_warned_of(train):
    frame = pooled("survey-weights")
    x = np.c_[np.ones(len(frame)), frame.age, frame.sex == "M"]
    keys = *case("survey-weights", "dead ~ age + sex", "logistic"), "data.sample_weight=w"
    run = train(*keys)
    assert "counts of rows" in run.err and "model.robust=true" in run.err
    assert_fit(run, sm.GLM(frame.dead, x, sm.families.Binomial(), freq_weights=frame.w).fit())

    run = train(*keys, "model.robust=true")
    assert table_of(run).std_error["sex[T.M]"] == pytest.approx(0.4059, abs=5e-5)
    assert run.err == ""

    run = train(*case("survey-weights", "dead ~ age + sex"), "data.sample_weight=w")
    assert "take the weights as precisions" in run.out and run.err == ""
    assert_fit(run, sm.WLS(frame.dead, x, frame.w).fit())
