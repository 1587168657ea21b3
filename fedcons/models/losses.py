"""Each loss as one object that knows its value, slope and curvature in the scores.

Scores and targets have a row per example and a column per output.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, softmax


class Loss(ABC):
    smooth = True
    #: The curvature is the same everywhere.
    quadratic = False
    #: The loss can fall for ever along a direction, so that no optimum need exist.
    can_escape = False
    #: The curvature has terms between outputs: diag(p) − ppᵀ, where `curvature` returns p.
    couples_outputs = False

    def targets(self, y: np.ndarray, outputs: int) -> np.ndarray:
        return y.astype(np.float64, copy=False).reshape(-1, 1)

    @abstractmethod
    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses, which add up along a row, and their slopes."""

    @abstractmethod
    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray: ...


class Squared(Loss):
    quadratic = True

    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors = scores - targets
        return 0.5 * errors * errors, errors

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.ones_like(scores)


class Poisson(Loss):
    can_escape = True

    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = np.exp(scores)
        return means - targets * scores, means - targets

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.exp(scores)


class Softmax(Loss):
    can_escape = couples_outputs = True

    def targets(self, y: np.ndarray, outputs: int) -> np.ndarray:
        return y[:, None] == np.arange(outputs)

    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifted = scores - scores.max(axis=1, keepdims=True)
        odds = np.exp(shifted)
        total = odds.sum(axis=1, keepdims=True)
        return np.log(total) - shifted[targets][:, None], odds / total - targets

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return softmax(scores, axis=1)


class MarginLoss(Loss):
    """A loss of target × score, with targets of ±1: one column, or each class against the rest."""

    def targets(self, y: np.ndarray, outputs: int) -> np.ndarray:
        return np.where(y[:, None] == (np.arange(outputs) if outputs > 1 else 1), 1.0, -1.0)


class Logistic(MarginLoss):
    can_escape = True

    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margins = scores * targets
        wrong = np.minimum(margins, 0)
        tail = np.exp(-np.abs(margins))
        # Both stay accurate to the last digit for margins of any size.
        return np.log1p(tail) - wrong, targets * np.exp(wrong - margins) / (-1 - tail)

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        tail = np.exp(-np.abs(scores))
        return tail / (1 + tail) ** 2


class SquaredHinge(MarginLoss):
    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shortfall = np.maximum(1 - scores * targets, 0)
        return shortfall * shortfall, -2 * targets * shortfall

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return 2.0 * (scores * targets < 1)


class Hinge(MarginLoss):
    """Its slope is a subgradient. Its curvature is a smoothed hinge's, which serves as a metric."""

    smooth = False

    def __init__(self, sharpness: float = 4.0) -> None:
        self.sharpness = sharpness

    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shortfall = np.maximum(1 - scores * targets, 0)
        return shortfall, -targets * (shortfall > 0)

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        chance = expit(self.sharpness * (1 - scores * targets))
        return self.sharpness * chance * (1 - chance)


class HingeEnvelope(Loss):
    """max over a in [0, 1] of a (1 − margin) − (a − dual)² / (2 stiffness), up to a constant.

    It is smooth, and has the hinge's minimiser when the duals are optimal. Its targets are the
    signs and, beside them, the duals.
    """

    def __init__(self, stiffness: float) -> None:
        self.stiffness = stiffness

    def _pull(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        outputs = scores.shape[1]
        return targets[:, outputs:] + self.stiffness * (1 - scores * targets[:, :outputs])

    def duals(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.clip(self._pull(scores, targets), 0, 1)

    def derive(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull = self._pull(scores, targets)
        duals = np.clip(pull, 0, 1)
        signs = targets[:, : scores.shape[1]]
        return duals * (pull - 0.5 * duals) / self.stiffness, -signs * duals

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        pull = self._pull(scores, targets)
        return self.stiffness * ((pull > 0) & (pull < 1))


LOSSES: dict[str, type[Loss]] = {
    "linear": Squared,
    "logistic": Logistic,
    "poisson": Poisson,
    "hinge": Hinge,
    "squared_hinge": SquaredHinge,
}


def loss_named(name: str, outputs: int) -> Loss:
    return Softmax() if name == "logistic" and outputs > 1 else LOSSES[name]()
