"""A trained model as model.json holds it, and its scores. Needs no torch."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from fedcons.data.extras import offset_of, read_extras
from fedcons.data.read import read_file
from fedcons.data.rows import labelled
from fedcons.data.schema import Schema
from fedcons.data.spelling import number_in
from fedcons.data.table import Arrays, Matrix, Reading, Rows, Table
from fedcons.data.target import Target
from fedcons.errors import InputError
from fedcons.models.losses import KINDS


@dataclass
class Fit:
    """Weights and intercepts are in the columns' own units, with a row for each output."""

    kind: str
    status: str
    schema: Schema
    target: Target
    weights: np.ndarray
    intercepts: np.ndarray
    #: Whether it was trained on tables. If they had no header, also their number of columns.
    tabular: bool
    nameless: int | None
    encoding: str
    #: How the training files were read.
    missing: list[str] | None = None
    rules: int = 1
    #: The columns that are added to the score, by their keys.
    offsets: dict[str, str] | None = None

    @property
    def classes(self) -> list[str] | None:
        """Those that it predicts."""
        return None if KINDS[self.kind].timed else self.target.classes

    def named(self, per_output: Sequence[object]) -> Any:
        classes = self.target.classes or ()
        return dict(zip(classes, per_output, strict=True)) if len(classes) > 2 else per_output[0]

    def coefficients(self) -> dict:
        terms = self.schema.terms
        return self.named([dict(zip(terms, row, strict=True)) for row in self.weights.tolist()])

    def reading(self, given: Reading | None = None) -> Reading:
        columns = self.schema.inputs.columns if self.tabular else []
        offsets = (self.offsets or {}).values()
        return replace(
            given or Reading(self.encoding),
            names=(*(column.name for column in columns), *offsets),
            numeric=(*(column.name for column in columns if not column.levels), *offsets),
            spelt=tuple(column.name for column in columns if column.levels),
            missing=None if self.missing is None else tuple(self.missing),
            rules=self.rules,
        )

    def read(self, path: str | os.PathLike[str], given: Reading | None = None) -> Rows:
        return read_file(Path(path), self.reading(given))

    def _by_position(self, table: Table, width: int) -> Table:
        """Without the target, the columns after it have moved up by one."""
        count = len(table.columns)
        if list(table.columns) != list(map(str, range(count))):
            return table
        if count == width - 1:
            names = [str(i) for i in range(width) if str(i) != self.target.name]
            return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))
        if not table.filled_width <= width <= count:
            raise InputError(
                f"{table.source} has {count} columns and no header, but the training files had "
                f"{width} with the target, or {width - 1} without"
            )
        return table

    def _named(self, rows: Rows) -> Rows:
        if isinstance(rows, Table) and self.nameless is not None:
            rows = self._by_position(rows, self.nameless)
        elif isinstance(rows, Arrays) and self.tabular and self.nameless is None:
            raise InputError(f"{rows.source} has no column names, which this model needs")
        return rows

    def values(self, rows: Rows) -> Matrix:
        return self.schema.fill(self.schema.values(self._named(rows)))

    def scores(self, rows: Rows) -> np.ndarray:
        scores, rows = self.values(rows) @ self.weights.T + self.intercepts, self._named(rows)
        offset = offset_of(read_extras(labelled(rows), self.offsets or {}))
        return scores if offset is None else scores + offset[:, None]

    def winners(self, scores: np.ndarray) -> np.ndarray:
        return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(int)

    def means(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return KINDS[self.kind].mean(scores[:, 0])

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        if scores.shape[1] > 1:
            return special.softmax(scores, axis=1)
        return special.expit(np.c_[-scores, scores])

    def labels(self) -> np.ndarray | None:
        """The classes as a data frame would hold them: numbers, truth values or text."""
        if (classes := self.classes) is None:
            return None
        if [name.casefold() for name in classes] == ["false", "true"]:
            return np.array([False, True])
        numbers = [number for name in classes if (number := number_in(name)) is not None]
        if len(set(numbers)) < len(classes):
            return np.array(classes, dtype=object)
        whole = all(number == int(number) for number in numbers)
        return np.array([int(number) if whole else float(number) for number in numbers])
