"""scikit-learn estimators that train by consensus. docs/python.md describes them."""

import warnings
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import check_array, check_consistent_length, check_X_y, validation
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted
from typing_extensions import Self

from fedcons.data.formats.frame import read_frame
from fedcons.data.table import RULES, Reading
from fedcons.errors import DivergedError, InputError
from fedcons.network.graph import Topology
from fedcons.recipe.schema import Model, Stop, Tree
from fedcons.saved.new_rows import as_python_warnings, check_new_rows
from fedcons.training import in_memory

__all__ = ["LinearRegression", "LinearSVC", "LogisticRegression", "PoissonRegressor"]


#: What `class_weight` may be: "balanced", a weight for each label, or None.
Weights = str | dict[object, float] | None
#: An array, a data frame or a sparse matrix, as scikit-learn takes them.
Data = Any


def _needs_encoding(X: Data) -> bool:
    """Whether it is a data frame with text or missing values."""
    if not (hasattr(X, "iloc") and X.ndim == 2):
        return False
    try:
        return bool(np.isnan(np.asarray(X, dtype=float)).any())
    except (TypeError, ValueError):
        return True


def _require_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")


def _checked_number(
    name: str, value: object, high: float = np.inf, positive: bool = False
) -> float:
    """Return a parameter as a float from 0 to `high`. With `positive`, it may not be 0."""
    if isinstance(value, Real) and 0 <= float(value) <= high and (value != 0 or not positive):
        return float(value)
    low = "above 0" if positive else "from 0"
    raise InputError(f"{name} must be a number {low} to {high:g}, not {value!r}")


