"""What the recipe says of the columns: the role of each, and how the rows are to be prepared."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fedcons.data.disclosure.limits import Limits
from fedcons.data.table import RULES

if TYPE_CHECKING:  # it loads formulaic and pandas, which only a run with a formula needs
    from fedcons.data.formula.parsing import Formula

#: A column as a recipe gives it: by name, or by position.
Name = str | int
#: The target, unless the recipe names another.
LAST_COLUMN = -1


class TargetRule(Protocol):
    """What a kind of model asks of its target. The losses in `models` provide it."""

    #: Whether the target is a class, and not a number.
    classifies: bool
    #: Whether the target is an event that ends a follow-up time.
    has_follow_up_time: bool
    #: Whether the loss is least squares, whose gradients add up to its Hessian.
    quadratic: bool
    #: What an error says of a value that the model refuses.
    refusal: str

    def refuses(self, y: np.ndarray) -> np.ndarray:
        """Return, for each value, whether the model cannot take it."""
        ...


@dataclass
class Roles:
    """All that `prepare` needs of the recipe, which this package cannot import.

    `training` makes it. Unless it says otherwise, a field is the recipe's `data` or `model` key of
    the same name.
    """

    #: That of `model.kind`.
    rule: TargetRule
    target: Name = LAST_COLUMN
    #: The labels that count as the event. All others are then one class.
    positive: list[str] | None = None
    sample_weight: Name | None = None
    drop: list[Name] = field(default_factory=list)
    categorical: list[Name] = field(default_factory=list)
    numeric: list[Name] = field(default_factory=list)
    time: Name | None = None
    exposure: Name | None = None
    offset: Name | None = None
    formula: "Formula | None" = None
    #: What to do about a missing value: "mean", "drop" or "refuse".
    missing: str = "mean"
    #: The columns for which `data.missing_values` has an entry.
    with_missing_codes: list[str] = field(default_factory=list)
    #: By column, the level that comes first.
    reference: dict[str, str] = field(default_factory=dict)
    #: By column, all of its levels, so that none has to be sent.
    levels: dict[str, list[str]] = field(default_factory=dict)
    #: A site sends a level's name only if this many of its rows have it.
    min_count: int = 1
    #: None standardizes tables, and leaves arrays as they are.
    standardize: bool | None = None
    intercept: bool = True
    #: The L2 penalty, or None for 1/rows. A column that it dwarfs needs no scaling up.
    l2: float | None = None
    inference: bool = False
    #: `cv.folds`.
    folds: int | str | None = None
    #: The version of the reading rules. Only a resumed run has an earlier one.
    rules: int = RULES
    #: Those of the `site` section.
    limits: Limits = field(default_factory=Limits)

    @property
    def extras(self) -> dict[str, Name]:
        """The columns that are neither the target nor features, by the keys that name them."""
        by_option = {
            "data.sample_weight": self.sample_weight,
            "data.time": self.time,
            "model.exposure": self.exposure,
            "model.offset": self.offset,
        }
        return {option: name for option, name in by_option.items() if name is not None}

    @property
    def response(self) -> str | None:
        """The formula's left side, if it is more than the target's name."""
        return self.formula.response if self.formula else None

    @property
    def target_has_levels(self) -> bool:
        """Whether the target's column is read as levels. If not, it is read as numbers."""
        if self.formula and self.formula.response:
            return bool(self.formula.target_levels)
        return self.rule.classifies

    @property
    def as_levels(self) -> list[Name]:
        """The columns that are categories, whatever they look like."""
        in_formula = self.formula.categorical if self.formula else []
        return [*self.categorical, *self.reference, *self.levels, *in_formula]
