"""A trained model as model.json holds it, and its scores for new rows. It needs no torch."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import special

from fedcons import notes
from fedcons.data.extras import offset_of, read_extras
from fedcons.data.read import read_file
from fedcons.data.rows import target_table
from fedcons.data.schema import Schema
from fedcons.data.spelling import number_in
from fedcons.data.table import Arrays, Matrix, MissingValues, Reading, Rows, Table
from fedcons.data.target import Target
from fedcons.errors import InputError
from fedcons.models.losses import KINDS
from fedcons.saved.new_rows import check_new_rows

#: Beyond this score, exp(score) overflows or loses its digits.
_LARGEST_EXPONENT = 708


@dataclass
class Fit:
    """A trained model, with all that it takes to read and score new rows as training did.

    Training makes one at its end, and `model_json` writes and reads it. Users' pickles hold this
    class, so its module, its name and the names of its fields must stay.
    """

    kind: str
    #: How the run ended.
    status: str
    schema: Schema
    target: Target
    #: These are in the columns' own units, with a row of weights and an intercept for each output.
    weights: np.ndarray
    intercepts: np.ndarray
    #: Whether it was trained on tables, as opposed to arrays.
    tabular: bool
    #: The number of the tables' columns if they had no header, and otherwise None.
    nameless: int | None
    #: How the training files were read: `data.encoding`, `data.missing_values`, and the version
    #: of the reading rules.
    encoding: str
    missing: MissingValues = None
    rules: int = 1
    #: The columns that are added to the score, under "model.offset" and "model.exposure".
    offsets: dict[str, str] | None = None
    #: Whether it was trained with data.missing=refuse, which then holds for new rows too.
    refuses_missing: bool = False
    #: For a Cox model, the mean of the training rows' scores. The first two formats lack it.
    mean_score: float | None = None

    @property
    def classes(self) -> list[str] | None:
        """The classes that it predicts. A Cox model's events are classes, but it predicts none."""
        return None if KINDS[self.kind].has_follow_up_time else self.target.classes

    def by_class(self, per_output: Sequence[object]) -> Any:
        """Return the values by class name or, if there is only one output, its value alone."""
        classes = self.target.classes or ()
        if len(classes) > 2:
            return dict(zip(classes, per_output, strict=True))
        return per_output[0]

    def coefficients(self) -> dict:
        """Return the weights by term, within a dictionary by class if there are three or more."""
        terms = self.schema.terms
        return self.by_class([dict(zip(terms, row, strict=True)) for row in self.weights.tolist()])

    def reading(self, given: Reading | None = None) -> Reading:
        """Return how to read a new file. `given` supplies its encoding, header and decimal mark."""
        columns = self.schema.inputs.columns if self.tabular else []
        names = [column.name for column in columns]
        numeric = [
            column.name for column in columns if not (column.levels or column.labels_are_numbers)
        ]
        categorical = [column.name for column in columns if column.levels]
        offsets = list((self.offsets or {}).values())
        return replace(
            given or Reading(self.encoding),
            names=tuple(names + offsets),
            numeric=tuple(numeric + offsets),
            may_be_levels=tuple(categorical),
            missing=self.missing,
            rules=self.rules,
        )

    def read(self, path: str | os.PathLike[str], given: Reading | None = None) -> Rows:
        return read_file(Path(path), self.reading(given))

    def _match_by_position(self, table: Table, width: int) -> Table:
        """Number a table's columns as in the training files, which had `width` and no header."""
        n_columns = len(table.columns)
        is_numbered = list(table.columns) == [str(index) for index in range(n_columns)]
        if not is_numbered:
            return table
        if n_columns == width - 1:  # without the target, the columns after it have moved up by one
            names = [str(index) for index in range(width) if str(index) != self.target.name]
            return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
        if not table.filled_width <= width <= n_columns:
            raise InputError(
                f"{table.source} has {n_columns} columns and no header, but the training files "
                f"had {width} with the target, or {width - 1} without"
            )
        return table

    def _with_training_names(self, rows: Rows) -> Rows:
        """Return the rows with their columns named as they were in training."""
        if isinstance(rows, Table) and self.nameless is not None:
            return self._match_by_position(rows, self.nameless)
        if isinstance(rows, Arrays) and self.tabular and self.nameless is None:
            raise InputError(f"{rows.source} has no column names, which this model needs")
        return rows

    def values(self, rows: Rows) -> Matrix:
        """Return a column for each term, in its own units, with the missing values filled in."""
        rows = self._with_training_names(rows)
        values = self.schema.values(rows)
        check_new_rows(self.schema, rows, self.refuses_missing)
        return self.schema.fill(values)

    def scores(self, rows: Rows) -> np.ndarray:
        """Return w·x + b and any offset, with a column for each output."""
        scores = self.values(rows) @ self.weights.T + self.intercepts
        table = target_table(self._with_training_names(rows))
        offset = offset_of(read_extras(table, self.offsets or {}))
        return scores if offset is None else scores + offset[:, None]

    def class_indices(self, scores: np.ndarray) -> np.ndarray:
        """Return the position in `classes` of each row's predicted class."""
        if scores.shape[1] > 1:
            return scores.argmax(axis=1)
        return (scores[:, 0] > 0).astype(int)

    def means(self, scores: np.ndarray) -> np.ndarray:
        """Return each row's expected value or, for a Cox model, exp(score)."""
        kind = KINDS[self.kind]
        with np.errstate(over="ignore"):
            means = kind.mean(scores[:, 0])
        out_of_range = np.count_nonzero(np.abs(scores) > _LARGEST_EXPONENT)
        if out_of_range and self.kind != "linear":
            advice = "use relative_hazard" if kind.has_follow_up_time else "check those rows"
            notes.own(
                f"{out_of_range:,} prediction(s) are too large or too small to hold, since they "
                f"are exp(score); {advice}"
            )
        return means

    def relative_hazards(self, scores: np.ndarray) -> np.ndarray:
        """Return a Cox model's hazard for each row, over that of the mean training row."""
        mean_score = self._score_of_mean_columns() if self.mean_score is None else self.mean_score
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(scores[:, 0] - mean_score))

    def _score_of_mean_columns(self) -> float:
        """Score a row that has each numeric column's mean, and each other column's first level."""
        inputs = self.schema.inputs
        if self.schema.design is None:
            means = inputs.means.copy()
            means[inputs.first_levels] = 1
            return float(self.weights[0] @ means)
        cells = {column.name: pa.array(column.level_names[:1] or [""]) for column in inputs.columns}
        try:
            values = self.schema.values(Table("the mean row", cells, np.ones(1, dtype=int)))
        except InputError:  # the formula is not defined at the means
            return 0.0
        return float((values @ self.weights[0])[0])

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Return a logistic model's probabilities, with a column for each class."""
        if scores.shape[1] > 1:
            return special.softmax(scores, axis=1)
        return special.expit(np.c_[-scores, scores])

    def labels(self) -> np.ndarray | None:
        """Return the classes as a data frame would hold them: numbers, truth values or text."""
        classes = self.classes
        if classes is None:
            return None
        if [name.casefold() for name in classes] == ["false", "true"]:
            return np.array([False, True])
        numbers = [number for number in map(number_in, classes) if number is not None]
        if len(set(numbers)) < len(classes):  # some are words, or two spell the same number
            return np.array(classes, dtype=object)
        if all(number == int(number) for number in numbers):
            return np.array([int(number) for number in numbers])
        return np.array([float(number) for number in numbers])
