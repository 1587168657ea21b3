"""Turning a finished solve into results: its figures, its model, and why it failed if it did."""

import numpy as np

from fedcons.analysis.collinearity import NEARLY_COLLINEAR_ADVICE
from fedcons.analysis.metrics import pooled_metrics
from fedcons.data.prepared import Prepared
from fedcons.data.spelling import listed, quote
from fedcons.errors import NoOptimumError
from fedcons.models.blurring import blur
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.problem import DENSE_LIMIT
from fedcons.recipe.schema import Data
from fedcons.saved.model_file import Fit
from fedcons.saved.results import Coefficient, Results, RunRecord, Scores
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome
from fedcons.solving.task import Task

#: Rounding hides a direction if its eigenvalue, in a Hessian with a unit diagonal, is below this.
_HIDDEN_EIGENVALUE = 1e-12
#: A term is named if its share of such a direction is above this part of the largest share.
_NOTABLE_SHARE = 0.3
#: An accuracy above this is perfect but for rounding.
_PERFECT_ACCURACY = 1 - 1e-12
#: The summary shows this many coefficients.
_LARGEST_SHOWN = 5


def assess(task: Task, outcome: Outcome, read_seconds: float, data: Data) -> Results:
    """Make the results of a solve. All agents call it together.

    `read_seconds` is the time that reading and preparing took at this agent.
    """
    network = task.network
    (slowest_read,) = network.max(Purpose.CONTROL, read_seconds)
    record = RunRecord(
        status=outcome.status,
        reason=outcome.reason,
        verified=outcome.verified,
        optimizer=outcome.optimizer,
        agents=network.size,
        rows=0,
        steps=outcome.steps,
        rounds=outcome.rounds,
        bytes_sent=outcome.bytes_sent,
        objective=outcome.measurement.objective,
        metrics={},
        seconds={"read": slowest_read, "solve": outcome.seconds},
        masked=network.masked,
    )
    if isinstance(task, ModelTask):
        return _assess_model(record, task, outcome, data)
    record.violation = outcome.measurement.violation
    solution = network.gather(Purpose.SOLUTION, outcome.measurement.x.tolist())
    return Results(record, solution=solution)


def _assess_model(record: RunRecord, task: ModelTask, outcome: Outcome, data: Data) -> Results:
    """Complete the record of a shared model. A run that diverged has no metrics and no model."""
    prepared = task.prepared
    x = outcome.measurement.x
    record.rows = prepared.rows
    record.dropped_rows = prepared.dropped
    record.filled = prepared.missing_cells
    record.target = prepared.target.name
    record.positive = prepared.target.event
    record.l2 = task.model.l2
    record.l1 = task.model.l1
    record.reason = _reason_with_terms(task, outcome)
    if outcome.status == "diverged":
        return Results(record)

    record.metrics["train"] = pooled_metrics(task.network, task, x, prepared.shard)
    held_out = prepared.held_out if prepared.held_out_counts else None
    test_metrics = pooled_metrics(task.network, task, x, held_out)
    if test_metrics:
        record.metrics["test"] = test_metrics

    separable = not outcome.verified and _is_separable(task, record.metrics["train"])
    if separable:
        record.reason = str(NoOptimumError())

    fit = _make_fit(task, outcome, data)
    largest = _largest_coefficients(fit, task.prepared_weights(x))
    return Results(record, fit, largest=largest, separable=separable)


def _reason_with_terms(task: ModelTask, outcome: Outcome) -> str | None:
    """Return the solver's reason for failing, with the terms that are likely to be its cause."""
    x = outcome.measurement.x
    if outcome.status == "stalled" and not outcome.names_terms:
        terms = _nearly_collinear(task, x)
        if len(terms) > 1:
            advice = f"may be nearly collinear; {NEARLY_COLLINEAR_ADVICE}"
            return f"{outcome.reason}: {listed(terms)} {advice}"
    if outcome.unbounded and task.width:
        sizes = np.abs(task.prepared_weights(x)).max(axis=0)
        largest = task.prepared.schema.terms[sizes.argmax()]
        return f"{outcome.reason}, or drop the cause: the largest is {quote(largest)}"
    return outcome.reason


