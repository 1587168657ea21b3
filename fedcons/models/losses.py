"""Each loss as one object that knows its value, slope and curvature in the scores.

Scores and targets have a row per example and a column per output. docs/models.md says what is
solved. To add a loss, subclass `Loss` and list it in `LOSSES`.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy  # which loads scipy.special at first use, and so not in the launcher

from fedcons.models.risk_sets import RiskSets


class Loss(ABC):
    """What a row's scores cost, given its target.

    A subclass must give `value_and_slope` and `curvature`, which are all that an `Objective` calls
    for each block of rows. The attributes and the other methods tell the rest of the package what
    kind of model this is, so that no other code needs to test for a particular loss.
    """

    #: The `model.kind` of a recipe that has this loss.
    kind: str
    #: The name of the scikit-learn class that predicts alike.
    estimator: str
    #: What exp(coefficient) is called, if it means anything.
    ratio_name: str | None = None

    #: The target is a class, and not a number.
    classifies = False
    #: The target is an event that ends a follow-up time.
    has_follow_up_time = False
    #: The target's variance has a factor to estimate, the dispersion.
    has_dispersion = False
    #: What is wrong with a target that `refuses` marks, as the end of an error message.
    refusal = ""

    #: The slope has no jumps.
    smooth = True
    #: The curvature is the same everywhere.
    quadratic = False
    #: The loss can fall for ever along a direction, so that no optimum need exist.
    can_fall_for_ever = False
    #: The curvature has terms between outputs: diag(p) − ppᵀ, where `curvature` returns p.
    couples_outputs = False

    @abstractmethod
    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the losses, which add up along a row, and their slopes in the scores."""

    @abstractmethod
    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the second derivative in each score."""

    def targets(self, y: np.ndarray, outputs: int) -> np.ndarray:
        """Convert each row's number, or the index of its class, to what `value_and_slope` takes."""
        return y.astype(np.float64, copy=False).reshape(-1, 1)

    def refuses(self, y: np.ndarray) -> np.ndarray:
        """Mark the targets that this loss is not defined for."""
        return np.zeros(len(y), dtype=bool)

    def link(self, mean: float) -> float:
        """Return the score that predicts `mean`."""
        return mean

    def mean(self, scores: np.ndarray) -> np.ndarray:
        """Return the means that the scores predict. This is the inverse of `link`."""
        return scores

    def deviance(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray | None:
        """Return each row's deviance, or None if it would say no more than the squared error."""
        return None

    def information(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the curvature that the model expects, from which standard errors are taken."""
        return self.curvature(scores, targets)

    def log_likelihood(
        self, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        """Return each row's log-likelihood, with the constants that the loss leaves out."""
        return -weights * self._losses(scores, targets)

    def _losses(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        losses, _ = self.value_and_slope(scores, targets)
        return losses


class Squared(Loss):
    """Half the squared error, for least squares."""

    kind = "linear"
    estimator = "LinearRegression"
    has_dispersion = True
    quadratic = True

    def log_likelihood(
        self, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        precision = weights / dispersion
        return (np.log(precision / (2 * math.pi)) - precision * (scores - targets) ** 2) / 2

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        errors = scores - targets
        return 0.5 * errors * errors, errors

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.ones_like(scores)


class LogLink(Loss):
    """The base of the losses whose score is the logarithm of what they predict."""

    def link(self, mean: float) -> float:
        return math.log(mean) if mean else -math.inf

    def mean(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores)


class Poisson(LogLink):
    """The negative log-likelihood of a count, less the term that has no score in it."""

    kind = "poisson"
    estimator = "PoissonRegressor"
    ratio_name = "rate_ratio"
    refusal = "is negative, which a Poisson target cannot be; use model.kind=linear"
    can_fall_for_ever = True

    def refuses(self, y: np.ndarray) -> np.ndarray:
        return y < 0

    def log_likelihood(
        self, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return -weights * (self._losses(scores, targets) + scipy.special.gammaln(targets + 1))

    def deviance(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (scipy.special.xlogy(y, y) - y * scores - y + np.exp(scores))

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        means = np.exp(scores)
        return means - targets * scores, means - targets

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.exp(scores)


class Gamma(LogLink):
    """Half the gamma deviance, for a positive target whose spread grows with its mean."""

    kind = "gamma"
    estimator = "GammaRegressor"
    ratio_name = "mean_ratio"
    refusal = "is not above 0, which a gamma target must be; use model.kind=poisson or linear"
    has_dispersion = True

    def refuses(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def log_likelihood(
        self, scores: np.ndarray, targets: np.ndarray, weights: np.ndarray, dispersion: float
    ) -> np.ndarray:
        shape = weights / dispersion
        losses = self._losses(scores, targets)
        return shape * (np.log(shape) - 1 - losses) - scipy.special.gammaln(shape) - np.log(targets)

    def deviance(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * self._losses(scores, y)

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        log_ratio = np.log(targets) - scores
        excess = np.expm1(log_ratio)  # target / mean − 1, accurate even when they are close
        return excess - log_ratio, -excess

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return targets * np.exp(-scores)

    def information(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.ones_like(scores)


class Cox(LogLink):
    """The negative log partial likelihood of all of a site's rows at once, with Efron's ties.

    The target is 1 for an event and 0 for a censored row. `CoxObjective` makes one with its site's
    risk sets. One without them, as in `KINDS`, only describes the kind of model.
    """

    kind = "cox"
    ratio_name = "hazard_ratio"
    classifies = True
    has_follow_up_time = True
    can_fall_for_ever = True

    def __init__(self, sets: RiskSets | None = None) -> None:
        self._sets = RiskSets(np.zeros(0), np.zeros(0)) if sets is None else sets

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        risks = self._sets.at(scores[:, 0])
        event_rows = self._sets.order[self._sets.events]
        losses = np.zeros_like(scores)
        losses[event_rows, 0] = risks.losses
        return losses, risks.expected_events() - targets

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return each row's expected events. `CoxObjective` adds the terms between rows."""
        _, slopes = self.value_and_slope(scores, targets)
        return slopes + targets


class Softmax(Loss):
    """The cross-entropy of logistic regression with three or more classes.

    It works with a row for each class, and transposes its results back, since NumPy is slow along
    short rows.
    """

    classifies = True
    can_fall_for_ever = True
    couples_outputs = True

    def targets(self, y: np.ndarray, outputs: int) -> np.ndarray:
        """Return a Boolean for each row and class, which is true for the row's own class."""
        return (y == np.arange(outputs)[:, None]).T

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        log_odds = self._log_odds(scores)
        slopes = np.exp(log_odds)
        total_odds = slopes.sum(axis=0)
        # In place, the odds become the probabilities, and then the slopes.
        slopes /= total_odds
        slopes -= targets.T
        losses = np.log(total_odds) - np.einsum("kn,kn->n", log_odds, targets.T)
        return losses[:, None], slopes.T

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the probabilities p. The curvature itself is diag(p) − ppᵀ."""
        odds = np.exp(self._log_odds(scores))
        return (odds / odds.sum(axis=0)).T

    @staticmethod
    def _log_odds(scores: np.ndarray) -> np.ndarray:
        """Return a row of log odds for each class, against the likeliest, so that none is large."""
        log_odds = np.array(scores.T, order="C")
        log_odds -= log_odds.max(axis=0)
        return log_odds


class MarginLoss(Loss):
    """The base of the losses of a margin, which is a target of ±1 times a score.

    Two classes take one output. With more, each output sets one class against the rest.
    """

    kind = "svm"
    estimator = "LinearSVC"
    classifies = True

    def targets(self, y: np.ndarray, outputs: int) -> np.ndarray:
        positive_class = np.arange(outputs) if outputs > 1 else 1
        return np.where(y[:, None] == positive_class, 1.0, -1.0)


class Logistic(MarginLoss):
    """log(1 + exp(−margin)), for logistic regression with two classes."""

    kind = "logistic"
    estimator = "LogisticRegression"
    ratio_name = "odds_ratio"
    can_fall_for_ever = True

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # No exponent is positive, so both results are accurate to the last digit for any margin.
        margins = scores * targets
        negative_part = np.minimum(margins, 0)
        tail = np.exp(-np.abs(margins))
        losses = np.log1p(tail) - negative_part
        slopes = targets * np.exp(negative_part - margins) / (-1 - tail)
        return losses, slopes

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        tail = np.exp(-np.abs(scores))
        return tail / (1 + tail) ** 2


class SquaredHinge(MarginLoss):
    """max(1 − margin, 0)², for a support vector machine whose loss has a slope everywhere."""

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shortfall = np.maximum(1 - scores * targets, 0)
        return shortfall * shortfall, -2 * targets * shortfall

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return 2.0 * (scores * targets < 1)


class Hinge(MarginLoss):
    """max(1 − margin, 0), for a support vector machine.

    Its slope is a subgradient. Its true curvature is zero wherever it has one, so `curvature` gives
    that of a smoothed hinge, which serves as a metric. A larger `sharpness` smooths it less.
    """

    smooth = False

    def __init__(self, sharpness: float = 4.0) -> None:
        self.sharpness = sharpness

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shortfall = np.maximum(1 - scores * targets, 0)
        return shortfall, -targets * (shortfall > 0)

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        sigmoid = scipy.special.expit(self.sharpness * (1 - scores * targets))
        return self.sharpness * sigmoid * (1 - sigmoid)


class HingeEnvelope(Loss):
    """A smooth stand-in for the hinge, which has the same minimiser when its duals are optimal.

    Up to a constant, it is the maximum over a in [0, 1] of

        a (1 − margin) − (a − dual)² / (2 stiffness).

    `Objective.envelope` makes it. Its targets have two columns for each output, so that they are
    sliced into blocks together: first all of the signs, and then all of the duals.
    """

    def __init__(self, stiffness: float) -> None:
        self.stiffness = stiffness

    def _unclipped_duals(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the a that would give the maximum if it were not held to [0, 1]."""
        outputs = scores.shape[1]
        signs = targets[:, :outputs]
        duals = targets[:, outputs:]
        return duals + self.stiffness * (1 - scores * signs)

    def duals(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the a that gives the maximum, for each score."""
        return np.clip(self._unclipped_duals(scores, targets), 0, 1)

    def value_and_slope(
        self, scores: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        unclipped = self._unclipped_duals(scores, targets)
        duals = np.clip(unclipped, 0, 1)
        signs = targets[:, : scores.shape[1]]
        return duals * (unclipped - 0.5 * duals) / self.stiffness, -signs * duals

    def curvature(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        unclipped = self._unclipped_duals(scores, targets)
        return self.stiffness * ((unclipped > 0) & (unclipped < 1))


#: The losses by a recipe's `model.kind`, or for a support vector machine by its `model.loss`.
LOSSES: dict[str, type[Loss]] = {
    "linear": Squared,
    "logistic": Logistic,
    "hinge": Hinge,
    "squared_hinge": SquaredHinge,
    "poisson": Poisson,
    "gamma": Gamma,
    "cox": Cox,
}
#: One loss for each `model.kind`, to ask what all of that kind have in common.
KINDS: dict[str, Loss] = {loss.kind: loss() for loss in LOSSES.values()}


def loss_named(name: str, outputs: int) -> Loss:
    """Make the loss of that name in `LOSSES`. With several outputs, "logistic" is the softmax."""
    if name == "logistic" and outputs > 1:
        return Softmax()
    return LOSSES[name]()
