"""The value labels that a Stata, SPSS or SAS file gives the codes of one column."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from fedcons.data.spelling import TRUTHS, Matcher, key, number_in, tidy


@dataclass(frozen=True)
class Codebook:
    """A column's labels, by the spelling of each code. The column's cells remain the codes.

    A label only names a level. It is never read as a cell is, so the label "None" is not missing
    and "1-2" is no date.
    """

    labels: dict[str, str]
    #: What each labelled code's level is called. That is its label, unless the label is not
    #: enough to tell it from another.
    names: dict[str, str]

    @classmethod
    def of(cls, given: Mapping[object, str], used: Iterable[object]) -> "Codebook":
        """Make it from a file's labels, and the codes that the column holds.

        A label that is blank, or that only repeats its code, is none.
        """
        labels = {tidy(code): tidy(label) for code, label in given.items()}
        labels = {
            code: label for code, label in labels.items() if key(label) not in ("", key(code))
        }
        unlabelled = {tidy(code) for code in used} - labels.keys()
        uses = Counter(map(_sameness, [*labels.values(), *unlabelled]))
        names = {
            code: label if uses[_sameness(label)] == 1 else f"{label} ({code})"
            for code, label in labels.items()
        }
        return cls(labels, names)

    def name_of(self, code: str) -> str:
        """Return the name of a code's level, which is the code itself if it has no label."""
        return self.names.get(code, code)

    def codes_named(self, value: str) -> list[str]:
        """Return the labelled codes that a recipe's value means: by their label, or else itself."""
        for spellings in (self.names, self.labels):
            matcher = Matcher([tidy(value)], truths=True)
            codes = [code for code, spelling in spellings.items() if matcher.knows(spelling)]
            if codes:
                return codes
        return [code for code in self.labels if key(code) == key(tidy(value))]

    def named_by_code(self, values: Iterable[str]) -> list[str]:
        """Return the labelled codes that some of a recipe's values give as codes, not by label."""
        return [
            code for value in values for code in self.codes_named(value) if key(code) == key(value)
        ]

    def spelt_as_in(self, values: list[str]) -> "Codebook":
        """Return a codebook whose levels are spelt as a recipe's values give them.

        If none of the values is a label, every level is spelt as its code, as it is at a site whose
        file has no labels.
        """
        names = {code: tidy(value) for value in values for code in self.codes_named(value)}
        if all(key(code) == key(name) for code, name in names.items()) and names:
            return replace(self, names={code: code for code in self.labels})
        return replace(self, names=self.names | names)

    @property
    def is_ambiguous(self) -> bool:
        """Whether some code's label spells another code, so that a number may mean either."""
        codes = {key(code) for code in self.labels}
        return any(key(label) in codes for label in self.labels.values())

    def spells_number(self, code: str) -> bool:
        """Whether a code's label is a number, or a truth value that may stand for 0 or 1."""
        label = self.labels.get(code, "")
        return number_in(label) is not None or label.casefold() in TRUTHS


def _sameness(label: str) -> str:
    """Return what labels have in common that could be taken for one level, or for one class."""
    return key(label.removesuffix("."), truths=True)
