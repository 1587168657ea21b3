"""What a finished solve leaves: its figures and its model."""

import numpy as np

from fedcons.analysis.metrics import pooled_metrics
from fedcons.data.spelling import listed, quote
from fedcons.data.table import RULES
from fedcons.errors import NoOptimumError
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.problem import DENSE_LIMIT
from fedcons.recipe.schema import Data
from fedcons.saved.model_file import Fit
from fedcons.saved.results import Results, RunRecord
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome
from fedcons.solving.task import Task


def _fit_of(task: ModelTask, outcome: Outcome, data: Data) -> Fit:
    site, (weights, intercepts) = task.prepared, task.in_own_units(outcome.survey.x)
    form = site.tabular, site.nameless, data.encoding, data.missing_values, RULES
    offsets = {k: str(name) for k, name in site.roles.extras.items() if k.startswith("model.")}
    model = task.model.kind, outcome.status, site.schema, site.target, weights, intercepts
    return Fit(*model, *form, offsets or None)


def _nearly_collinear(task: ModelTask, x: np.ndarray) -> list[str]:
    """The terms of the direction that rounding hides, if the loss still slopes along it."""
    if len(x) > DENSE_LIMIT or not task.loss.smooth or task.outputs > 1:
        return []
    own = task.local_loss.curvature(task.start, exact=True), task.local_loss.evaluate(x)[1]
    hessian, gradient = task.network.sum(
        Purpose.DERIVATIVES, *(task.local_loss.mass * part for part in own)
    )
    sizes = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    if not np.isfinite(hessian.sum() + gradient.sum()):
        return []
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    weak = vectors[:, values < 1e-12]
    shares = np.abs(weak @ (weak.T @ (gradient / sizes)))[: task.width]
    return [task.prepared.schema.terms[j] for j in np.flatnonzero(shares > 0.3 * shares.max())]


def _largest(fit: Fit, prepared: np.ndarray, count: int = 5) -> list[tuple[str, float, float]]:
    terms, classes = fit.schema.terms, fit.target.classes or []
    order = np.argsort(-np.abs(prepared), axis=None, kind="stable")[:count]
    suffixes = [f" ({name})" for name in classes] if len(prepared) > 1 else [""]
    places = zip(*np.unravel_index(order, prepared.shape), strict=True)
    return [(terms[j] + suffixes[k], fit.weights[k, j], prepared[k, j]) for k, j in places]


def assess(task: Task, outcome: Outcome, read: float, data: Data) -> Results:
    """`read` is the seconds that reading and preparing took."""
    network, survey = task.network, outcome.survey
    ending = outcome.status, outcome.reason, outcome.verified, outcome.optimizer
    cost = outcome.steps, outcome.rounds, outcome.bytes_sent
    seconds = {"read": network.max(Purpose.CONTROL, read)[0], "solve": outcome.seconds}
    record = RunRecord(*ending, network.size, 0, *cost, survey.objective, {}, seconds)
    record.masked = network.masked
    if not isinstance(task, ModelTask):
        record.violation = survey.violation
        return Results(record, solution=network.gather(Purpose.SOLUTION, survey.x.tolist()))
    site, model, weights = task.prepared, task.model, task.prepared_weights(survey.x)
    record.rows, record.l2, record.l1 = site.rows, model.l2, model.l1
    record.target, record.positive = site.target.name, site.target.event
    record.dropped_rows, record.filled = site.dropped, site.filled
    if outcome.status == "stalled" and len(terms := _nearly_collinear(task, survey.x)) > 1:
        advice = "may be nearly collinear; drop one, or use their difference"
        record.reason = f"{outcome.reason}: {listed(terms)} {advice}"
    if outcome.unbounded:
        steepest = quote(site.schema.terms[np.abs(weights).max(axis=0).argmax()])
        record.reason = f"{outcome.reason}, or drop the cause: the largest is {steepest}"
    if outcome.status == "diverged":
        return Results(record)
    scores = record.metrics["train"] = pooled_metrics(network, task, survey.x, site.shard)
    if test := pooled_metrics(
        network, task, survey.x, site.held_out if site.held_out_counts else None
    ):
        record.metrics["test"] = test
    unpenalised = task.loss.can_escape and not (model.l2 or model.l1 or model.bounds)
    if not outcome.verified and unpenalised and scores.get("accuracy", 0) > 1 - 1e-12:
        record.reason = str(NoOptimumError())
    fit = _fit_of(task, outcome, data)
    return Results(record, fit, largest=_largest(fit, weights))
