"""The terminal. Users' text reaches it as plain characters, never as markup or control codes.

The agents on one host share a terminal and mostly have the same things to say. So one of them is
the host's speaker, and the others print only what they alone know.
"""

import contextlib
import sys
from collections.abc import Sequence
from typing import TextIO

from fedcons.notes import Note, plain
from fedcons.site_names import with_site_names

_is_speaker = True


def set_speaker(speaks: bool) -> None:
    """Say whether this process speaks for its host. Until told otherwise, it does."""
    global _is_speaker
    _is_speaker = speaks


def speaks() -> bool:
    """Whether this process speaks for its host."""
    return _is_speaker


def say(*lines: object, always: bool = False) -> None:
    """Print lines to standard output, if this process is the speaker or `always`."""
    if _is_speaker or always:
        _write(sys.stdout, lines)


def complain(message: object, always: bool = False) -> None:
    """Print a warning or an error to standard error, if this process is the speaker or `always`."""
    if _is_speaker or always:
        _write(sys.stderr, [with_site_names(f"fedcons: {message}")])


def _write(stream: TextIO, lines: Sequence[object]) -> None:
    text = "".join(plain(line) + "\n" for line in lines)
    # Characters that the terminal's encoding lacks are spelt out, where print would raise.
    encoding = stream.encoding or "utf-8"
    with contextlib.suppress(OSError):  # a closed pipe must not end the training
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


def table(headings: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> None:
    """Print rows in columns. The first `left` columns hold words, and the rest align as numbers."""
    if not _is_speaker or not rows:
        return
    from rich.cells import cell_len  # unlike len, it counts a wide character as two

    grid = [list(map(plain, row)) for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
    lines = []
    for row in grid:
        padded = []
        for position, cell in enumerate(row):
            padding = " " * (widths[position] - cell_len(cell))
            padded.append(cell + padding if position < left else padding + cell)
        lines.append("  " + "  ".join(padded).rstrip())
    say(*lines)


def format_bytes(count: float) -> str:
    """Spell a count of bytes to three digits, such as 1.25 MB."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:  # anything more would round to 1e+03
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


class Warnings:
    """One agent's listener for `fedcons.notes`. It prints each warning once, and keeps it.

    What only this agent knows is always printed, with its number. What all agents know is printed
    only by the speaker. The kept warnings go into result.json.
    """

    def __init__(self, agent: int) -> None:
        self._agent = agent
        self.own: list[Note] = []
        self.shared: list[Note] = []

    def __call__(self, note: Note, own: bool) -> None:
        if own:
            note = Note(f"agent {self._agent}: {note.message}", note.column, self._agent)
        kept = self.own if own else self.shared
        if note not in kept:
            kept.append(note)
            complain(f"warning: {note.message}", always=own)
