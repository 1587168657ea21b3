"""Choosing the penalty by cross-validation, with every row staying at its site."""

from dataclasses import replace

import numpy as np

from fedcons import notes
from fedcons.errors import InputError
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import CrossValidation, Stop
from fedcons.saved.results import Selection
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver


def _path(task: ModelTask, cv: CrossValidation) -> list[float]:
    """From the strongest penalty to the weakest, so that each fit can start from the last."""
    if cv.values:
        return sorted(set(cv.values), reverse=True)
    if cv.penalty == "l2":
        return np.logspace(1, -6, 15).tolist()
    (gradient,) = task.network.sum(
        Purpose.DERIVATIVES, task.local_loss.evaluate(task.start)[1] * task.local_loss.mass
    )
    steepest = np.abs(task.split(gradient)[0] * task.column_units).max() / task.total_weight
    return (steepest * np.logspace(0, -3, 13)).tolist()


def _held_out_loss(whole: ModelTask, task: ModelTask, x: np.ndarray, weights: np.ndarray) -> float:
    rows, held = task.local_loss, weights > 0
    with np.errstate(all="ignore"):
        if (
            task.loss.timed
        ):  # a fold's own risk sets are too small, so take what it adds to the rest
            own = (
                whole.local_loss.evaluate(x)[0] * whole.local_loss.mass
                - rows.evaluate(x)[0] * rows.mass
            )
        else:
            own = (
                weights[held] @ task.loss.derive(rows.fitted(x), rows.targets)[0].sum(axis=1)[held]
            )
    total, mass = task.network.sum(Purpose.FOLDS, own, weights.sum())
    if not mass:
        raise InputError("a fold has no rows; lower cv.folds")
    return total / mass


def cross_validate(whole: ModelTask, cv: CrossValidation, method: Method, stop: Stop) -> Selection:
    """Row i of each site is in fold i mod k, or each site is a fold. The lowest mean loss wins."""
    network, shard = whole.network, whole.prepared.shard
    by_site = cv.folds == "sites"
    count = network.size if by_site else cv.folds
    if count < 2:
        raise InputError("cv.folds=sites needs two sites or more")
    folds = np.full(len(shard), network.rank) if by_site else np.arange(len(shard)) % count
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    values = _path(whole, cv)
    losses = np.full((count, len(values)), np.inf)
    for fold in range(count):
        if (classes := whole.prepared.target.classes) and not whole.loss.timed:
            counts = np.bincount(shard.y, weights * (folds != fold), len(classes))
            (counts,) = network.any(Purpose.FOLDS, counts)
            if not counts.all():
                raise InputError(
                    f"fold {fold} holds every row of the class '{classes[counts.argmin()]}', so "
                    "the other folds cannot learn it; choose other cv.folds"
                )
        task = ModelTask(network, whole.prepared, whole.model, keep=folds != fold)
        for index, value in enumerate(values):
            task.model = replace(task.model, **{cv.penalty: value})  # type: ignore[arg-type]
            outcome = Solver(task, method, stop).run()
            if outcome.status != "converged":
                notes.shared(
                    f"{cv.penalty}={value:.3g} is passed over: in fold {fold}, {outcome.reason}"
                )
                continue
            task.start = outcome.survey.x
            losses[fold, index] = _held_out_loss(whole, task, task.start, weights * (folds == fold))
    means = losses.mean(axis=0)
    if not np.isfinite(means).any():
        raise InputError("no value in cv.values converged in every fold; use optimizer.name=auto")
    return Selection(cv.penalty, values, means.tolist(), values[int(np.nanargmin(means))])
