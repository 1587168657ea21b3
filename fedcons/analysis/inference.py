"""Standard errors, tests and intervals, from the pooled Hessian.

Terms are numbered as the schema has them, and the intercept comes last, at index `width`. The fit
has a weight for every level of a column, so its terms are collinear. The table restates it in
terms that are not, which leaves out one level of a column as the reference.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from fedcons import notes
from fedcons.data.matrices import blocks
from fedcons.data.schema import Schema
from fedcons.data.spelling import listed
from fedcons.errors import InputError
from fedcons.models.gram import weighted_gram
from fedcons.network.purposes import Purpose
from fedcons.network.triangles import symmetric, triangle
from fedcons.recipe.schema import Model
from fedcons.solving.model_task import ModelTask

MAX_TERMS = 5000
#: A term is collinear if those before it leave less than this share of its sum of squares.
_COLLINEAR = 1e-11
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
class _PooledSums:
    """The sums over all sites' rows that inference needs, at the fitted model."""

    #: The information matrix, with a row and a column for each term and for the intercept.
    information: np.ndarray
    #: The sum of each row's gradient times its transpose. Only robust errors need it.
    gradient_products: np.ndarray | None
    deviance: float
    #: Pearson's χ², or 0 if the loss has no dispersion to estimate.
    pearson: float
    #: The number of rows that have any weight.
    rows: float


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


def require_supported(task: ModelTask) -> None:
    """Refuse a model that `infer` cannot handle, before any time is spent on fitting it."""
    if task.outputs > 1:
        raise InputError("model.inference needs two classes; make them with data.positive")
    if task.width > MAX_TERMS:
        raise InputError(f"model.inference takes at most {MAX_TERMS:,} terms, not {task.width:,}")


def _own_gram(task: ModelTask, row_factors: np.ndarray) -> np.ndarray:
    """Return the triangle of Xᵀ diag(row_factors) X, for this site's rows and a column of ones."""
    size = task.width + 1
    total = triangle(np.zeros((size, size)))
    for rows, block in blocks(task.local_loss.features):
        total = total + triangle(weighted_gram(block, row_factors[rows]))
    return total


def _pool_sums(task: ModelTask, x: np.ndarray) -> _PooledSums:
    """Pool the matrices and the figures in one tree sum."""
    local = task.local_loss
    loss = local.loss
    weights = np.ones(len(local.targets)) if task.row_weights is None else task.row_weights
    scores = local.fitted(x)
    losses, slopes = loss.value_and_slope(scores, local.targets)

    if loss.has_follow_up_time:
        # A Cox model has no intercept, so the last row and column are zeros.
        own_matrices = [triangle(np.pad(local.curvature(x) * local.total_weight, (0, 1)))]
    elif task.model.robust:
        own_matrices = [
            _own_gram(task, weights * loss.curvature(scores, local.targets)[:, 0]),
            _own_gram(task, (weights * slopes[:, 0]) ** 2),
        ]
    else:
        own_matrices = [_own_gram(task, weights * loss.information(scores, local.targets)[:, 0])]

    deviances = loss.deviance(scores, local.targets)
    if deviances is None:
        deviances = 2 * losses
    own_deviance = weights @ deviances[:, 0]
    own_pearson = weights @ slopes[:, 0] ** 2 if loss.has_dispersion else 0
    own_figures = np.array([own_deviance, own_pearson, np.count_nonzero(weights)])

    *triangles, figures = task.network.sum(Purpose.INFERENCE, *own_matrices, own_figures)
    deviance, pearson, rows = figures.tolist()
    square = np.empty((task.width + 1, task.width + 1))
    return _PooledSums(
        information=symmetric(triangles[0], square),
        gradient_products=symmetric(triangles[-1], square) if task.model.robust else None,
        deviance=deviance,
        pearson=pearson,
        rows=rows,
    )


def _independent_terms(information: np.ndarray, order: list[int]) -> list[int]:
    """Return the terms, taken in `order`, that add something to those before them.

    This is a Cholesky factorisation that skips a term whose pivot is too small.
    """
    factor = np.zeros_like(information)
    kept: list[int] = []
    for term in order:
        factored = factor[: len(kept)]
        remainder = information[term] - factored[:, term] @ factored
        if remainder[term] > _COLLINEAR * information[term, term] > 0:
            factor[len(kept)] = remainder / np.sqrt(remainder[term])
            kept.append(term)
    return kept


