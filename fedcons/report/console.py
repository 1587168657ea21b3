"""The terminal. Users' text reaches it as plain characters, never as markup or control codes."""

import contextlib
import logging
import sys
from collections.abc import Sequence
from typing import TextIO

_speaks = True
_prefix = ""


def plain(text: object) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def _write(stream: TextIO, lines: Sequence[object]) -> None:
    text = "".join(plain(line) + "\n" for line in lines)
    encoding = stream.encoding or "utf-8"
    with contextlib.suppress(OSError):  # a closed pipe must not end the training
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


def speaks() -> bool:
    return _speaks


def say(*lines: object, always: bool = False) -> None:
    """One agent on each host speaks for the rest, unless `always`."""
    if _speaks or always:
        _write(sys.stdout, lines)


def complain(message: object, always: bool = False) -> None:
    if _speaks or always:
        _write(sys.stderr, [f"fedcons: {message}"])


def table(headings: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> None:
    """The first `left` columns hold words, and the rest numbers."""
    if not (_speaks and rows):
        return
    from rich.cells import cell_len

    cells = [[plain(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, index: int) -> str:
        space = " " * (widths[index] - cell_len(cell))
        return cell + space if index < left else space + cell

    say(*("  " + "  ".join(map(padded, row, range(len(row)))).rstrip() for row in cells))


class _Warnings(logging.Handler):
    def __init__(self, own: bool) -> None:
        super().__init__()
        self._own = own

    def emit(self, record: logging.LogRecord) -> None:
        complain(f"warning: {_prefix * self._own}{record.getMessage()}", always=self._own)


def set_up(own: logging.Logger, shared: logging.Logger, speaks: bool) -> None:
    """Print what only this agent knows, and what all know if it speaks for its host."""
    global _speaks
    _speaks = speaks
    for logger in (own, shared):
        logger.handlers, logger.propagate = [_Warnings(logger is own)], False


def name_agent(agent: int) -> None:
    global _prefix
    _prefix = f"agent {agent}: "


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
