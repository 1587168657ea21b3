"""What each key of a recipe may hold, and which keys go together.

The values already have the types that schema.py declares, except for those that it leaves as `Any`.
"""

import codecs
import math
from collections.abc import Collection
from dataclasses import asdict

from fedcons.data import spelling
from fedcons.data.spelling import tidy
from fedcons.errors import InputError, nearest
from fedcons.models.losses import KINDS
from fedcons.network.launcher import MAX_AGENTS
from fedcons.recipe.schema import (
    COUPLED,
    DATASETS,
    GENERATED,
    CrossValidation,
    Data,
    Model,
    Recipe,
    dotted,
)

#: The least value of each of these numeric keys.
_MINIMUMS = {
    "model.l2": 0,
    "model.l1": 0,
    "stop.tol": 0,
    "checkpoint.steps": 0,
    "checkpoint.seconds": 0,
    "seed": 0,
    "agents": 1,
    "stop.max_steps": 1,
    "data.min_count": 1,
    "data.rows": 1,
    "data.features": 1,
}
#: A number this large is refused as infinity is.
_TOO_LARGE = 1e100
_SPLITS = ("iid", "blocks", "label", "dirichlet", "sorted:<column>", "by:<column>")


def check(recipe: Recipe) -> None:
    """Refuse whatever can be refused without the data or the optimizers."""
    data = recipe.data
    model = recipe.model
    _check_ranges(recipe)

    _check_source(data)
    _check_columns(data)
    _require_choice("data.missing", data.missing, ("mean", "drop", "refuse"))
    _check_levels(data)
    _check_test(data)
    _check_reading(data)

    _check_kind(model, data)
    _check_bounds(model)
    _check_weighting(model)
    _check_inference(model)
    _check_survival(model, data)
    _check_offsets(model)
    _check_formula(model, data, recipe.cv)

    _check_cross_validation(recipe.cv)
    if recipe.local_baseline and data.test is None:
        raise InputError("local_baseline compares held-out scores; set data.test, to 0.25 say")
    if recipe.coupled and (recipe.cv.folds or data.test or model != Model()):
        raise InputError(f"{data.dataset} takes no model, cv or data.test keys")


def _bad_value(key: str, wanted: str, value: object) -> InputError:
    return InputError(f"{key} must be {wanted}, not {str(value)[:80]}")