def _first_levels(schema: Schema) -> list[int]:
    """Return the term of each categorical column's first level."""
    first_levels = []
    start = 0
    for column in schema.columns:
        if column.levels:
            first_levels.append(start)
        start += len(column.terms)
    return first_levels


def _choose_terms(task: ModelTask, information: np.ndarray) -> _Terms:
    schema = task.prepared.schema
    names = schema.terms
    intercept_name = "Intercept" if schema.design else "intercept"
    if intercept_name in names:
        intercept_name = f"({intercept_name})"

    candidates = list(range(task.width))
    if task.model.intercept:
        candidates.insert(0, task.width)

    # The first levels are tried last, so that they are the ones that turn out to be collinear.
    first_levels = _first_levels(schema)
    tried_last = set(first_levels)
    order = [term for term in candidates if term not in tried_last] + first_levels
    estimated = _independent_terms(information, order)
    if not estimated:
        raise InputError("no term varies within a site, so model.inference has nothing to test")

    references = [term for term in first_levels if term not in estimated]
    shown = [term for term in candidates if term not in references]
    return _Terms([*names, intercept_name], shown, estimated, references)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a positive definite matrix, after scaling it to a unit diagonal for accuracy."""
    roots = np.sqrt(matrix.diagonal())
    scales = np.outer(roots, roots)
    factor = linalg.cho_factor(matrix / scales)
    return linalg.cho_solve(factor, np.eye(len(matrix))) / scales


def _restate(
    x: np.ndarray, width: int, estimated: list[int], information: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """Return weights for the estimated terms alone that give the same scores as `x`.

    Each other term is a combination of the estimated ones, so its weight is handed on to them.
    `inverse` is that of the estimated terms' information.
    """
    intercept = x[width:].sum()  # this is 0 for a model that has none
    weights = np.r_[x[:width], intercept]
    others = weights.copy()
    others[estimated] = 0
    return weights[estimated] + inverse @ (information[estimated] @ others)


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


def _remark_and_warn(model: Model, terms: _Terms) -> list[str]:
    """Return the remarks that go under the table, and warn of what makes it less than it seems."""
    remarks = []
    if terms.references:
        references = [terms.names[term] for term in terms.references]
        remarks.append(f"reference levels: {listed(references, _MOST_LISTED)}")
    if model.robust:
        remarks.append("standard errors are robust (HC0)")

    collinear = [terms.names[term] for term in terms.shown if term not in terms.estimated]
    if collinear:
        notes.shared(
            f"no estimate for {listed(collinear, _MOST_LISTED)}: constant, or collinear with "
            "earlier columns"
        )

    settings = " and ".join(_settings_without_penalty(model))
    if settings:
        caveat = f"p-values and intervals are not valid; set {settings} for the usual ones"
        remarks.append(f"the fit has a penalty or bounds, so these {caveat}")
        notes.shared(f"the fit has a penalty or bounds, so its {caveat}")
    return remarks


def infer(task: ModelTask, x: np.ndarray) -> Inference:
    """Compute the table of coefficients, the deviance and the AIC of the fitted model `x`."""
    sums = _pool_sums(task, x)
    terms = _choose_terms(task, sums.information)
    n_estimated = len(terms.estimated)
    estimated_block = np.ix_(terms.estimated, terms.estimated)
    degrees_of_freedom = sums.rows - n_estimated if sums.rows > n_estimated else np.nan

    covariance = _inverse(sums.information[estimated_block])
    weights = _restate(x, task.width, terms.estimated, sums.information, inverse=covariance)
    if sums.gradient_products is not None:  # the sandwich estimator
        covariance = covariance @ sums.gradient_products[estimated_block] @ covariance
    elif task.loss.has_dispersion:
        covariance *= sums.pearson / degrees_of_freedom

    # Least squares counts its variance by maximum likelihood here, as R and statsmodels do.
    dispersion = sums.pearson / (sums.rows if task.loss.quadratic else degrees_of_freedom)
    aic = 2 * (n_estimated - _log_likelihood(task, x, dispersion))

    to_own_units = _to_own_units(task.prepared.schema, terms)
    with np.errstate(all="ignore"):
        estimate = to_own_units @ weights
        variance = np.sum((to_own_units @ covariance) * to_own_units, axis=1)
        tests = _wald_tests(task, estimate, np.sqrt(variance), degrees_of_freedom)

    columns = {"term": [terms.names[term] for term in terms.shown]}
    for heading, values in tests.items():
        columns[heading] = values.tolist()
    return Inference(columns, _remark_and_warn(task.model, terms), sums.deviance, aic)
