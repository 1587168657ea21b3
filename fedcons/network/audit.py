"""A site's record of what has left it. A line is written before its message is sent."""

import copy
import datetime
import json
import threading
from collections.abc import Sequence
from pathlib import Path

from fedcons.errors import InputError
from fedcons.network.purposes import Purpose

FORMAT_VERSION = 1


class Audit:
    """The log of one site's messages, as lines of JSON. The file is only ever added to."""

    def __init__(self, path: Path | None, names: Sequence[str], rank: int) -> None:
        """Without a path, nothing is kept."""
        self._path = path
        self._names = names
        self._rank = rank
        self._lock = threading.Lock()
        self._append("")  # which makes the file, or fails before anything is sent

    def among(self, ranks: Sequence[int]) -> "Audit":
        """Return this log for some of the sites, which it then knows by their places in `ranks`."""
        part = copy.copy(self)
        vars(part).update(_names=[self._names[r] for r in ranks], _rank=ranks.index(self._rank))
        return part

    def _append(self, text: str) -> None:
        if self._path is None:
            return
        try:
            if not text:
                self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._lock, self._path.open("ab") as file:
                file.write(text.encode())
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None

    def record(
        self, peers: Sequence[int], why: Purpose, form: str, size: int, masked: bool = False
    ) -> None:
        """Add a line for each peer that a message of `size` bytes is about to go to."""
        if not peers:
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
        self._append("".join(json.dumps(line) + "\n" for line in lines))
