"""`fedcons predict RUN FILE`."""

import os
import sys
from collections.abc import Sequence

import numpy as np

from fedcons import notes
from fedcons.data.table import Reading
from fedcons.errors import InputError
from fedcons.report import console
from fedcons.saved.model_file import Fit
from fedcons.saved.model_json import load_fit
from fedcons.saved.sheets import write_csv

_KEYS = ("data.encoding", "data.header", "data.decimal")


def _reading(words: Sequence[str], encoding: str) -> Reading | None:
    if not words:
        return None
    from fedcons.recipe.reading import load_job

    data = load_job(["data.file=unused", f"data.encoding={encoding}", *words]).recipe.data
    return Reading(data.encoding, data.header, data.decimal)


def _columns(fit: Fit, scores: np.ndarray) -> dict[str, np.ndarray]:
    classes = fit.classes
    if classes is None:
        return {"prediction": fit.means(scores), "score": scores[:, 0]}
    columns = {"prediction": np.array(classes, dtype=object)[fit.class_indices(scores)]}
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
    with notes.heard_by(lambda note, own: rows.notes.append(note)):
        columns = _columns(fit, fit.scores(rows))
    unsure = [f"the model did not converge ({fit.status})"] * (fit.status != "converged")
    for note in [*(note.message for note in rows.notes), *unsure]:
        console.complain(f"warning: {note}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        write_csv(sys.stdout, {name: values.tolist() for name, values in columns.items()})
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting would fail too
        raise InputError(f"cannot write the predictions: {error.strerror}") from None
    return 0
