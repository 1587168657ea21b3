"""`fedcons predict RUN FILE`."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedcons.data.table import Reading
from fedcons.errors import InputError
from fedcons.report import console
from fedcons.report.sheets import write_csv
from fedcons.training.fit import Fit, load_fit

_KEYS = ("data.encoding", "data.header", "data.decimal")


def _reading(words: Sequence[str], encoding: str) -> Reading | None:
    if not words:
        return None
    from fedcons.training.recipe_file import load_job

    data = load_job(["data.file=unused", f"data.encoding={encoding}", *words]).recipe.data
    return Reading(data.encoding, data.header, data.decimal)


def _columns(fit: Fit, scores: np.ndarray) -> dict[str, Any]:
    classes = fit.target.classes
    if classes is None:
        return {"prediction": fit.means(scores), "score": scores[:, 0]}
    columns = {"prediction": np.array(classes, dtype=object)[fit.winners(scores)]}
    parts = {"score": scores}
    if fit.kind == "logistic":
        parts["probability"] = fit.probabilities(scores)
    for name, values in parts.items():
        if len(classes) == 2:
            columns[name] = values[:, -1]
        else:
            columns |= {f"{name}_{label}": values[:, k] for k, label in enumerate(classes)}
    return columns


def run(command: str, words: Sequence[str]) -> int:
    if len(words) < 2 or any(word.partition("=")[0] not in _KEYS for word in words[2:]):
        raise InputError(f"usage: fedcons predict RUN FILE, and optionally {', '.join(_KEYS)}")
    fit = load_fit(words[0])
    rows = fit.read(words[1], _reading(words[2:], fit.encoding))
    columns = _columns(fit, fit.scores(rows))
    unsure = [f"the model did not converge ({fit.status})"] * (fit.status != "converged")
    for note in [*rows.notes, *unsure]:
        console.complain(f"warning: {note}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(sys.stdout, {name: values.tolist() for name, values in columns.items()})
    sys.stdout.flush()
    return 0
