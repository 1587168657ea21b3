"""Pooling what each site makes of a column's cells, to decide between numbers and levels."""

from dataclasses import dataclass, field

import numpy as np

from fedcons.data.cells import Doubt, Kind, Numbers
from fedcons.data.cells.labels import Labelling
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: The doubts whose warning says that the column is read as levels. The rest say numbers.
_READ_AS_LEVELS = {Doubt.ZEROS, Doubt.CATEGORY, Doubt.TICKS}
#: The doubts that listing the column in data.numeric answers.
_ANSWERED_BY_DATA_NUMERIC = {*_READ_AS_LEVELS, Doubt.PADDED}
_FLAGS_PER_COLUMN = len(Kind) + len(Doubt) + len(Labelling) + 1


@dataclass
class Evidence:
    """What one site, or all sites together, found in a column. A site that lacks it finds nothing.

    It travels as a row of flags, so no cell is sent.
    """

    kinds: set[Kind] = field(default_factory=set)
    doubts: set[Doubt] = field(default_factory=set)
    #: Whether the cells are codes even if they look like numbers.
    coded: bool = False
    labellings: set[Labelling] = field(default_factory=set)

    @classmethod
    def of_cells(cls, numbers: Numbers, labelling: Labelling | None = None) -> "Evidence":
        """Describe a column of which the recipe says nothing."""
        if labelling in (Labelling.WORDS, Labelling.NUMBERS):
            return cls({Kind.TEXT}, labellings={labelling})
        doubts = set() if numbers.doubt is None else {numbers.doubt}
        return cls({numbers.kind}, doubts, numbers.coded, {labelling} if labelling else set())

    @classmethod
    def of_declared_numbers(cls, numbers: Numbers) -> "Evidence":
        """Describe a column that data.numeric lists."""
        kind = Kind.EMPTY if numbers.kind == Kind.EMPTY else Kind.NUMBER
        return cls({kind}, cls.of_cells(numbers).doubts - _ANSWERED_BY_DATA_NUMERIC)

    @classmethod
    def of_declared_levels(cls) -> "Evidence":
        """Describe a column that the recipe makes categorical, whatever its cells are."""
        return cls({Kind.TEXT}, coded=True)

    def to_flags(self) -> list[bool]:
        kinds = [kind in self.kinds for kind in Kind]
        doubts = [doubt in self.doubts for doubt in Doubt]
        labellings = [labelling in self.labellings for labelling in Labelling]
        return [*kinds, *doubts, *labellings, self.coded]

    @classmethod
    def from_flags(cls, flags: np.ndarray) -> "Evidence":
        *named_flags, coded = flags
        is_set = dict(zip([*Kind, *Doubt, *Labelling], named_flags, strict=True))
        return cls(
            kinds={kind for kind in Kind if is_set[kind]},
            doubts={doubt for doubt in Doubt if is_set[doubt]},
            coded=bool(coded),
            labellings={labelling for labelling in Labelling if is_set[labelling]},
        )

    @property
    def is_empty(self) -> bool:
        return self.kinds <= {Kind.EMPTY} and not self.doubts and not self.coded

    @property
    def is_numeric(self) -> bool:
        """Whether the column is read as numbers.

        One site with plain numbers is enough, and another site's words are then refused. Booleans
        and measurements are numbers only if every site that has values has that same kind.
        """
        if self.coded:
            return False
        kinds = self.kinds - {Kind.EMPTY}
        return Kind.NUMBER in kinds or kinds in ({Kind.BOOLEAN}, {Kind.MEASURE})

    @property
    def labels_are_numbers(self) -> bool:
        """Whether labels such as 0.5 or yes stand for the numbers that unlabelled files hold."""
        return self.is_numeric and self.labellings == {Labelling.NUMBERS}

    @property
    def warnings(self) -> list[str]:
        """The warnings of those doubts that tell truly how the column is read."""
        if self.is_numeric:
            true_doubts = self.doubts - _READ_AS_LEVELS
        else:
            true_doubts = self.doubts & _READ_AS_LEVELS
        return [doubt.value for doubt in Doubt if doubt in true_doubts]


def pool_evidence(network: Network, own: list[Evidence]) -> list[Evidence]:
    """Return, for each column, all that any site found in it."""
    flags = np.array([evidence.to_flags() for evidence in own], dtype=bool)
    (pooled,) = network.any(Purpose.COLUMNS, flags.reshape(-1, _FLAGS_PER_COLUMN))
    return [Evidence.from_flags(row) for row in pooled]
