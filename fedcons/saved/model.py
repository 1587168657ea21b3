"""A run's model as users get it in Python."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fedcons.data.formats.frame import read_frame
from fedcons.data.matrices import as_dense
from fedcons.data.table import Matrix, Rows, arrays_of
from fedcons.errors import InputError
from fedcons.saved.model_file import Fit
from fedcons.saved.model_json import load_fit
from fedcons.saved.new_rows import as_python_warnings

if TYPE_CHECKING:
    import torch
    from sklearn.pipeline import Pipeline

#: A data frame, an array or a file's path.
Data = Any


def _as_matrix(data: Data) -> Matrix:
    """Return a float64 copy of a dense or sparse array, and refuse anything else."""
    convert = sparse.csr_array if sparse.issparse(data) else np.array
    try:
        features = convert(data, dtype=np.float64, copy=True)
    except (TypeError, ValueError):
        features = None
    if features is None or features.ndim != 2:
        raise InputError("expected a data frame, a 2-d array of numbers, or a file's path")
    return features


class SavedModel:
    """A trained model that predicts for new rows. `fedcons.load` returns it.

    Each method takes a data frame, an array or a file's path, and prepares the rows as training
    did. It can be pickled.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        #: "linear", "logistic", "svm", "poisson", "gamma" or "cox".
        self.kind = fit.kind
        #: How the run ended: "converged", "max_steps" or "stalled".
        self.status = fit.status
        self.classes = fit.labels()
        self.terms = fit.schema.terms
        #: These two are laid out as in model.json.
        self.coefficients = fit.coefficients()
        self.intercept = fit.by_class(fit.intercepts.tolist())

    def __repr__(self) -> str:
        return f"<fedcons {self.kind} model of {len(self.terms)} terms, {self.status}>"

    def _rows(self, data: Data) -> Rows:
        if isinstance(data, str | os.PathLike):
            return self._fit.read(data)
        if hasattr(data, "iloc") and data.ndim == 2:
            return read_frame(data, "the data frame", self._fit.reading())
        arrays = arrays_of("the array", _as_matrix(data))
        arrays.extras.reading = self._fit.reading()
        arrays.mark_missing()
        return arrays

    def _scores(self, data: Data) -> np.ndarray:
        with as_python_warnings(stacklevel=3):
            return self._fit.scores(self._rows(data))

    def transform(self, data: Data) -> np.ndarray:
        """Return a column for each of `terms`, in its own units, with missing values filled."""
        with as_python_warnings(stacklevel=2):
            values = self._fit.values(self._rows(data))
        return as_dense(values)

    def decision_function(self, data: Data) -> np.ndarray:
        """Return w·x + b and any offset. Three classes or more have a column each."""
        scores = self._scores(data)
        return scores if scores.shape[1] > 1 else scores[:, 0]

    def predict(self, data: Data) -> np.ndarray:
        """Return each row's class, its expected value, or for cox exp(score)."""
        scores = self._scores(data)
        if self.classes is not None:
            return self.classes[self._fit.class_indices(scores)]
        with as_python_warnings(stacklevel=2):
            return self._fit.means(scores)

    def relative_hazard(self, data: Data) -> np.ndarray:
        """Return each row's hazard over that of the mean training row, for a Cox model."""
        if self.kind != "cox":
            raise InputError(f"only a Cox model has hazards, and this is {self.kind}")
        return self._fit.relative_hazards(self._scores(data))

    def predict_proba(self, data: Data) -> np.ndarray:
        """Return each row's probabilities, with a column for each of `classes`."""
        if self.kind != "logistic":
            raise InputError(f"only a logistic model has probabilities, and this is {self.kind}")
        return self._fit.probabilities(self._scores(data))

    def to_sklearn(self) -> "Pipeline":
        """Return a fitted pipeline of scikit-learn's own classes, which loads without fedcons."""
        from fedcons.saved.sklearn_pipeline import to_pipeline

        return to_pipeline(self._fit)

    def to_torch(self) -> "torch.nn.Linear":
        """Return a float64 `nn.Linear` from `transform`'s columns to the scores, less offsets."""
        import torch

        outputs, width = self._fit.weights.shape
        module = torch.nn.Linear(width, outputs, dtype=torch.float64)
        values = {"weight": self._fit.weights, "bias": self._fit.intercepts}
        module.load_state_dict(
            {name: torch.tensor(value, device="cpu") for name, value in values.items()}
        )
        return module


def load(run: str | os.PathLike[str]) -> SavedModel:
    """Open the model in a run's folder, or in a model.json."""
    return SavedModel(load_fit(run))
