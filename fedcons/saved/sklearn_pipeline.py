"""A saved model as a pipeline that needs only scikit-learn and pandas.

Each step is fitted on stand-in rows that are made up to give it the model's own values.
"""

import re
import warnings
from collections.abc import Iterable
from operator import methodcaller

import numpy as np
import pandas as pd
from sklearn import linear_model, svm
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from fedcons.data.schema import Column
from fedcons.data.spelling import TRUTHS, are_truths, number_in
from fedcons.data.table import Reading
from fedcons.errors import InputError
from fedcons.models.losses import KINDS
from fedcons.saved.model_file import Fit

#: A pipeline's steps, each with its name.
_Steps = list[tuple[str, object]]


def _frame_method(method: str, *args: object, **keywords: object) -> FunctionTransformer:
    """Make a step of a data frame's method. Unlike a function of ours, it needs no fedcons."""
    return FunctionTransformer(methodcaller(method, *args, **keywords))


def _any_of(words: Iterable[str]) -> str:
    """Return a pattern for a cell that is one of the words, in any case and with any padding."""
    alternatives = "|".join(re.escape(word) for word in sorted(words))
    return rf"(?i)^\s*(?:{alternatives})\s*$"


def _steps_to_numbers(
    reading: Reading, column: str | None, units: Iterable[str] = ()
) -> list[object]:
    """Return steps that read cells as numbers, with NaN for the missing ones.

    Without `column`, they suit any column that has no codes of its own for missing.
    """
    steps: list[object] = []
    for unit in units:
        digit_and_unit = rf"(?i)(\d)\s*{re.escape(unit)}\s*$"
        steps.append(_frame_method("replace", digit_and_unit, r"\1", regex=True))

    replacements = {_any_of(reading.missing_words(column, among_numbers=True)): np.nan}
    for truth in (0, 1):
        words = [word for word, value in TRUTHS.items() if value == truth]
        replacements[_any_of(words)] = truth
    steps.append(_frame_method("replace", replacements, regex=True))
    steps.append(_frame_method("astype", float))

    for code in reading.missing_codes(column):
        steps.append(_frame_method("replace", code, np.nan))
    return steps


def _steps_to_text(reading: Reading, column: str) -> list[object]:
    """Return steps that read cells as text with tidy spaces, with NaN for the missing ones."""
    replacements: dict[str, object] = {
        _any_of(reading.missing_words(column, among_numbers=False)): np.nan,
        r"^\s+|\s+$": "",
    }
    return [
        _frame_method("astype", object),
        _frame_method("fillna", ""),  # pandas 2 would spell a missing value "None"
        _frame_method("astype", "str"),
        _frame_method("replace", replacements, regex=True),
        _frame_method("replace", r"\s+", " ", regex=True),
        _frame_method("astype", object),
    ]


def _levels_as_numbers(names: list[str]) -> list[float] | None:
    """Return the levels as numbers, if they are all distinct numbers or truth values."""
    if are_truths(names):
        numbers = [float(TRUTHS[name.casefold()]) for name in names]
    else:
        numbers = [float(number) for number in map(number_in, names) if number is not None]
    return numbers if len(set(numbers)) == len(names) else None


def _level_encoder(column: Column, reading: Reading) -> tuple[Pipeline, object]:
    """Return the one-hot encoding of a categorical column, and a value to fit it on."""
    levels = column.levels or []
    names = [level for level in levels if level is not None]
    missing = [np.nan for level in levels if level is None]
    numbers = _levels_as_numbers(names)
    if numbers is None:
        steps = _steps_to_text(reading, column.name)
        categories = np.array([*names, *missing], dtype=object)
    else:
        steps = _steps_to_numbers(reading, column.name)
        categories = np.array([*numbers, *missing])
    encoder = OneHotEncoder(categories=[categories], handle_unknown="ignore")
    return make_pipeline(*steps, encoder), categories[0]


