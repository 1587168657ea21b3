"""Finding a fit that passed the test of optimality only because rounding hid a term from it.

The solver knows the terms by their Hessian, so it takes a very badly conditioned term for a
collinear one. If that term's effect is small too, its slope passes for rounding error. The
residuals of `collinearity.py` come from the rows, and so they show the step that is still to go.
"""

from dataclasses import replace

import numpy as np

from fedcons.analysis.collinearity import (
    NEARLY_COLLINEAR_ADVICE,
    combinations_in_blocks,
    solve_scaled,
)
from fedcons.analysis.information import Information, OutputInformation
from fedcons.data.spelling import listed
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.problem import DENSE_LIMIT
from fedcons.optim.numerics.verdict import DEFAULT_TOL
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome

#: The scores' relative error at the default tolerance. It is half of what "converged" promises,
#: since the promise counts all rows alike, and this check weights them by their information.
_ALLOWED_ERROR = 5e-6
_MOST_LISTED = 20


def stalled_if_hidden(outcome: Outcome, information: Information, tol: float | None) -> Outcome:
    """Return the outcome, which is changed to "stalled" if a hidden term has been left unfitted.

    All agents call it together, and get the same status.
    """
    task = information.task
    if outcome.status != "converged" or not _is_checked(task):
        return outcome
    outputs = information.outputs
    squared_step = sum(_squared_step(task, output) for output in outputs)
    squared_scores = sum(output.weights @ output.matrix @ output.weights for output in outputs)
    allowed = _ALLOWED_ERROR * max(1, (tol or DEFAULT_TOL) / DEFAULT_TOL)
    if squared_step <= allowed**2 * squared_scores:
        return outcome

    names = [*task.prepared.schema.terms, "intercept"]
    terms = sorted({term for output in outputs for term in output.basis.refined})
    hidden = listed([names[term] for term in terms], _MOST_LISTED)
    reason = (
        f"rounding hides {hidden} from the solver, as other terms nearly match it; "
        f"{NEARLY_COLLINEAR_ADVICE}"
    )
    return replace(outcome, status="stalled", reason=reason, verified=False, names_terms=True)


def _is_checked(task: ModelTask) -> bool:
    """Whether the gradient is zero at the optimum, and the information matrix is affordable."""
    model = task.model
    if model.l2 or model.l1 or model.bounds or not task.loss.smooth:
        return False
    return model.inference or len(task.start) <= DENSE_LIMIT


def _squared_step(task: ModelTask, output: OutputInformation) -> float:
    """Return the squared size of the change that a Newton step makes to one output's scores.

    Without a badly conditioned term, the solver's own test holds, and the step counts as 0.
    """
    basis = output.basis
    if not basis.refined:
        return 0.0
    own_gradient = np.zeros(len(basis.estimated))
    vectors = basis.vectors[:, basis.estimated]
    for rows, _, values in combinations_in_blocks(task.local_loss.features, vectors):
        own_gradient += output.factors.gradient[rows] @ values
    (gradient,) = task.network.sum(Purpose.DERIVATIVES, own_gradient)
    return float(gradient @ solve_scaled(output.matrix, gradient[:, None])[:, 0])
