"""A model's metrics over all sites, from sums over each site's rows."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fedcons.data.disclosure.rule import Rule
from fedcons.data.prepared import Shard
from fedcons.data.roles import Roles
from fedcons.models.risk_sets import RiskSets
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.saved.results import Scores
from fedcons.solving.model_task import ModelTask

#: The AUC comes from histograms of the scores, with this many bins.
_BINS = 4096
#: Under masks there are fewer, with this many rows for each, so the total shows no row's score.
_MASKED_BINS = 256
_ROWS_PER_MASKED_BIN = 20


@dataclass
class _PooledRows:
    """This site's targets and weights, as its part of a weighted mean over all sites."""

    network: Network
    y: np.ndarray
    weights: np.ndarray
    #: The weight of the rows at all sites.
    total_weight: float

    def mean(self, per_row: np.ndarray) -> float:
        """Return the weighted mean over all sites, which takes one tree sum."""
        (total,) = self.network.sum(Purpose.METRICS, self.weights @ per_row)
        return float(total / self.total_weight)


def _area_under_curve(rows: _PooledRows, scores: np.ndarray, roles: Roles) -> float:
    """Return the AUC from summed histograms of the scores. A pair in one bin counts half."""
    network = rows.network
    weights = rows.weights
    n_rows, total_weight, score_sum, square_sum = network.sum(
        Purpose.METRICS, len(scores), weights.sum(), weights @ scores, weights @ scores**2
    )
    mean = score_sum / total_weight
    deviation = math.sqrt(max(square_sum / total_weight - mean**2, 0)) or 1.0
    standardized = (scores - mean) / deviation

    # Map the scores into [0, 1] in their order, and cut that into equal bins.
    if network.hides_sums:
        n_bins = max(2, min(int(n_rows) // _ROWS_PER_MASKED_BIN, _MASKED_BINS))
        positions = special.ndtr(standardized)
    else:
        n_bins = _BINS
        positions = np.arctan(standardized) / np.pi + 0.5
    bins = np.minimum(np.nan_to_num(positions) * n_bins, n_bins - 1).astype(int)
    if roles.sample_weight is not None:  # a bin's total is then more than a count
        rule = Rule(network, least=network.min_count)
        bins = rule.merge_bins(
            bins, n_bins, [(rows.y == label) & (weights > 0) for label in (0, 1)]
        )

    own_negatives = np.bincount(bins, weights * (rows.y == 0), n_bins)
    own_positives = np.bincount(bins, weights * (rows.y == 1), n_bins)
    negatives, positives = network.sum(Purpose.HISTOGRAM, own_negatives, own_positives)
    negatives_below = np.cumsum(negatives) - negatives / 2
    return float(positives @ negatives_below / (positives.sum() * negatives.sum()))


def _survival_metrics(rows: _PooledRows, time: np.ndarray, scores: np.ndarray) -> Scores:
    """The concordance counts only pairs of rows that are at the same site."""
    own_concordant, own_pairs = RiskSets(time, rows.y).concordance(scores)
    events, concordant, pairs = rows.network.sum(
        Purpose.METRICS, rows.y.sum(), own_concordant, own_pairs
    )
    return {"events": int(events), "concordance": concordant / pairs if pairs else math.nan}


def _classification_metrics(rows: _PooledRows, task: ModelTask, scores: np.ndarray) -> Scores:
    is_binary = task.outputs == 1
    predicted = scores[:, 0] > 0 if is_binary else scores.argmax(axis=1)
    metrics = {"accuracy": rows.mean(predicted == rows.y)}
    if task.model.kind == "logistic":
        losses, _ = task.loss.value_and_slope(scores, task.loss.targets(rows.y, task.outputs))
        metrics["log_loss"] = rows.mean(losses[:, 0])
    if is_binary:
        metrics["auc"] = _area_under_curve(rows, scores[:, 0], task.prepared.roles)
    return metrics


def _regression_metrics(rows: _PooledRows, task: ModelTask, scores: np.ndarray) -> Scores:
    y = rows.y
    squared_error = rows.mean((y - task.loss.mean(scores)) ** 2)
    variance = rows.mean((y - rows.mean(y)) ** 2)
    metrics = {
        "rmse": math.sqrt(squared_error),
        "r2": 1 - squared_error / variance if variance else math.nan,
    }
    deviances = task.loss.deviance(scores, y)
    if deviances is not None:
        metrics["deviance"] = rows.mean(deviances)
    return metrics


def pooled_metrics(network: Network, task: ModelTask, x: np.ndarray, shard: Shard | None) -> Scores:
    """Score the model `x` on the shards of all agents in `network`, of which some may have none.

    The result is empty if no agent has a row with any weight.
    """
    if shard is None:
        shard = task.prepared.shard.take(slice(0))  # an agent without rows still joins each sum
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    n_rows, total_weight = network.sum(Purpose.METRICS, len(shard), weights.sum())
    if not total_weight:
        return {}
    rows = _PooledRows(network, shard.y, weights, total_weight)

    with np.errstate(all="ignore"):
        scores = task.local_loss.scores(x, shard.features)
        if shard.offset is not None:
            scores += shard.offset[:, None]
        if shard.time is not None:
            metrics = _survival_metrics(rows, shard.time, scores[:, 0])
        elif task.prepared.target.classes is not None:
            metrics = _classification_metrics(rows, task, scores)
        else:
            metrics = _regression_metrics(rows, task, scores[:, 0])
    return {"rows": int(n_rows), **metrics}
