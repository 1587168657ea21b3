"""Writing and reading model.json."""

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

FORMAT_VERSION = 2


def _are_words(words: object) -> bool:
    return isinstance(words, list) and all(isinstance(word, str) for word in words)


def _columns_to_json(schema: Schema) -> list[dict[str, object]]:
    means = dict(zip(schema.terms, schema.means.tolist(), strict=True))
    return [
        {"name": c.name, **({"levels": c.levels} if c.levels else {"mean": means[c.name]})}
        | ({"unit": c.unit} if c.unit else {})
        for c in schema.columns
    ]


def _schema_from_json(entries: list[dict[str, Any]], formula: dict[str, Any] | None) -> Schema:
    columns = [Column(entry["name"], entry.get("levels"), entry.get("unit")) for entry in entries]
    pairs = zip(entries, columns, strict=True)
    means = [0 if c.levels else float(entry["mean"]) for entry, c in pairs for _ in c.terms]
    schema = Schema(columns, np.array(means, dtype=float))
    if formula is None:
        return schema
    from fedcons.data.formula.design import Design

    moments = {code: [float(v) for v in values] for code, values in formula["moments"].items()}
    design = Design(formula["text"], schema, bool(formula["reduced"]), moments)
    terms = design.build()[0]
    return Schema([Column(term) for term in terms], np.zeros(len(terms)), design=design)


def fit_to_json(fit: Fit) -> dict[str, object]:
    more: dict[str, object] = {"offsets": fit.offsets} if fit.offsets else {}
    if made := fit.schema.design:
        more["formula"] = {
            "text": made.formula,
            "reduced": made.reduced,
            "moments": made.moments,
        }
    return {
        "format_version": FORMAT_VERSION,
        "kind": fit.kind,
        "status": fit.status,
        "intercept": fit.named(fit.intercepts.tolist()),
        "coefficients": fit.coefficients(),
        "target": asdict(fit.target),
        "columns": _columns_to_json(fit.schema.inputs),
        **more,
        "files": {
            "tabular": fit.tabular,
            "headerless_columns": fit.nameless,
            "first_index": fit.schema.first_index,
            "encoding": fit.encoding,
            "missing_values": fit.missing,
        },
    }


def _fit_from_json(stored: dict[str, Any]) -> Fit:
    files, target = stored["files"], Target(**stored["target"])
    schema = _schema_from_json(stored["columns"], stored.get("formula"))
    schema.first_index = files["first_index"]

    def rows(key: str) -> list[Any]:
        classes = target.classes or ()
        return [stored[key][name] for name in classes] if len(classes) > 2 else [stored[key]]

    terms = schema.terms
    weights = np.array([[float(row[term]) for term in terms] for row in rows("coefficients")])
    intercepts = np.array([float(value) for value in rows("intercept")])
    form = files["tabular"], files["headerless_columns"], files["encoding"]
    fit = Fit(stored["kind"], stored["status"], schema, target, weights, intercepts, *form)
    fit.missing, fit.rules = files.get("missing_values"), min(stored["format_version"], RULES)
    fit.offsets = stored.get("offsets")
    counts = {len(row) for row in rows("coefficients")}
    if counts != {len(terms)} or not _is_sound(fit):
        raise ValueError
    return fit


def _is_sound(fit: Fit) -> bool:
    """Whether values that came from a file are of the kinds that training writes."""
    schema, target, classes = fit.schema, fit.target, fit.target.classes
    lists: list[object] = [[fit.status, target.name], classes, target.positive, fit.missing]
    offsets = fit.offsets or {}
    lists.append(list(offsets.values()))
    for column in schema.inputs.columns:
        gap = bool(column.levels) and column.terms[-1].endswith(MISSING_LEVEL)
        lists += [
            [column.name, column.unit or ""],
            column.levels and column.levels[: -1 if gap else None],
        ]
    numbers = fit.weights, fit.intercepts, schema.inputs.means
    counts = fit.nameless or 0, schema.first_index or 0
    "".encode(fit.encoding)
    return (
        all(words is None or _are_words(words) for words in lists)
        and all(np.isfinite(part).all() for part in numbers)
        and all(type(count) is int and 0 <= count <= MAX_COLUMNS for count in counts)
        and all(column.terms for column in schema.inputs.columns)
        and offsets.keys() <= {"model.exposure", "model.offset"}
        and 0 < len(schema.terms) == len(set(schema.terms))
        and bool((np.diff(schema.positions, prepend=-1, append=MAX_INDEX + 1) > 0).all())
        and KINDS[fit.kind].classifies == (classes is not None)
        and (classes is None or len(set(classes)) == len(classes) >= 2)
    )


def load_fit(run: str | os.PathLike[str]) -> Fit:
    path = Path(run, "model.json") if os.path.isdir(run) else Path(run)
    try:
        stored = json.loads(decode(path.read_bytes(), str(path)))
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {stored['format_version']}, from a later fedcons; "
                "upgrade to read it"
            )
        try:
            return _fit_from_json(stored)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(
            f"cannot open {path}: {error.strerror}; give the folder of a run that made a model"
        ) from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        raise InputError(f"{path} is damaged, or is not a fedcons model") from None
