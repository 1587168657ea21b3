"""Column names that Python could not parse, inside a formula's calls.

Such a name is either in backticks, or is one of Python's keywords, as `class` and `yield` are.
"""

import keyword
import re
from collections.abc import Callable

from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

#: The keywords that keep their meaning in a formula. A column of such a name needs backticks.
_OPERATORS_AND_CONSTANTS = {"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"}
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(rf"{_STRING}|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<bare>[^\W\d]\w*(?:\.\w+)*)")
_STAND_IN = re.compile(r"_fedcons_name_\d+_")


def _rewrite(code: str, spell: Callable[[str, str], str]) -> str:
    """Replace each such name by what `spell` makes of it, and of the way in which it is written."""

    def replacement(piece: re.Match[str]) -> str:
        if piece["quoted"] is not None:
            return spell(piece["quoted"], piece[0])
        bare = piece["bare"] or ""
        if bare not in _OPERATORS_AND_CONSTANTS and any(map(keyword.iskeyword, bare.split("."))):
            return spell(bare, piece[0])
        return piece[0]

    return _PIECE.sub(replacement, code)


def as_python(code: str) -> str:
    """Return a factor's text as Python can parse it, with Q('a name') for each such name."""
    return _rewrite(code, lambda name, written: f"Q({name!r})").strip()


class StandIns:
    """Hides such names from formulaic, which tidies each call with Python's own parser."""

    def __init__(self) -> None:
        self._by_writing: dict[str, str] = {}

    def hide(self, formula: str) -> str:
        """Return the formula with a plain identifier for each such name in a call."""
        pieces = []
        end = 0
        for token in tokenize(formula):
            if token.kind is Token.Kind.PYTHON:
                start = formula.index(token.token, token.source_start)
                pieces += [formula[end:start], _rewrite(token.token, self._stand_in)]
                end = start + len(token.token)
        return "".join([*pieces, formula[end:]])

    def restore(self, text: str) -> str:
        """Put the names back, as they were written."""
        writings = {stand_in: written for written, stand_in in self._by_writing.items()}
        return _STAND_IN.sub(lambda found: writings.get(found[0], found[0]), text)

    def _stand_in(self, name: str, written: str) -> str:
        if name.isidentifier() and not keyword.iskeyword(name):
            return written  # formulaic drops its needless backticks
        stand_in = self._by_writing.setdefault(written, f"_fedcons_name_{len(self._by_writing)}_")
        return f" {stand_in} "
