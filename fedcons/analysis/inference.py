"""Standard errors, tests and intervals, from the pooled Hessian.

Terms are numbered as the schema has them, and the intercept comes last, at index `width`. The fit
has a weight for every level of a column, so its terms are collinear. The table restates it in
terms that are not, which leaves out one level of a column as the reference.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from fedcons import notes
from fedcons.analysis.collinearity import solve_scaled
from fedcons.analysis.information import Information, pool_products, pool_sums, term_numbers
from fedcons.data.schema import Schema
from fedcons.data.spelling import listed
from fedcons.errors import InputError
from fedcons.network.purposes import Purpose
from fedcons.recipe.schema import Model
from fedcons.solving.model_task import ModelTask

MAX_TERMS = 5000
#: The upper end of a 95% interval is at this quantile.
_UPPER_QUANTILE = 0.975
#: A remark names at most this many terms.
_MOST_LISTED = 20


@dataclass
class Inference:
    """What `model.inference` adds to a run's results. `infer` makes the same at every agent."""

    #: The columns of coefficients.csv, by their headings.
    columns: dict[str, list]
    #: What a reader of that table should know.
    remarks: list[str]
    deviance: float
    aic: float


@dataclass
class _Terms:
    """Which terms the table has, by their numbers."""

    #: The name of every term, and then that of the intercept.
    names: list[str]
    #: The table's rows, with the intercept first.
    shown: list[int]
    #: Those of them that have an estimate. The others are constant or collinear.
    estimated: list[int]
    #: The levels against which the other levels are stated, and which have no row.
    references: list[int]

    def listed(self, numbers: list[int]) -> str:
        return listed([self.names[term] for term in numbers], _MOST_LISTED)


def require_supported(task: ModelTask) -> None:
    """Refuse a model that `infer` cannot handle, before any time is spent on fitting it."""
    if task.outputs > 1:
        raise InputError("model.inference needs two classes; make them with data.positive")
    if task.width > MAX_TERMS:
        raise InputError(f"model.inference takes at most {MAX_TERMS:,} terms, not {task.width:,}")


def _choose_terms(task: ModelTask, estimated: list[int]) -> _Terms:
    schema = task.prepared.schema
    names = schema.terms
    intercept_name = "Intercept" if schema.design else "intercept"
    if intercept_name in names:
        intercept_name = f"({intercept_name})"

    if not estimated:
        raise InputError("no term varies within a site, so model.inference has nothing to test")

    references = [term for term in schema.first_levels if term not in estimated]
    shown = [term for term in term_numbers(task) if term not in references]
    return _Terms([*names, intercept_name], shown, estimated, references)


def _to_own_units(schema: Schema, terms: _Terms) -> np.ndarray:
    """Return the matrix that turns the estimated terms' weights into the table's estimates.

    The row of a term that has no estimate is NaN.
    """
    width = len(schema.scales)
    matrix = np.diag(np.r_[1 / schema.scales, 1])
    matrix[width, :width] = -schema.centres / schema.scales
    matrix = matrix[np.ix_(terms.shown, terms.estimated)]
    matrix[~np.isin(terms.shown, terms.estimated)] = np.nan
    return matrix


def _wald_tests(
    task: ModelTask, estimate: np.ndarray, error: np.ndarray, degrees_of_freedom: float
) -> dict[str, np.ndarray]:
    """Return the table's numeric columns.

    Least squares has Student's t, unless its errors are robust. All else has the normal.
    """
    statistic = estimate / error
    if task.model.kind == "linear" and not task.model.robust:
        tail = special.stdtr(degrees_of_freedom, -np.abs(statistic))
        critical_value = special.stdtrit(degrees_of_freedom, _UPPER_QUANTILE)
    else:
        tail = special.ndtr(-np.abs(statistic))
        critical_value = special.ndtri(_UPPER_QUANTILE)
    low = estimate - critical_value * error
    high = estimate + critical_value * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * tail,
        "ci_low": low,
        "ci_high": high,
    }
    ratio = task.loss.ratio_name  # the name of exp(estimate), if it has one
    if ratio:
        headings = (ratio, f"{ratio}_low", f"{ratio}_high")
        columns.update(zip(headings, np.exp([estimate, low, high]), strict=True))
    return columns


