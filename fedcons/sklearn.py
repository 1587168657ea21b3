"""scikit-learn estimators that train by consensus. docs/python.md describes them."""

import warnings
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from fedcons.errors import DivergedError, InputError
from fedcons.training import arrays
from fedcons.training.recipe import Model, Stop

__all__ = ["LinearRegression", "LinearSVC", "LogisticRegression", "PoissonRegressor"]


class _Estimator(BaseEstimator):
    _kind: ClassVar[str]
    agents: int
    topology: Any
    optimizer: str | dict[str, Any]
    fit_intercept: bool
    tol: float | None
    max_iter: int

    def _keep(self, arguments: dict[str, Any]) -> None:
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def _number(self, name: str, high: float = np.inf, positive: bool = False) -> float:
        value = getattr(self, name)
        if not isinstance(value, Real) or not 0 <= float(value) <= high or (positive and not value):
            least = "above 0" if positive else "from 0"
            raise InputError(f"{name} must be a number {least} to {high:g}, not {value!r}")
        return float(value)

    def _model(self) -> tuple[Model, bool]:
        """The model, and whether its penalties are set against the sum of the losses."""
        raise NotImplementedError

    def _plan(self) -> arrays.Plan:
        for name in ("agents", "max_iter"):
            if not isinstance(value := getattr(self, name), Integral) or int(value) < 1:
                raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
        model, summed = self._model()
        model.kind, model.intercept = self._kind, bool(self.fit_intercept)
        method = self.optimizer if isinstance(self.optimizer, dict) else {"name": self.optimizer}
        names = getattr(self, "feature_names_in_", np.array([])).tolist()
        stop = Stop(self.tol, int(self.max_iter))
        return arrays.Plan(model, summed, method, stop, self.topology, names)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Train on `agents` processes, or on one for each of `groups`.

        Under torchrun or `fedcons.spawn`, X and y are this agent's shard, and every agent gets
        the pooled model.
        """
        classifies = isinstance(self, ClassifierMixin)
        options = {"accept_sparse": "csr", "dtype": np.float64, "y_numeric": not classifies}
        X, y = validate_data(self, X, y, **options)
        if classifies:
            check_classification_targets(y)
        if sample_weight is not None:
            given = np.full(len(y), sample_weight) if np.isscalar(sample_weight) else sample_weight
            sample_weight = check_array(
                given, ensure_2d=False, dtype=float, input_name="sample_weight"
            )
            if sample_weight.shape != y.shape:
                raise InputError(f"sample_weight has shape {sample_weight.shape}, not {y.shape}")
        check_consistent_length(y, groups)
        found = arrays.train(self._plan(), X, y, sample_weight, groups, int(self.agents))
        if found.status == "diverged":
            raise DivergedError(found.reason)
        if found.status != "converged":
            reason = "max_iter was reached" if found.status == "max_steps" else found.reason
            warnings.warn(f"not converged: {reason}", ConvergenceWarning, stacklevel=2)
        self.n_iter_, self.n_rounds_ = found.steps, found.rounds
        self.coef_ = found.weights if classifies else found.weights[0]
        self.intercept_ = found.intercepts if classifies else float(found.intercepts[0])
        if classifies:
            self.classes_ = found.classes
        return self

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = self._kind == "poisson"
        return tags


class _Classifier(ClassifierMixin, _Estimator):
    """`random_state` is accepted as scikit-learn's is, but nothing in a fit is random."""

    class_weight: Any
    penalty: str | None

    def _penalised(self, l1_ratio: float, loss: str = "hinge") -> tuple[Model, bool]:
        strength = 1 / self._number("C", positive=True)
        l2, l1 = strength * (1 - l1_ratio), strength * l1_ratio
        return Model(loss=loss, l2=l2, l1=l1, class_weight=self.class_weight), True

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores if scores.shape[1] > 1 else scores[:, 0]

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim > 1 else (scores > 0).astype(int)]


class LogisticRegression(_Classifier):
    """scikit-learn's objective, binary or multinomial. `C=numpy.inf` leaves out the penalty."""

    _kind = "logistic"

    def __init__(
        self,
        penalty: str | None = "l2",
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        class_weight: Any = None,
        random_state: Any = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 10_000,
        agents: int = 4,
        topology: Any = "ring",
        optimizer: str | dict[str, Any] = "auto",
    ) -> None:
        self._keep(locals())

    def _model(self) -> tuple[Model, bool]:
        if self.penalty not in ("l1", "l2", "elasticnet", None):
            raise InputError(f"penalty must be l1, l2, elasticnet or None, not {self.penalty!r}")
        if self.penalty is None:
            return Model(l2=0.0, class_weight=self.class_weight), True
        return self._penalised(1.0 if self.penalty == "l1" else self._number("l1_ratio", high=1))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return special.log_softmax(
            scores if scores.shape[1] > 1 else np.c_[0 * scores, scores], axis=1
        )

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))


class LinearSVC(_Classifier):
    """scikit-learn's objective, one-vs-rest, but with no penalty on the intercept."""

    _kind = "svm"
    loss: str

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        C: float = 1.0,
        class_weight: Any = None,
        random_state: Any = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 10_000,
        agents: int = 4,
        topology: Any = "ring",
        optimizer: str | dict[str, Any] = "auto",
    ) -> None:
        self._keep(locals())

    def _model(self) -> tuple[Model, bool]:
        if self.penalty not in ("l1", "l2") or self.loss not in ("hinge", "squared_hinge"):
            raise InputError("penalty must be l1 or l2, and loss must be hinge or squared_hinge")
        return self._penalised(float(self.penalty == "l1"), self.loss)


class LinearRegression(RegressorMixin, _Estimator):
    """Least squares. With `alpha` it is scikit-learn's `Ridge`."""

    _kind = "linear"
    positive: bool

    def __init__(
        self,
        *,
        alpha: float = 0.0,
        positive: bool = False,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 10_000,
        agents: int = 4,
        topology: Any = "ring",
        optimizer: str | dict[str, Any] = "auto",
    ) -> None:
        self._keep(locals())

    def _model(self) -> tuple[Model, bool]:
        return Model(l2=self._number("alpha"), bounds=[0, None] if self.positive else None), True

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)


class PoissonRegressor(RegressorMixin, _Estimator):
    """scikit-learn's objective: the mean loss plus alpha/2 · |w|²."""

    _kind = "poisson"

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int = 10_000,
        agents: int = 4,
        topology: Any = "ring",
        optimizer: str | dict[str, Any] = "auto",
    ) -> None:
        self._keep(locals())

    def _model(self) -> tuple[Model, bool]:
        return Model(l2=self._number("alpha")), False

    def predict(self, X: Any) -> np.ndarray:
        return np.exp(self._scores(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that the model explains."""
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))
