"""A site's record of what has left it. A line is written before its message is sent."""

import contextlib
import copy
import datetime
import json
import os
import threading
from collections.abc import Sequence
from pathlib import Path

from fedcons.errors import InputError
from fedcons.network.purposes import Purpose

FORMAT_VERSION = 1
_RECORD_START = b'{"format_version": '
#: No record has more bytes than this.
_LONGEST_RECORD = 2**16


class _LogFile:
    """A file of lines, to which each addition is made in full or not at all."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        #: False until the file's end has been checked, and again after a write has failed.
        self._ends_in_whole_line = False
        self.append(b"")  # which makes the file, or fails before anything is sent

    def append(self, lines: bytes) -> None:
        try:
            with self._lock:
                if not self._ends_in_whole_line:
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    self._mend_last_line()
                self._ends_in_whole_line = False
                self._write(lines)
                self._ends_in_whole_line = True
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None

    def _write(self, lines: bytes) -> None:
        file = self._path.open("ab")
        size_before = os.fstat(file.fileno()).st_size
        try:
            with file:  # a full disk may show only when the file is closed
                file.write(lines)
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(self._path, size_before)
            raise

    def _mend_last_line(self) -> None:
        """Remove a record that was cut short, whose message therefore never left.

        Any other text without an end of line is kept, and is given one.
        """
        size = self._path.stat().st_size if self._path.is_file() else 0
        if size == 0:
            return
        with self._path.open("rb") as file:
            file.seek(max(0, size - _LONGEST_RECORD))
            last_line = file.read().rpartition(b"\n")[2]
        if not last_line:
            return
        is_record = _RECORD_START.startswith(last_line[: len(_RECORD_START)])
        if is_record and not last_line.endswith((b"true}", b"false}")):
            os.truncate(self._path, size - len(last_line))
        else:
            self._write(b"\n")


class Audit:
    """The log of one site's messages, as lines of JSON. No whole record is ever changed."""

    def __init__(self, path: Path | None, names: Sequence[str], rank: int) -> None:
        """Without a path, nothing is kept."""
        self._file = None if path is None else _LogFile(path)
        self._names = names
        self._rank = rank

    def among(self, ranks: Sequence[int]) -> "Audit":
        """Return this log for some of the sites, which it then knows by their places in `ranks`."""
        part = copy.copy(self)
        vars(part).update(_names=[self._names[r] for r in ranks], _rank=ranks.index(self._rank))
        return part

    def record(
        self, peers: Sequence[int], why: Purpose, form: str, size: int, masked: bool = False
    ) -> None:
        """Add a line for each peer that a message of `size` bytes is about to go to.

        If that fails it adds none, and raises `InputError`. The message must then not be sent.
        """
        if self._file is None or not peers:
            return
        now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="milliseconds")
        lines = [
            {
                "format_version": FORMAT_VERSION,
                "time": now,
                "from": self._names[self._rank],
                "to": self._names[peer],
                "what": why.label,
                "form": form,
                "bytes": size,
                "masked": masked,
            }
            for peer in peers
        ]
        self._file.append("".join(json.dumps(line) + "\n" for line in lines).encode())