def _require_choice(key: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        shown = str(value)[:80]
        raise InputError(f"unknown {key} '{shown}'; {nearest(shown, choices)}")


def _require_column(key: str, value: object) -> None:
    if type(value) not in (str, int):  # isinstance would let a Boolean through
        raise _bad_value(key, "a column's name or position", value)


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf


def _check_ranges(recipe: Recipe) -> None:
    values = dict(dotted(asdict(recipe)))
    for key, minimum in _MINIMUMS.items():
        value = values[key]
        if value is not None and not minimum <= value < _TOO_LARGE:
            raise _bad_value(key, f"a number of at least {minimum}", value)
    if not 0 < recipe.timeout < 1e9:
        raise _bad_value("timeout", "a number of seconds above 0", recipe.timeout)
    if recipe.seed >= 2**32:
        raise _bad_value("seed", "below 2³²", recipe.seed)
    agents = recipe.agents or len(recipe.data.files or ())
    if agents > MAX_AGENTS:
        raise _bad_value("agents", f"at most {MAX_AGENTS}", agents)


# The `data` section.


def _check_source(data: Data) -> None:
    """Check that there is one source of rows, and that the keys which shape it suit it."""
    sources = {"data.files": data.files, "data.file": data.file, "data.dataset": data.dataset}
    given = [key for key, value in sources.items() if value]
    if len(given) != 1:
        found = " and ".join(given) if given else "none"
        raise InputError(
            f"give one of data.files, data.file and data.dataset (found {found}); "
            "`fedcons recipes` lists recipes to start from"
        )
    if data.dataset:
        _require_choice("data.dataset", data.dataset, DATASETS)

    if not data.split.startswith(("sorted:", "by:")):
        _require_choice("data.split", data.split, _SPLITS)
    is_divided_already = bool(data.files) or data.dataset in ("gaussian", *COUPLED)
    if data.split != "iid" and is_divided_already:
        raise InputError("data.split divides one table, and this data is divided already")
    if data.rows and data.files:
        raise InputError("data.rows is for data.file and data.dataset")
    if data.features and data.dataset not in GENERATED:
        raise InputError(f"data.features is for the generators, {' and '.join(GENERATED)}")


def _check_columns(data: Data) -> None:
    _require_column("data.target", data.target)
    for column in data.drop:
        _require_column("data.drop", column)
    for column in data.categorical:
        _require_column("data.categorical", column)
    categorical = set(data.categorical)
    for column in data.numeric:
        _require_column("data.numeric", column)
        if column in categorical:
            raise InputError(f"data.numeric and data.categorical both list '{column}'")
    if data.sample_weight is not None:
        _require_column("data.sample_weight", data.sample_weight)
    if data.time is not None:
        _require_column("data.time", data.time)


def _is_level(value: object) -> bool:
    return isinstance(value, str | int | float) and tidy(value) != ""


def _are_different_levels(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    return all(map(_is_level, value)) and len(set(map(tidy, value))) == len(value)


def _check_levels(data: Data) -> None:
    for column, level in data.reference.items():
        if not _is_level(level):
            raise _bad_value(f"data.reference.{column}", "a level", level)
    for column, levels in data.levels.items():
        if not _are_different_levels(levels):
            raise _bad_value(f"data.levels.{column}", "a list of different levels", levels)
    for column in data.numeric:
        if str(column) in data.reference or str(column) in data.levels:
            raise InputError(f"data.numeric lists '{column}', so it has no levels and no reference")


def _check_test(data: Data) -> None:
    test = data.test
    if test is None:
        return
    is_fraction = isinstance(test, float) and 0 < test < 1
    paths = test if isinstance(test, list) else [test]
    if not is_fraction and not all(isinstance(path, str) for path in paths):
        raise _bad_value("data.test", "a file, a file for each agent, or a fraction below 1", test)


def _check_reading(data: Data) -> None:
    if data.decimal not in (None, ".", ","):
        raise _bad_value("data.decimal", ". or ,", data.decimal)
    try:
        codecs.lookup(data.encoding)
        "".encode(data.encoding)  # which refuses a codec that is not for text, such as base64
    except (LookupError, ValueError):
        raise InputError(
            f"unknown data.encoding '{data.encoding}'; use a name such as cp1250 or shift_jis"
        ) from None


# The `model` section.


def _check_kind(model: Model, data: Data) -> None:
    """Check the kind and the loss, and that only a classifier has keys about classes."""
    _require_choice("model.kind", model.kind, KINDS)
    _require_choice("model.loss", model.loss, ("hinge", "squared_hinge"))
    if model.loss != "hinge" and model.kind != "svm":
        raise InputError("model.loss is for model.kind=svm")

    about_classes = {
        "data.positive": data.positive,
        "data.classes": data.classes,
        "model.class_weight": model.class_weight,
    }
    for key, value in about_classes.items():
        if value is not None and not KINDS[model.kind].classifies:
            raise InputError(f"{key} is for classifiers, not for model.kind={model.kind}")
        if value == []:
            raise _bad_value(key, "null, or hold a value", value)


def _check_bounds(model: Model) -> None:
    if model.bounds is None:
        return
    if len(model.bounds) != 2:
        raise _bad_value("model.bounds", "[low, high]", model.bounds)
    low, high = model.bounds
    if low is None:
        low = -math.inf
    if high is None:
        high = math.inf
    if not low <= high:  # which refuses NaN too
        raise _bad_value("model.bounds", "[low, high] with low at most high", model.bounds)


def _check_weighting(model: Model) -> None:
    weights = model.class_weight
    is_mapping = isinstance(weights, dict) and all(map(_is_positive, weights.values()))
    if weights not in (None, "balanced") and not is_mapping:
        raise _bad_value("model.class_weight", "balanced, or {class: weight above 0}", weights)
    if model.scale not in (None, "rows") and not _is_positive(model.scale):
        raise _bad_value("model.scale", "rows, or a number above 0", model.scale)


def _check_inference(model: Model) -> None:
    if model.inference and model.kind == "svm":
        raise InputError("model.inference needs a likelihood, which svm does not have")
    if model.robust and not model.inference:
        raise InputError("model.robust chooses the standard errors of model.inference; set both")


def _check_survival(model: Model, data: Data) -> None:
    if not KINDS[model.kind].has_follow_up_time:
        if data.time is not None:
            raise InputError("data.time is for model.kind=cox")
        return
    if data.time is None:
        raise InputError("model.kind=cox needs data.time, the column of follow-up times")
    if data.sample_weight is not None:
        raise InputError("model.kind=cox does not take data.sample_weight")
    if model.robust:
        raise InputError("model.kind=cox does not take model.robust")
    if model.class_weight:
        raise InputError("model.kind=cox does not take model.class_weight")


def _check_offsets(model: Model) -> None:
    for key, column in (("model.exposure", model.exposure), ("model.offset", model.offset)):
        if column is None:
            continue
        _require_column(key, column)
        if model.kind == "svm":
            raise InputError(f"model.kind=svm does not take {key}")


def _check_formula(model: Model, data: Data, cv: CrossValidation) -> None:
    if model.formula is None:
        return
    from fedcons.data.formula.parsing import parse  # slow to import, and most runs have no formula

    formula = parse(model.formula)
    both_name_a_target = formula.target and data.target != Data().target
    if both_name_a_target and not _are_same_name(data.target, formula.target):
        raise InputError(
            f"model.formula has the target '{formula.target}', and data.target is "
            f"'{data.target}'; leave one out"
        )
    if formula.response and data.positive:
        raise InputError("model.formula's left side and data.positive both say what the event is")
    has_intercept = model.intercept and not KINDS[model.kind].has_follow_up_time
    if formula.is_intercept_only and not has_intercept:
        raise InputError("model.formula's right side has no column, and the model has no intercept")
    if formula.is_intercept_only and cv.folds:
        raise InputError(
            "model.formula has only an intercept, so cv.folds has no penalty to choose"
        )


def _are_same_name(first: object, second: object) -> bool:
    return spelling.key(tidy(first)) == spelling.key(tidy(second))


# The `cv` section.


def _check_cross_validation(cv: CrossValidation) -> None:
    _require_choice("cv.penalty", cv.penalty, ("l2", "l1"))
    is_count = type(cv.folds) is int and 2 <= cv.folds <= 1000
    if cv.folds not in (None, "sites") and not is_count:
        raise _bad_value("cv.folds", "sites, or a number from 2 to 1,000", cv.folds)
    if cv.values is not None:
        are_penalties = all(0 <= value < _TOO_LARGE for value in cv.values)
        if not cv.values or not are_penalties:
            raise _bad_value("cv.values", "a list of penalties of at least 0", cv.values)
    if cv.folds is None and (cv.values or cv.penalty != "l2"):
        raise InputError("cross-validation needs cv.folds: a number, or sites")