def _checked_weights(sample_weight: Data, y: np.ndarray) -> np.ndarray | None:
    """Return a weight for each row. One number stands for all rows."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(y), sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != y.shape:
        raise InputError(f"sample_weight has shape {weights.shape}, not {y.shape}")
    return weights


@dataclass(eq=False, repr=False, kw_only=True)
class _Estimator(BaseEstimator):
    """What all the estimators share: the parameters of the run, `fit`, and the linear scores.

    Each is a dataclass so that its constructor lists the inherited parameters too, since
    scikit-learn reads them from its signature. A subclass sets `_kind` and writes `_model`.
    """

    #: The estimator's `model.kind`.
    _kind: ClassVar[str]
    #: Whether its penalties are set against the sum of the losses, and not against their mean.
    _penalises_sum: ClassVar[bool] = True
    fit_intercept: bool = True
    tol: float | None = None
    max_iter: int = 10_000
    agents: int = 4
    topology: Topology = "ring"
    optimizer: str | Tree = "auto"

    def _model(self) -> Model:
        """Check the parameters that are this estimator's own, and return its loss and penalties."""
        raise NotImplementedError

    def fit(self, X: Data, y: Data, sample_weight: Data = None, groups: Data = None) -> Self:
        """Train on `agents` processes, or on one for each of `groups`.

        Under torchrun or `fedcons.spawn`, X and y are this agent's shard, and every agent gets
        the pooled model.
        """
        part = self._checked_rows(X, y, sample_weight)
        check_consistent_length(part.y, groups)
        plan = self._plan(from_frame=part.frame is not None)
        if groups is None:
            groups = np.arange(len(part.y)) % self.agents
        _, agent_of_row = np.unique(groups, return_inverse=True)

        fitted = in_memory.train(plan, part, agent_of_row)

        for message in fitted.warnings:
            warnings.warn(message, stacklevel=2)
        if fitted.status == "diverged":
            raise DivergedError(fitted.reason)
        if fitted.status != "converged":
            reason = "max_iter was reached" if fitted.status == "max_steps" else fitted.reason
            warnings.warn(f"not converged: {reason}", ConvergenceWarning, stacklevel=2)
        self._set_fitted_attributes(fitted)
        return self

    def _checked_rows(self, X: Data, y: Data, sample_weight: Data) -> in_memory.TrainingRows:
        """Check the training rows as scikit-learn does, which also records X's columns."""
        classifies = isinstance(self, ClassifierMixin)
        frame = X if hasattr(X, "iloc") else None
        if _needs_encoding(X):
            # scikit-learn would refuse the cells, so it gets a frame of the same shape and names.
            stand_in = X.notna()
            self._validate(stand_in, reset=True)
            _, y = check_X_y(stand_in, y, y_numeric=not classifies, estimator=self)
            features = None
        else:
            features, y = self._validate(
                X, y, accept_sparse="csr", dtype=np.float64, y_numeric=not classifies
            )
        if classifies:
            check_classification_targets(y)
        return in_memory.TrainingRows(features, frame, y, _checked_weights(sample_weight, y))

    def _plan(self, from_frame: bool) -> in_memory.Plan:
        """Check the parameters, and restate them as the sections of a recipe."""
        _require_count("agents", self.agents)
        _require_count("max_iter", self.max_iter)
        model = self._model()
        model.kind = self._kind
        model.intercept = bool(self.fit_intercept)
        optimizer = self.optimizer if isinstance(self.optimizer, dict) else {"name": self.optimizer}
        return in_memory.Plan(
            model=model,
            summed=self._penalises_sum,
            optimizer=optimizer,
            stop=Stop(self.tol, int(self.max_iter)),
            topology=self.topology,
            feature_names=getattr(self, "feature_names_in_", np.array([])).tolist(),
            from_frame=from_frame,
        )

    def _set_fitted_attributes(self, fitted: in_memory.Fitted) -> None:
        """Pickles hold these attributes, so the private ones must keep their names too."""
        self.n_iter_ = fitted.steps
        self.n_rounds_ = fitted.rounds
        self._schema = fitted.schema
        self._encodes = fitted.encoded
        self._rules = RULES
        self.terms_ = fitted.schema.terms if fitted.schema else None
        if isinstance(self, ClassifierMixin):
            self.coef_ = fitted.weights
            self.intercept_: np.ndarray | float = fitted.intercepts
            self.classes_ = fitted.classes
        else:
            self.coef_ = fitted.weights[0]
            self.intercept_ = float(fitted.intercepts[0])

    def _scores(self, X: Data) -> np.ndarray:
        """Return w·x + b for each row, after encoding a data frame as in training if need be."""
        check_is_fitted(self)
        schema = getattr(self, "_schema", None)  # an earlier release's pickle has none
        if schema and (self._encodes or _needs_encoding(X)):
            if not hasattr(X, "iloc"):
                raise InputError("this estimator encodes a data frame's columns, so give it one")
            rules = getattr(self, "_rules", 2)  # a pickle that does not say was made under these
            table = read_frame(X, "the data frame", Reading(rules=rules))
            features = schema.fill(schema.values(table))
            with as_python_warnings(stacklevel=3):
                check_new_rows(schema, table)
        else:
            features = self._validate(X, accept_sparse="csr", dtype=np.float64, reset=False)
        return features @ self.coef_.T + self.intercept_

    def _validate(self, *data: Data, **options: object) -> Data:
        """Call scikit-learn's check of the input, wherever this version keeps it."""
        if hasattr(validation, "validate_data"):
            return validation.validate_data(self, *data, **options)
        return self._validate_data(*data, **options)  # scikit-learn 1.5

    def _more_tags(self) -> dict[str, bool]:  # scikit-learn 1.5
        return {"requires_positive_y": self._kind == "poisson"}

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = self._kind == "poisson"
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, _Estimator):
    """What the two classifiers share: a penalty of strength 1/C, class weights and predictions.

    `random_state` is accepted as scikit-learn's is, but nothing in a fit is random.
    """

    C: float = 1.0
    class_weight: Weights = None
    random_state: object = None

    def _penalised_model(self, l1_ratio: float) -> Model:
        """Return a model whose penalty is `l1_ratio` parts L1, and for the rest L2."""
        strength = 1 / _checked_number("C", self.C, positive=True)
        l2 = strength * (1 - l1_ratio)
        l1 = strength * l1_ratio
        return Model(l2=l2, l1=l1, class_weight=self.class_weight)

    def decision_function(self, X: Data) -> np.ndarray:
        """Return w·x + b, with a column for each class if there are three or more."""
        scores = self._scores(X)
        return scores if scores.shape[1] > 1 else scores[:, 0]

    def predict(self, X: Data) -> np.ndarray:
        scores = self.decision_function(X)
        if scores.ndim > 1:
            return self.classes_[scores.argmax(axis=1)]
        return self.classes_[(scores > 0).astype(int)]


