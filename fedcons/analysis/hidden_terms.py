"""Finding a fit that passed the test of optimality only because rounding hid a term from it.

The solver knows the terms by their Hessian, so it takes a very badly conditioned term for a
collinear one. If that term's effect is small too, its slope passes for rounding error. The
residuals of `collinearity.py` come from the rows, and so they show the step that is still to go.
"""

from dataclasses import dataclass, replace

import numpy as np

from fedcons.analysis.collinearity import (
    NEARLY_COLLINEAR_ADVICE,
    combinations_in_blocks,
    solve_scaled,
)
from fedcons.analysis.information import find_term_basis, pool_information, row_factors_at
from fedcons.data.spelling import listed
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.problem import DENSE_LIMIT
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome

#: The scores' relative error at the default tolerance. It is half of what "converged" promises,
#: since the promise counts all rows alike, and this check weights them by their information.
_ALLOWED_ERROR = 5e-6
_DEFAULT_TOL = 1e-7
_MOST_LISTED = 20


@dataclass
class _Remainder:
    """How far one output's scores are from their optimum. Sizes are squared, in its information."""

    #: The badly conditioned terms. Without any, the solver's test holds and the step is left at 0.
    terms: list[int]
    size_of_step: float
    size_of_scores: float


def stalled_if_hidden(task: ModelTask, outcome: Outcome, tol: float | None) -> Outcome:
    """Return the outcome, which is changed to "stalled" if a hidden term has been left unfitted.

    All agents call it together, and get the same status.
    """
    if outcome.status != "converged" or not _is_checked(task):
        return outcome
    x = outcome.measurement.x
    remainders = [_remainder(task, x, output) for output in range(task.outputs)]
    step = sum(remainder.size_of_step for remainder in remainders)
    scores = sum(remainder.size_of_scores for remainder in remainders)
    allowed = _ALLOWED_ERROR * max(1, (tol or _DEFAULT_TOL) / _DEFAULT_TOL)
    if step <= allowed**2 * scores:
        return outcome

    names = [*task.prepared.schema.terms, "intercept"]
    terms = sorted({term for remainder in remainders for term in remainder.terms})
    hidden = listed([names[term] for term in terms], _MOST_LISTED)
    reason = (
        f"rounding hides {hidden} from the solver, as other terms nearly match it; "
        f"{NEARLY_COLLINEAR_ADVICE}"
    )
    return replace(outcome, status="stalled", reason=reason, verified=False)


def _is_checked(task: ModelTask) -> bool:
    """Whether the gradient is zero at the optimum, and the information matrix is affordable."""
    model = task.model
    if model.l2 or model.l1 or model.bounds or not task.loss.smooth:
        return False
    return model.inference or len(task.start) <= DENSE_LIMIT


def _remainder(task: ModelTask, x: np.ndarray, output: int) -> _Remainder:
    """Measure the Newton step of one output's weights, with the other outputs' held still."""
    factors = row_factors_at(task, x, output)
    basis = find_term_basis(task, x, factors, pool_information(task, x, factors))
    information = basis.information[np.ix_(basis.estimated, basis.estimated)]
    all_weights, intercepts = task.split(x)
    weights = basis.restate(np.r_[all_weights[output], intercepts[output]])
    size_of_scores = weights @ information @ weights
    if not basis.refined:
        return _Remainder([], 0.0, size_of_scores)

    own_gradient = np.zeros(len(basis.estimated))
    vectors = basis.vectors[:, basis.estimated]
    for rows, _, values in combinations_in_blocks(task.local_loss.features, vectors):
        own_gradient += factors.gradient[rows] @ values
    (gradient,) = task.network.sum(Purpose.DERIVATIVES, own_gradient)
    size_of_step = gradient @ solve_scaled(information, gradient[:, None])[:, 0]
    return _Remainder(basis.refined, size_of_step, size_of_scores)
