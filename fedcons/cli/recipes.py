"""`fedcons recipes [NAME]`, which lists the shipped recipes or prints one."""

from collections.abc import Sequence

from fedcons.errors import InputError, nearest
from fedcons.recipe.reading import shipped_recipes
from fedcons.report import console


def run(command: str, words: Sequence[str]) -> int:
    lines_of = {
        name: path.read_text("utf-8").splitlines() for name, path in shipped_recipes().items()
    }
    if not words:
        # A recipe opens with its command, and its second line says what it is.
        rows = [[name, lines[1].removeprefix("# ")] for name, lines in lines_of.items()]
        console.table(["recipe", ""], rows, left=2)
    elif len(words) == 1 and words[0] in lines_of:
        console.say(*lines_of[words[0]])
    else:
        raise InputError(f"unknown recipe '{' '.join(words)}'; {nearest(words[0], lines_of)}")
    return 0
