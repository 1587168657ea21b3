"""Fitting the folders of tests/cases/tables/, and comparing a run with statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

from tests.commands import ROOT

TABLES = ROOT / "tests/cases/tables"
EXACT = "model.l2=0", "model.inference=true"


def paths(folder):
    return sorted((TABLES / folder).glob("[abc].*"))


def case(folder, formula, kind="linear"):
    files = ",".join(map(str, paths(folder)))
    return f"data.files=[{files}]", f"model.formula={formula}", f"model.kind={kind}", *EXACT


def pooled(folder, read=pd.read_csv, **options):
    return pd.concat([read(path, **options) for path in paths(folder)], ignore_index=True)


def table_of(run):
    return pd.read_csv(run.folder / "coefficients.csv", index_col="term")


def assert_fit(run, fit, rtol=1e-6):
    """The run's estimates and errors are the fit's, term by term in order."""
    table = table_of(run)
    np.testing.assert_allclose(table.estimate, fit.params, rtol=rtol)
    np.testing.assert_allclose(table.std_error, fit.bse, rtol=rtol)


def assert_ols(run, formula, frame):
    y, x = model_matrix(formula, frame)
    assert list(table_of(run).index) == list(x.columns)
    assert_fit(run, sm.OLS(np.ravel(y), np.asarray(x, dtype=float)).fit())


def assert_logit(run, formula, frame):
    y, x = model_matrix(formula, frame)
    assert list(table_of(run).index) == list(x.columns)
    assert_fit(run, sm.Logit(np.ravel(y) * 1.0, np.asarray(x, dtype=float)).fit(disp=0, tol=1e-12))
