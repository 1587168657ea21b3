"""A term that rounding hides from the solver must not be left unfitted in a converged model.

The fourth power of a year has almost no effect here, so its slope passes for rounding error.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from fedcons.sklearn import LinearRegression
from tests.analysis.test_collinearity import years
from tests.data.tables import EXACT, table_of

pytestmark = pytest.mark.usefixtures("shared_agents")


def quartic_trend():
    """Return rows whose least-squares coefficient of the fourth power is exactly 1e-6."""
    frame = years()
    x = np.vander(frame.year - 2012, 5)
    noise = sm.OLS(frame.age, x).fit().resid
    return frame.assign(y=frame.z + noise / 9 + 1e-6 * x[:, 0])


@pytest.mark.parametrize("inference", ["true", "false"])
def test_a_hidden_term_stalls_the_run(train, inference):
    quartic_trend().to_csv("rows.csv", index=False)
    keys = "data.file=rows.csv", "model.kind=linear", "model.l2=0", f"model.inference={inference}"
    run = train(*keys, "model.formula=y ~ poly(year, 4, raw=True)", status=3)
    assert "rounding hides" in run.err and run.err.count("centre a column") == 1
    assert (run.result["status"], run.model.status) == ("stalled", "stalled")
    assert not (run.folder / "coefficients.csv").exists()


def test_centring_brings_the_term_out(train):
    quartic_trend().to_csv("rows.csv", index=False)
    formula = "model.formula=y ~ poly(center(year), 4, raw=True)"
    run = train("data.file=rows.csv", "model.kind=linear", formula, *EXACT)
    assert table_of(run).estimate.iloc[-1] == pytest.approx(1e-6, rel=1e-6)


@pytest.mark.fresh_agents
def test_an_estimator_warns_of_a_hidden_term():
    frame = quartic_trend()
    powers = np.vander(frame.year.astype(float), 5)[:, :-1]
    with pytest.warns(ConvergenceWarning, match="rounding hides"):
        LinearRegression().fit(powers, frame.y)


def test_three_classes_stall_only_if_the_hidden_term_has_an_effect(train):
    """Each class of each year is a row, weighted by its probability, so the fit is known."""
    year = np.arange(2005, 2021)
    since = year - 2012
    keys = "data.file=rows.csv", "data.sample_weight=w", "model.kind=logistic", "model.l2=0"
    keys += "model.formula=y ~ poly(year, 4, raw=True)", "agents=2"
    for effect, status in (0, 0), (1e-6, 3):
        scores = np.c_[0 * since, 0.2 * since, 0.02 * since**2 + effect * since**4]
        weights = special.softmax(scores, axis=1).ravel()
        frame = pd.DataFrame({"year": year.repeat(3), "y": list("abc") * len(year), "w": weights})
        frame.to_csv("rows.csv", index=False)
        run = train(*keys, status=status)
        assert ("rounding hides" in run.err) == bool(effect)