def _log_likelihood(task: ModelTask, x: np.ndarray, dispersion: float) -> float:
    local = task.local_loss
    weights = np.ones_like(local.targets) if local.weights is None else local.weights
    with np.errstate(all="ignore"):
        per_row = local.loss.log_likelihood(
            local.fitted(x), local.targets, weights, np.float64(dispersion)
        )
    (total,) = task.network.sum(Purpose.INFERENCE, per_row[weights > 0].sum())
    return total


def _settings_without_penalty(model: Model) -> list[str]:
    """Return the settings that would take away the model's penalties and bounds."""
    settings = []
    if model.l2:
        settings.append("model.l2=0")
    if model.l1:
        settings.append("model.l1=0")
    if model.bounds:
        settings.append("model.bounds=null")
    return settings


def _remark_and_warn(task: ModelTask, terms: _Terms, has_weights: bool) -> list[str]:
    """Return the remarks that go under the table, and warn of what makes it less than it seems."""
    model = task.model
    remarks = []
    if terms.references:
        remarks.append(f"reference levels: {terms.listed(terms.references)}")
    if model.robust:
        remarks.append("standard errors are robust (HC0)")
    elif has_weights:
        meaning = "precisions" if task.loss.has_dispersion else "counts of rows"
        caveat = (
            f"standard errors take the weights as {meaning}; for sampling weights or class "
            "weights, set model.robust=true"
        )
        remarks.append(caveat)
        if not task.loss.has_dispersion:  # then even the weights' scale changes the errors
            notes.shared(f"the {caveat}")

    collinear = [term for term in terms.shown if term not in terms.estimated]
    if collinear:
        notes.shared(
            f"no estimate for {terms.listed(collinear)}: constant, or collinear with earlier "
            "columns"
        )

    settings = " and ".join(_settings_without_penalty(model))
    if settings:
        caveat = f"p-values and intervals are not valid; set {settings} for the usual ones"
        remarks.append(f"the fit has a penalty or bounds, so these {caveat}")
        notes.shared(f"the fit has a penalty or bounds, so its {caveat}")
    return remarks


def infer(information: Information) -> Inference:
    """Compute the table of coefficients, the deviance and the AIC of a fitted model."""
    task, x = information.task, information.x
    (output,) = information.outputs
    factors, basis = output.factors, output.basis
    sums = pool_sums(task, x, factors)
    terms = _choose_terms(task, basis.estimated)
    n_estimated = len(terms.estimated)
    estimated_block = np.ix_(terms.estimated, terms.estimated)
    degrees_of_freedom = sums.rows - n_estimated if sums.rows > n_estimated else np.nan

    # The covariance is that of the weights of the basis's columns.
    covariance = solve_scaled(output.matrix, np.eye(n_estimated))
    if sums.gradient_products is not None:  # the sandwich estimator
        products = partial(pool_products, task, x, factors.gradient**2)
        filling = basis.with_residuals(sums.gradient_products, basis.refined, products)
        covariance = covariance @ filling[estimated_block] @ covariance
    elif task.loss.has_dispersion:
        covariance *= sums.pearson / degrees_of_freedom

    # Least squares counts its variance by maximum likelihood here, as R and statsmodels do.
    dispersion = sums.pearson / (sums.rows if task.loss.quadratic else degrees_of_freedom)
    aic = 2 * (n_estimated - _log_likelihood(task, x, dispersion))

    to_own_units = _to_own_units(task.prepared.schema, terms) @ basis.vectors[estimated_block]
    with np.errstate(all="ignore"):
        estimate = to_own_units @ output.weights
        variance = np.sum((to_own_units @ covariance) * to_own_units, axis=1)
        tests = _wald_tests(task, estimate, np.sqrt(variance), degrees_of_freedom)

    columns = {"term": [terms.names[term] for term in terms.shown]}
    for heading, values in tests.items():
        columns[heading] = values.tolist()
    remarks = _remark_and_warn(task, terms, has_weights=sums.weighted_rows > 0)
    return Inference(columns, remarks, sums.deviance, aic)
