"""Warnings, in two channels, so that what every agent knows is printed once.

Code that finds something odd calls `own` or `shared`. Whoever runs that code decides where the
warnings go, with `heard_by`. Outside any such block they are dropped.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple


class Note(NamedTuple):
    """One warning, as result.json lists it."""

    message: str
    #: The column and the agent that it is about, if it is about one.
    column: str | None = None
    agent: int | None = None


#: A listener takes a note, and whether only this agent knows it.
Listener = Callable[[Note, bool], None]


def _ignore(note: Note, own: bool) -> None:
    """Listen without doing anything."""


#: The innermost listener is the last, and it alone hears a note.
_listeners: list[Listener] = [_ignore]


def own(message: str, column: str | None = None) -> None:
    """Warn of what only this agent knows. It may quote a cell, since it never leaves the host."""
    _listeners[-1](Note(message, column), True)


def shared(message: str, column: str | None = None, agent: int | None = None) -> None:
    """Warn of what every agent knows. All of them say it at the same point."""
    _listeners[-1](Note(message, column, agent), False)


@contextlib.contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    """Send the warnings that are given inside to `listener`, and to no other."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()


def muted() -> contextlib.AbstractContextManager[None]:
    """Drop the warnings that are given inside."""
    return heard_by(_ignore)


def _escaped(character: str) -> str:
    quoted = ascii(character)
    return quoted[1:-1]


def plain(text: object) -> str:
    """Return the text with its control codes spelt out, so that it is safe to print."""
    return "".join(char if char.isprintable() else _escaped(char) for char in str(text))
