"""Standard errors, tests and intervals, from the pooled Hessian."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from fedcons import notes
from fedcons.data.schema import blocks
from fedcons.data.spelling import listed
from fedcons.errors import InputError
from fedcons.models.gram import weighted_gram
from fedcons.network.purposes import Purpose
from fedcons.network.triangles import symmetric, triangle
from fedcons.solving.model_task import ModelTask

MAX_TERMS = 5000
#: A term is collinear if those before it leave less than this share of its sum of squares.
_COLLINEAR = 1e-11


@dataclass
class Inference:
    #: The table's columns, which restate the fit against reference levels.
    columns: dict[str, list]
    remarks: list[str]
    deviance: float
    aic: float


def require_supported(task: ModelTask) -> None:
    if task.outputs > 1:
        raise InputError("model.inference needs two classes; make them with data.positive")
    if task.width > MAX_TERMS:
        raise InputError(f"model.inference takes at most {MAX_TERMS:,} terms, not {task.width:,}")


def _independent(hessian: np.ndarray, order: list[int]) -> list[int]:
    """The terms, taken in `order`, that add something to those before: a Cholesky that skips."""
    factor = np.zeros_like(hessian)
    kept: list[int] = []
    for term in order:
        done = factor[: len(kept)]
        column = hessian[term] - done[:, term] @ done
        if column[term] > _COLLINEAR * hessian[term, term] > 0:
            factor[len(kept)] = column / np.sqrt(column[term])
            kept.append(term)
    return kept


def _moments(task: ModelTask, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Pooled: the information, and the rows' squared gradients if robust.

    Then the deviance, Pearson's χ² and the rows.
    """
    own, loss, like = task.local_loss, task.local_loss.loss, np.empty((task.width + 1,) * 2)
    weights = np.ones(len(own.targets)) if task.row_weights is None else task.row_weights
    scores = own.fitted(x)
    losses, slopes = loss.derive(scores, own.targets)
    if loss.timed:
        grams = [triangle(np.pad(own.curvature(x) * own.mass, (0, 1)))]
    else:
        bend = loss.curvature if task.model.robust else loss.information
        factors = [weights * bend(scores, own.targets)[:, 0]]
        factors += [(weights * slopes[:, 0]) ** 2] if task.model.robust else []
        parts, nothing = blocks(own.features), triangle(np.zeros_like(like))
        grams = [
            sum((triangle(weighted_gram(block, factor[rows])) for rows, block in parts), nothing)
            for factor in factors
        ]
    deviances = loss.deviance(scores, own.targets)
    deviance = weights @ (2 * losses if deviances is None else deviances)[:, 0]
    pearson = weights @ slopes[:, 0] ** 2 if loss.dispersed else 0
    *sums, figures = task.network.sum(
        Purpose.INFERENCE, *grams, np.array([deviance, pearson, np.count_nonzero(weights)])
    )
    return symmetric(sums[0], like), symmetric(sums[-1], like), figures.tolist()


def _log_likelihood(task: ModelTask, x: np.ndarray, dispersion: float) -> float:
    own = task.local_loss
    weights = np.ones_like(own.targets) if own.weights is None else own.weights
    with np.errstate(all="ignore"):
        each = own.loss.log_likelihood(own.fitted(x), own.targets, weights, np.float64(dispersion))
    return task.network.sum(Purpose.INFERENCE, each[weights > 0].sum())[0]


def infer(task: ModelTask, x: np.ndarray) -> Inference:
    model, schema, width = task.model, task.prepared.schema, task.width
    terms, constant = schema.terms, "Intercept" if schema.design else "intercept"
    terms.append(f"({constant})" if constant in terms else constant)
    starts = np.cumsum([0] + [len(column.terms) for column in schema.columns])
    references = [int(at) for at, c in zip(starts, schema.columns, strict=False) if c.levels]
    shown = [width] * model.intercept + list(range(width))
    hessian, meat, (deviance, pearson, rows) = _moments(task, x)
    kept = _independent(hessian, sorted(shown, key=set(references).__contains__))
    references = [term for term in references if term not in kept]
    shown = [term for term in shown if term not in references]

    if not kept:
        raise InputError("no term varies within a site, so model.inference has nothing to test")
    scales = np.sqrt(hessian.diagonal()[kept])
    grid = np.outer(scales, scales)
    factor = linalg.cho_factor(hessian[np.ix_(kept, kept)] / grid)
    covariance = linalg.cho_solve(factor, np.eye(len(kept))) / grid
    rest = np.r_[x[:width], x[width:].sum()]
    fitted, rest[kept] = rest[kept], 0
    fitted += covariance @ (hessian[kept] @ rest)
    freedom = rows - len(kept) if rows > len(kept) else np.nan
    if model.robust:
        covariance = covariance @ meat[np.ix_(kept, kept)] @ covariance
    elif task.loss.dispersed:
        covariance *= pearson / freedom
    # Least squares counts its variance by maximum likelihood here, as R and statsmodels do.
    likelihood = _log_likelihood(task, x, pearson / (rows if task.loss.quadratic else freedom))

    own_units = np.diag(np.r_[1 / schema.scales, 1])
    own_units[width, :width] = -schema.centres / schema.scales
    own_units = own_units[np.ix_(shown, kept)]
    own_units[~np.isin(shown, kept)] = np.nan
    with np.errstate(all="ignore"):
        estimate, error = own_units @ fitted, np.sqrt(np.sum(own_units @ covariance * own_units, 1))
        statistic = estimate / error
        if model.kind == "linear" and not model.robust:
            tail = special.stdtr(freedom, -np.abs(statistic))
            reach = special.stdtrit(freedom, 0.975)
        else:
            tail, reach = special.ndtr(-np.abs(statistic)), special.ndtri(0.975)
        low, high = estimate - reach * error, estimate + reach * error
        numbers = {"estimate": estimate, "std_error": error, "statistic": statistic}
        numbers |= {"p_value": 2 * tail, "ci_low": low, "ci_high": high}
        if ratio := task.loss.ratio:
            names = ratio, f"{ratio}_low", f"{ratio}_high"
            numbers |= dict(zip(names, np.exp([estimate, low, high]), strict=True))

    remarks = [f"reference levels: {listed([terms[i] for i in references], 20)}"] * bool(references)
    remarks += ["standard errors are robust (HC0)"] * model.robust
    if collinear := [terms[term] for term in shown if term not in kept]:
        notes.shared(
            f"no estimate for {listed(collinear, 20)}: constant, or collinear with earlier columns"
        )
    if model.l2 or model.l1 or model.bounds:
        keys = ["model.l2=0"] * bool(model.l2) + ["model.l1=0"] * bool(model.l1)
        keys += ["model.bounds=null"] * bool(model.bounds)
        remarks.append(
            "the fit has a penalty or bounds, so these p-values and intervals are not valid; "
            f"set {' and '.join(keys)} for the usual ones"
        )
        notes.shared(remarks[-1].replace("these", "its"))
    columns = {"term": [terms[term] for term in shown]}
    columns |= {name: values.tolist() for name, values in numbers.items()}
    return Inference(columns, remarks, deviance, 2 * (len(kept) - likelihood))