def _nearly_collinear(task: ModelTask, x: np.ndarray) -> list[str]:
    """Return the terms of the direction that rounding hides, if the loss still slopes along it."""
    if len(x) > DENSE_LIMIT or not task.loss.smooth or task.outputs > 1:
        return []
    local = task.local_loss
    own_hessian = local.curvature(task.start, exact=True)
    if task.blurs_derivatives:
        own_hessian = blur(own_hessian)
    _, own_gradient = local.evaluate(x)
    hessian, gradient = task.network.sum(
        Purpose.DERIVATIVES, local.total_weight * own_hessian, local.total_weight * own_gradient
    )
    scales = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    if not np.isfinite(hessian.sum() + gradient.sum()):
        return []

    eigenvalues, eigenvectors = np.linalg.eigh(hessian / np.outer(scales, scales))
    hidden = eigenvectors[:, eigenvalues < _HIDDEN_EIGENVALUE]
    hidden_gradient = hidden @ (hidden.T @ (gradient / scales))
    shares = np.abs(hidden_gradient)[: task.width]
    terms = task.prepared.schema.terms
    return [
        terms[index] for index in np.flatnonzero(shares > _NOTABLE_SHARE * shares.max(initial=0))
    ]


def _is_separable(task: ModelTask, train_metrics: Scores) -> bool:
    """Whether the model classifies every row, and nothing keeps its weights from growing."""
    model = task.model
    is_restrained = model.l2 or model.l1 or model.bounds
    if is_restrained or not task.loss.can_fall_for_ever:
        return False
    return train_metrics.get("accuracy", 0) > _PERFECT_ACCURACY


def _offset_columns(prepared: Prepared) -> dict[str, str] | None:
    """Return the columns of `model.offset` and `model.exposure` by those keys, if there are any."""
    extras = prepared.roles.extras
    columns = {key: str(name) for key, name in extras.items() if key.startswith("model.")}
    return columns or None


def _make_fit(task: ModelTask, outcome: Outcome, data: Data) -> Fit:
    prepared = task.prepared
    weights, intercepts = task.in_own_units(outcome.measurement.x)
    return Fit(
        kind=task.model.kind,
        status=outcome.status,
        schema=prepared.schema,
        target=prepared.target,
        weights=weights,
        intercepts=intercepts,
        tabular=prepared.tabular,
        nameless=prepared.headerless_width,
        encoding=data.encoding,
        missing=data.missing_values,
        rules=prepared.roles.rules,
        offsets=_offset_columns(prepared),
        refuses_missing=data.missing == "refuse",
        mean_score=_mean_score(task, weights[0]) if task.loss.has_follow_up_time else None,
    )


def _mean_score(task: ModelTask, weights: np.ndarray) -> float:
    """Return the mean score of all sites' rows, for weights in the columns' own units."""
    schema, shard = task.prepared.schema, task.prepared.shard
    scores = shard.features @ (weights * schema.scales) + weights @ schema.centres
    if shard.offset is not None:
        scores = scores + shard.offset
    (total,) = task.network.sum(Purpose.METRICS, scores.sum())
    return float(total / task.prepared.rows)


def _largest_coefficients(fit: Fit, prepared_weights: np.ndarray) -> list[Coefficient]:
    """Rank the weights by the size of the prepared ones, which no column's unit distorts."""
    terms = fit.schema.terms
    classes = fit.target.classes or []
    n_outputs, width = prepared_weights.shape
    order = np.argsort(-np.abs(prepared_weights), axis=None, kind="stable")
    largest = []
    for flat_index in order[:_LARGEST_SHOWN]:
        output, term = divmod(flat_index, width)
        name = f"{terms[term]} ({classes[output]})" if n_outputs > 1 else terms[term]
        largest.append(Coefficient(name, fit.weights[output, term], prepared_weights[output, term]))
    return largest