def _prepare_frames(fit: Fit) -> tuple[_Steps, np.ndarray]:
    """Return the fitted steps for a data frame, and the weights in the order of their outputs."""
    schema = fit.schema
    reading = fit.reading().for_columns([column.name for column in schema.columns])
    index_of_term = {term: index for index, term in enumerate(schema.terms)}

    # An imputer that is fitted on one row of the means fills in those means.
    numeric = [column.name for column in schema.columns if column.levels is None]
    stand_in_row = {name: schema.means[index_of_term[name]] for name in numeric}
    units = sorted({column.unit for column in schema.columns if column.unit})
    with_codes = []
    if not reading.replaces_usual_missing:
        with_codes = [name for name in numeric if reading.listed_missing(name)]
    plain = [name for name in numeric if name not in with_codes]
    imputer = make_pipeline(*_steps_to_numbers(reading, None, units), SimpleImputer())
    transformers = [("numbers", imputer, plain)]
    for index, name in enumerate(with_codes):
        imputer = make_pipeline(*_steps_to_numbers(reading, name, units), SimpleImputer())
        transformers.append((f"numbers_{index}", imputer, [name]))
    output_terms = [*plain, *with_codes]

    for index, column in enumerate(schema.columns):
        if column.levels is not None:
            encoder, level = _level_encoder(column, reading)
            stand_in_row[column.name] = level
            transformers.append((f"levels_{index}", encoder, [column.name]))
            output_terms += column.terms

    steps: _Steps = [
        ("names", _frame_method("rename", columns=str)),
        ("trim", _frame_method("rename", columns=str.strip)),
        ("columns", ColumnTransformer(transformers).fit(pd.DataFrame([stand_in_row]))),
    ]
    return steps, fit.weights[:, [index_of_term[term] for term in output_terms]]


def _prepare_arrays(fit: Fit) -> tuple[_Steps, np.ndarray]:
    """Return the fitted steps for an array, and a weight for each of its columns.

    A LIBSVM index that training left out has the weight 0.
    """
    positions = fit.schema.positions
    width = positions[-1] + 1
    means = np.zeros((1, width))
    means[:, positions] = fit.schema.means
    weights = np.zeros((len(fit.weights), width))
    weights[:, positions] = fit.weights

    # NaN is filled in first, since an imputer of any other value refuses it.
    steps: _Steps = [("impute", SimpleImputer(missing_values=np.nan).fit(means))]
    for number, code in enumerate(reversed(fit.reading().missing_codes(None)), start=1):
        steps.append((f"impute{number}", SimpleImputer(missing_values=code).fit(means)))
    return steps, weights


def _estimator(fit: Fit, weights: np.ndarray) -> BaseEstimator:
    """Return scikit-learn's estimator of the same kind, holding `weights` and the intercepts."""
    labels = fit.labels()
    module = svm if fit.kind == "svm" else linear_model
    estimator = getattr(module, KINDS[fit.kind].estimator)()

    # Fitting on stand-in rows sets whatever else this version of scikit-learn expects.
    y = np.ones(2) if labels is None else labels
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.fit(np.eye(len(y), 2), y)

    estimator.n_features_in_ = weights.shape[1]
    if labels is None:
        estimator.coef_ = weights[0]
        estimator.intercept_ = fit.intercepts[0]
    else:
        estimator.coef_ = weights
        estimator.intercept_ = fit.intercepts.copy()
    return estimator


def _unsupported_keys(fit: Fit) -> list[str]:
    """Return the keys of the model's recipe for which scikit-learn has no counterpart."""
    keys = []
    if fit.schema.design:
        keys.append("model.formula")
    if KINDS[fit.kind].has_follow_up_time:
        keys.append("model.kind=cox")
    keys += [key for key, column in (fit.offsets or {}).items() if column]
    return keys


def to_pipeline(fit: Fit) -> Pipeline:
    """Return a fitted pipeline that prepares rows and predicts as `fit` does."""
    keys = _unsupported_keys(fit)
    if keys:
        raise InputError(f"scikit-learn has nothing like {keys[0]}; use this model's own predict")
    steps, weights = _prepare_frames(fit) if fit.tabular else _prepare_arrays(fit)
    return Pipeline([*steps, ("model", _estimator(fit, weights))])
