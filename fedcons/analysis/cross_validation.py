"""Choosing the penalty by cross-validation, with every row staying at its site."""

import numpy as np

from fedcons import notes
from fedcons.data.split import assign_folds
from fedcons.errors import InputError
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import CrossValidation, Stop
from fedcons.saved.results import Selection
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver


def _penalty_path(task: ModelTask, cv: CrossValidation) -> list[float]:
    """Return the values to try, strongest first, so that each fit can start from the last."""
    if cv.values:
        return sorted(set(cv.values), reverse=True)
    if cv.penalty == "l2":
        return np.logspace(1, -6, num=15).tolist()

    # An L1 penalty above the steepest slope at the start would keep every weight at zero.
    _, own_gradient = task.local_loss.evaluate(task.start)
    (gradient,) = task.network.sum(Purpose.DERIVATIVES, own_gradient * task.local_loss.total_weight)
    slopes, _ = task.split(gradient)
    steepest = np.abs(slopes * task.column_units).max() / task.total_weight
    return (steepest * np.logspace(0, -3, num=13)).tolist()


def _require_every_class(task: ModelTask, fold: int, training_weights: np.ndarray) -> None:
    """Refuse a fold without which some class would have no rows at any site."""
    classes = task.prepared.target.classes
    if not classes or task.loss.has_follow_up_time:
        return
    own_counts = np.bincount(task.prepared.shard.y, training_weights, len(classes))
    (present,) = task.network.any(Purpose.FOLDS, own_counts)
    if not present.all():
        raise InputError(
            f"fold {fold} holds every row of the class '{classes[present.argmin()]}', so "
            "the other folds cannot learn it; choose other cv.folds"
        )


def _own_loss_sum(task: ModelTask, x: np.ndarray) -> float:
    mean_loss, _ = task.local_loss.evaluate(x)
    return mean_loss * task.local_loss.total_weight


def _held_out_loss(
    whole: ModelTask, training: ModelTask, x: np.ndarray, held_out_weights: np.ndarray
) -> float:
    """Return the mean loss, over all sites, of the rows that `training` leaves out of `whole`."""
    with np.errstate(all="ignore"):
        if training.loss.has_follow_up_time:
            # A fold's own risk sets are too small, so take what the fold adds to the rest.
            own_sum = _own_loss_sum(whole, x) - _own_loss_sum(training, x)
        else:
            local = training.local_loss
            losses, _ = training.loss.value_and_slope(local.fitted(x), local.targets)
            held_out = held_out_weights > 0
            own_sum = held_out_weights[held_out] @ losses.sum(axis=1)[held_out]
    loss_sum, weight = training.network.sum(Purpose.FOLDS, own_sum, held_out_weights.sum())
    if not weight:
        raise InputError("a fold has no rows; lower cv.folds")
    return loss_sum / weight


def cross_validate(whole: ModelTask, cv: CrossValidation, method: Method, stop: Stop) -> Selection:
    """Find the value of the penalty that has the lowest mean held-out loss.

    Row i of each site is in fold i mod k, or each site is a fold. A value at which any fold does
    not converge has an infinite loss.
    """
    shard = whole.prepared.shard
    n_folds, fold_of_row = assign_folds(
        cv.folds, len(shard), whole.network.rank, whole.network.size
    )
    if n_folds < 2:
        raise InputError("cv.folds=sites needs two sites or more")
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    values = _penalty_path(whole, cv)

    losses = np.full((n_folds, len(values)), np.inf)
    for fold in range(n_folds):
        held_out = fold_of_row == fold
        _require_every_class(whole, fold, weights * ~held_out)
        training = ModelTask(whole.network, whole.prepared, whole.model, keep=~held_out)
        for index, value in enumerate(values):
            training.set_penalty(cv.penalty, value)
            outcome = Solver(training, method, stop).run()
            if outcome.status != "converged":
                notes.shared(
                    f"{cv.penalty}={value:.3g} is passed over: in fold {fold}, {outcome.reason}"
                )
                continue
            x = outcome.measurement.x
            losses[fold, index] = _held_out_loss(whole, training, x, weights * held_out)
            training.start = x

    mean_losses = losses.mean(axis=0)
    if not np.isfinite(mean_losses).any():
        raise InputError("no value in cv.values converged in every fold; use optimizer.name=auto")
    best = values[int(np.nanargmin(mean_losses))]
    return Selection(cv.penalty, values, mean_losses.tolist(), best)
