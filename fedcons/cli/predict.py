"""`fedcons predict RUN FILE`, which prints a saved model's predictions for a file as CSV."""

import sys
from collections.abc import Sequence

import numpy as np

from fedcons import notes
from fedcons.cli.status import discard_stdout
from fedcons.data.table import Reading
from fedcons.errors import InputError
from fedcons.report import console
from fedcons.saved.model_file import Fit
from fedcons.saved.model_json import load_fit
from fedcons.saved.sheets import write_csv

#: The recipe keys that may follow the file, to say how it is to be read.
_READING_KEYS = ("data.encoding", "data.header", "data.decimal")


def _reading(overrides: Sequence[str], encoding: str) -> Reading | None:
    """Parse and check the overrides as a recipe's are. `encoding` is that of the training files."""
    if not overrides:
        return None
    from fedcons.recipe.reading import load_job

    data = load_job(["data.file=unused", f"data.encoding={encoding}", *overrides]).recipe.data
    return Reading(data.encoding, data.header, data.decimal)


def _class_columns(heading: str, values: np.ndarray, classes: list[str]) -> dict[str, np.ndarray]:
    """Return a column for each class or, of two classes, only that of the second."""
    if len(classes) == 2:
        return {heading: values[:, -1]}
    return {f"{heading}_{label}": values[:, index] for index, label in enumerate(classes)}


def _output_columns(fit: Fit, scores: np.ndarray) -> dict[str, np.ndarray]:
    classes = fit.classes
    if classes is None:
        columns = {"prediction": fit.means(scores), "score": scores[:, 0]}
        if fit.kind == "cox":
            columns["relative_hazard"] = fit.relative_hazards(scores)
        return columns
    columns = {"prediction": np.array(classes, dtype=object)[fit.class_indices(scores)]}
    columns |= _class_columns("score", scores, classes)
    if fit.kind == "logistic":
        columns |= _class_columns("probability", fit.probabilities(scores), classes)
    return columns


def _print_csv(columns: dict[str, np.ndarray]) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        write_csv(sys.stdout, {heading: values.tolist() for heading, values in columns.items()})
        sys.stdout.flush()
    except BrokenPipeError:  # this is no failure, and `main` ends quietly on it
        raise
    except OSError as error:
        discard_stdout()
        raise InputError(f"cannot write the predictions: {error.strerror}") from None


def run(command: str, words: Sequence[str]) -> int:
    overrides = words[2:]
    keys = [word.partition("=")[0] for word in overrides]
    if len(words) < 2 or any(key not in _READING_KEYS for key in keys):
        optional = ", ".join(_READING_KEYS)
        raise InputError(f"usage: fedcons predict RUN FILE, and optionally {optional}")
    run_path, file_path = words[:2]

    fit = load_fit(run_path)
    rows = fit.read(file_path, _reading(overrides, fit.encoding))
    with notes.heard_by(lambda note, own: rows.notes.append(note)):
        columns = _output_columns(fit, fit.scores(rows))

    for note in rows.notes:
        console.complain(f"warning: {note.message}")
    if fit.status != "converged":
        console.complain(f"warning: the model did not converge ({fit.status})")
    _print_csv(columns)
    return 0