@dataclass(eq=False, repr=False)
class LogisticRegression(_Classifier):
    """Logistic regression across agents, binary or multinomial, with scikit-learn's objective.

    `C=numpy.inf` leaves out the penalty. `l1_ratio` counts unless `penalty` is "l1", "l2" or None.
    """

    _kind = "logistic"
    penalty: str | None = "elasticnet"
    _: KW_ONLY
    l1_ratio: float = 0.0

    def _model(self) -> Model:
        if self.penalty not in ("l1", "l2", "elasticnet", None):
            raise InputError(f"penalty must be l1, l2, elasticnet or None, not {self.penalty!r}")
        if self.penalty is None:
            return Model(l2=0.0, class_weight=self.class_weight)
        given = _checked_number("l1_ratio", self.l1_ratio, high=1)
        ratio = {"l1": 1.0, "l2": 0.0}.get(self.penalty, given)
        if given not in (0, ratio):
            message = (
                f"l1_ratio={given:g} is ignored with penalty='{self.penalty}'; leave penalty out"
            )
            warnings.warn(message, stacklevel=4)  # at the caller of `fit`, by way of `_plan`
        return self._penalised_model(ratio)

    def predict_log_proba(self, X: Data) -> np.ndarray:
        scores = self._scores(X)
        if scores.shape[1] == 1:  # of two classes, the first has the score 0
            scores = np.c_[0 * scores, scores]
        return special.log_softmax(scores, axis=1)

    def predict_proba(self, X: Data) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))


@dataclass(eq=False, repr=False)
class LinearSVC(_Classifier):
    """A linear support vector machine across agents, one-vs-rest for three classes or more.

    It has scikit-learn's objective, but with no penalty on the intercept.
    """

    _kind = "svm"
    penalty: str = "l2"
    loss: str = "squared_hinge"

    def _model(self) -> Model:
        if self.penalty not in ("l1", "l2") or self.loss not in ("hinge", "squared_hinge"):
            raise InputError("penalty must be l1 or l2, and loss must be hinge or squared_hinge")
        model = self._penalised_model(l1_ratio=1.0 if self.penalty == "l1" else 0.0)
        model.loss = self.loss
        return model


@dataclass(eq=False, repr=False, kw_only=True)
class LinearRegression(RegressorMixin, _Estimator):
    """Least squares across agents. With `alpha` it is scikit-learn's `Ridge`."""

    _kind = "linear"
    alpha: float = 0.0
    positive: bool = False

    def _model(self) -> Model:
        l2 = _checked_number("alpha", self.alpha)
        return Model(l2=l2, bounds=[0, None] if self.positive else None)

    def predict(self, X: Data) -> np.ndarray:
        return self._scores(X)


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(RegressorMixin, _Estimator):
    """Poisson regression across agents, with scikit-learn's objective.

    That is the mean loss plus alpha/2 · |w|².
    """

    _kind = "poisson"
    _penalises_sum = False
    alpha: float = 1.0

    def _model(self) -> Model:
        return Model(l2=_checked_number("alpha", self.alpha))

    def predict(self, X: Data) -> np.ndarray:
        return np.exp(self._scores(X))

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return D², the share of the deviance that the model explains."""
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))
