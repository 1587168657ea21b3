"""Writing a `Fit` as model.json, and reading one back from a file that may be damaged."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fedcons.data.formats.decoding import decode
from fedcons.data.schema import MISSING_LEVEL, Column, Schema
from fedcons.data.table import MAX_COLUMNS, MAX_INDEX, RULES
from fedcons.data.target import Target
from fedcons.errors import InputError
from fedcons.models.losses import KINDS
from fedcons.saved.model_file import Fit

FORMAT_VERSION = 3
#: What JSON of the wrong shape can raise on its way to becoming a `Fit`.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError)
_OFFSET_KEYS = {"model.exposure", "model.offset"}


def _columns_to_json(schema: Schema) -> list[dict[str, object]]:
    means = dict(zip(schema.terms, schema.means.tolist(), strict=True))
    entries = []
    for column in schema.columns:
        entry: dict[str, object] = {"name": column.name}
        if column.levels:
            entry["levels"] = column.levels
        else:
            entry["mean"] = means[column.name]
        if column.unit:
            entry["unit"] = column.unit
        if column.codes:
            entry["codes"] = column.codes
        if column.labels_are_numbers:
            entry["labels_are_numbers"] = True
        entries.append(entry)
    return entries


def fit_to_json(fit: Fit) -> dict[str, object]:
    stored: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "kind": fit.kind,
        "status": fit.status,
        "intercept": fit.by_class(fit.intercepts.tolist()),
        "coefficients": fit.coefficients(),
        "target": asdict(fit.target),
        "columns": _columns_to_json(fit.schema.inputs),
    }
    if fit.offsets:
        stored["offsets"] = fit.offsets
    if fit.mean_score is not None:
        stored["mean_score"] = fit.mean_score
    design = fit.schema.design
    if design:
        stored["formula"] = {
            "text": design.formula,
            "reduced": design.reduced,
            "moments": design.moments,
        }
    stored["files"] = {
        "tabular": fit.tabular,
        "headerless_columns": fit.nameless,
        "first_index": fit.schema.first_index,
        "encoding": fit.encoding,
        "missing_values": fit.missing,
        "refuses_missing": fit.refuses_missing,
        "rules": fit.rules,
    }
    return stored


def _columns_from_json(entries: list[dict[str, Any]]) -> Schema:
    columns = []
    means = []
    for entry in entries:
        column = Column(
            entry["name"],
            entry.get("levels"),
            entry.get("unit"),
            entry.get("codes"),
            bool(entry.get("labels_are_numbers")),
        )
        columns.append(column)
        mean = 0.0 if column.levels else float(entry["mean"])
        means += [mean] * len(column.terms)
    return Schema(columns, np.array(means, dtype=float))


def _with_formula(inputs: Schema, formula: dict[str, Any]) -> Schema:
    """Return the schema of the terms that a stored formula makes from a file's columns."""
    from fedcons.data.formula.design import Design

    moments = {code: list(map(float, values)) for code, values in formula["moments"].items()}
    design = Design(formula["text"], inputs, bool(formula["reduced"]), moments)
    terms, _ = design.build()
    return Schema([Column(term) for term in terms], np.zeros(len(terms)), design=design)


def _per_output(stored: Any, target: Target) -> list[Any]:
    """Undo `Fit.by_class`."""
    classes = target.classes or ()
    return [stored[name] for name in classes] if len(classes) > 2 else [stored]


