"""Pooled scores of a model, from sums over each site's rows."""

import math

import numpy as np
from scipy import special

from fedcons.data.prepared import Shard
from fedcons.models.risk_sets import RiskSets
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.solving.model_task import ModelTask

_BINS = 4096
#: Under masks, there are this many rows for each bin, so that the total shows no row's score.
_ROWS_PER_BIN, _MASKED_BINS = 20, 256


def _area_under_curve(network: Network, z: np.ndarray, y: np.ndarray, w: np.ndarray) -> float:
    """From summed histograms of the scores. A pair that shares a bin counts half."""
    rows, mass, total, squares = network.sum(Purpose.METRICS, len(z), w.sum(), w @ z, w @ z**2)
    mean = total / mass
    spread = math.sqrt(max(squares / mass - mean**2, 0)) or 1.0
    count, places = _BINS, np.arctan((z - mean) / spread) / np.pi + 0.5
    if network.hides_sums:
        count = max(2, min(int(rows) // _ROWS_PER_BIN, _MASKED_BINS))
        places = special.ndtr((z - mean) / spread)
    bins = np.minimum(np.nan_to_num(places) * count, count - 1).astype(int)
    negative, positive = network.sum(
        Purpose.HISTOGRAM, *(np.bincount(bins, w * (y == k), count) for k in (0, 1))
    )
    return positive @ (np.cumsum(negative) - negative / 2) / (positive.sum() * negative.sum())


def pooled_metrics(
    network: Network, task: ModelTask, x: np.ndarray, shard: Shard | None
) -> dict[str, float]:
    """Over the shards of all agents in `network`, of which some may have none."""
    shard = task.prepared.shard.take(slice(0)) if shard is None else shard
    y, w = shard.y, np.ones(len(shard)) if shard.weights is None else shard.weights
    rows, mass = network.sum(Purpose.METRICS, len(y), w.sum())
    if not mass:
        return {}

    def mean(values: np.ndarray) -> float:
        return float(network.sum(Purpose.METRICS, w @ values)[0] / mass)

    with np.errstate(all="ignore"):
        scores, kind = task.local_loss.scores(x, shard.features), task.model.kind
        scores += 0 if shard.offset is None else shard.offset[:, None]
        z = scores[:, 0]
        found: dict[str, float] = {"rows": int(rows)}
        if shard.time is not None:
            own = y.sum(), *RiskSets(shard.time, y).concordance(z)
            events, right, pairs = network.sum(Purpose.METRICS, *own)
            return found | {"events": int(events), "concordance": right / (pairs or math.nan)}
        if task.prepared.target.classes is not None:
            found["accuracy"] = mean((z > 0 if task.outputs == 1 else scores.argmax(axis=1)) == y)
            if kind == "logistic":
                losses = task.loss.derive(scores, task.loss.targets(y, task.outputs))[0]
                found["log_loss"] = mean(losses[:, 0])
            if task.outputs == 1:
                found["auc"] = float(_area_under_curve(network, z, y, w))
            return found
        predicted = task.loss.mean(z)
        error, variance = mean((y - predicted) ** 2), mean((y - mean(y)) ** 2)
        found |= {"rmse": math.sqrt(error), "r2": 1 - error / variance if variance else math.nan}
        if (deviances := task.loss.deviance(z, y)) is not None:
            found["deviance"] = mean(deviances)
    return found