def _fit_from_json(stored: dict[str, Any]) -> Fit:
    """Raises one of `_DAMAGE` if `stored` is nothing that training could have written."""
    files = stored["files"]
    target = Target(**stored["target"])
    schema = _columns_from_json(stored["columns"])
    if stored.get("formula") is not None:
        schema = _with_formula(schema, stored["formula"])
    schema.first_index = files["first_index"]

    terms = schema.terms
    weights = []
    for by_term in _per_output(stored["coefficients"], target):
        if len(by_term) != len(terms):
            raise ValueError("the coefficients do not match the terms")
        weights.append([float(by_term[term]) for term in terms])
    intercepts = [float(value) for value in _per_output(stored["intercept"], target)]

    fit = Fit(
        kind=stored["kind"],
        status=stored["status"],
        schema=schema,
        target=target,
        weights=np.array(weights),
        intercepts=np.array(intercepts),
        tabular=files["tabular"],
        nameless=files["headerless_columns"],
        encoding=files["encoding"],
        missing=files.get("missing_values"),
        rules=files.get("rules", stored["format_version"]),  # the two were once the same
        offsets=stored.get("offsets"),
        refuses_missing=bool(files.get("refuses_missing")),
        mean_score=float(stored["mean_score"]) if "mean_score" in stored else None,
    )
    "".encode(fit.encoding)  # this raises unless it names a text encoding
    is_sound = (
        _names_are_text(fit)
        and _numbers_are_sound(fit)
        and _terms_are_sound(fit.schema)
        and _classes_are_sound(fit)
        and (fit.offsets or {}).keys() <= _OFFSET_KEYS
        and fit.rules in range(1, RULES + 1)
    )
    if not is_sound:
        raise ValueError("a value is not of the kind that training writes")
    return fit


def _is_list_of_text(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _names_are_text(fit: Fit) -> bool:
    target = fit.target
    lists: list[object] = [
        [fit.status, target.name],
        target.classes,
        target.positive,
        list((fit.offsets or {}).values()),
    ]
    lists += fit.missing.values() if isinstance(fit.missing, dict) else [fit.missing]
    for column in fit.schema.inputs.columns:
        lists.append([column.name, column.unit or "", *(column.codes or {}).values()])
        levels = column.levels
        if levels and column.terms[-1].endswith(MISSING_LEVEL):
            levels = levels[:-1]  # the missing value is stored as null
        lists.append(levels)
    return all(names is None or _is_list_of_text(names) for names in lists)


def _numbers_are_sound(fit: Fit) -> bool:
    arrays = (fit.weights, fit.intercepts, fit.schema.inputs.means, fit.mean_score or 0)
    if not all(np.isfinite(array).all() for array in arrays):
        return False
    counts = (fit.nameless or 0, fit.schema.first_index or 0)
    return all(type(count) is int and 0 <= count <= MAX_COLUMNS for count in counts)


def _terms_are_sound(schema: Schema) -> bool:
    """Whether every column has terms, all names differ, and the positions rise within range."""
    if not all(column.terms for column in schema.inputs.columns):
        return False
    terms = schema.terms
    if not (terms or schema.design) or len(set(terms)) < len(terms):
        return False
    rises = np.diff(schema.positions, prepend=-1, append=MAX_INDEX + 1)
    return bool((rises > 0).all())


def _classes_are_sound(fit: Fit) -> bool:
    """Whether a classifier has two or more distinct classes, and a regression has none."""
    classes = fit.target.classes
    classifies = KINDS[fit.kind].classifies
    if classes is None:
        return not classifies
    return classifies and len(classes) >= 2 and len(set(classes)) == len(classes)


def _parse(data: bytes, path: Path) -> Fit:
    stored = json.loads(decode(data, str(path)))
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {stored['format_version']}, from a later fedcons; "
            "upgrade to read it"
        )
    try:
        return _fit_from_json(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_fit(run: str | os.PathLike[str]) -> Fit:
    """Read the model in a run's folder, or in a model.json of any version up to this one."""
    path = Path(run, "model.json") if os.path.isdir(run) else Path(run)
    try:
        return _parse(path.read_bytes(), path)
    except OSError as error:
        raise InputError(
            f"cannot open {path}: {error.strerror}; give the folder of a run that made a model"
        ) from None
    except InputError:  # it is a ValueError too, but already says what is wrong
        raise
    except _DAMAGE:
        raise InputError(f"{path} is damaged, or is not a fedcons model") from None
