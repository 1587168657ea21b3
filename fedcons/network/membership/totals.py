"""The totals of a script's own sums, which a process keeps for any that has missed them."""

import itertools
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons.network.transport import FRAME_BYTES, ProtocolError

#: The steps in the key of a sum that is made before the first step.
BEFORE_TRAINING = -1
#: The totals from before the first step are kept for good, up to so many bytes.
_FIRST_BYTES, _BYTES_OF_AN_ENTRY = 2**26, 2**10
#: Of the others, the latest are kept, within these limits.
_RECENT_BYTES, _MOST_RECENT = 2**22, 1024
#: A frame has a key, the total's bytes (-1 for none), and the offset of the part that follows.
_HEADER = struct.Struct("<5q")


class SumKey(NamedTuple):
    """Names a sum by its place in the script, which is the same at every agent. Keys sort."""

    steps: int
    #: It is 1 after `finish`, and otherwise 0.
    is_final: int
    #: It counts the sums at that place from 0.
    number: int


@dataclass
class Total:
    """What became of one sum."""

    #: None says that the run took its first step without making this sum.
    values: np.ndarray | None
    #: The number of the view in which this process made it, if it did.
    view_number: int | None = None
    #: The names of the links on which it has been passed on.
    sent_on: set[str] = field(default_factory=set)

    @property
    def size(self) -> int:
        return 0 if self.values is None else self.values.nbytes

    def frames(self, key: SumKey) -> Iterator[bytes]:
        data = b"" if self.values is None else self.values.astype("<f8").tobytes()
        length = -1 if self.values is None else len(data)
        for start in range(0, len(data) or 1, FRAME_BYTES):
            yield _HEADER.pack(*key, length, start) + data[start : start + FRAME_BYTES]


def read_frame(frame: memoryview, unfinished: bytearray) -> tuple[SumKey, Total] | None:
    """Add a frame to those that came before it on its link. Returns the total once it is whole."""
    if len(frame) < _HEADER.size:
        raise ProtocolError("it sent a frame that is too short")
    steps, is_final, number, length, start = _HEADER.unpack_from(frame)
    unfinished += frame[_HEADER.size :]
    if len(unfinished) != start + len(frame) - _HEADER.size or len(unfinished) % 8:
        raise ProtocolError("it sent the parts of a total out of order")
    if len(unfinished) < length:
        return None
    values = np.frombuffer(bytes(unfinished), "<f8")
    unfinished.clear()
    return SumKey(steps, is_final, number), Total(None if length < 0 else values)


class Totals:
    """One process's totals in one run, by their keys. It outlasts the links that they came by."""

    def __init__(self) -> None:
        #: The sums that this process has asked for before its first step.
        self.first_calls = 0
        self._first: dict[SumKey, Total] = {}
        self._first_bytes = 0
        self._recent: dict[SumKey, Total] = {}
        self._recent_bytes = 0
        #: The highest key that it has had a total for.
        self.latest: SumKey | None = None

    def next_first_key(self) -> SumKey:
        self.first_calls += 1
        return SumKey(BEFORE_TRAINING, 0, self.first_calls - 1)

    def find(self, key: SumKey) -> Total | None:
        return self._first.get(key) or self._recent.get(key)

    def first_from(self, number: int) -> list[tuple[SumKey, Total]]:
        """List those from before the first step, but for the earliest `number`."""
        return [(key, total) for key, total in self._first.items() if key.number >= number]

    @property
    def first_held(self) -> int:
        """How many of those it has, before the first that it lacks."""
        numbers = {key.number for key in self._first}
        return next(number for number in itertools.count() if number not in numbers)

    def add(self, key: SumKey, total: Total) -> None:
        """Keep a total, unless it has one for that key already."""
        if self.find(key):
            return
        self.latest = max(self.latest or key, key)
        size = total.size + _BYTES_OF_AN_ENTRY
        if key.steps == BEFORE_TRAINING and self._first_bytes + size <= _FIRST_BYTES:
            self._first[key] = total
            self._first_bytes += size
            return
        while len(self._recent) >= _MOST_RECENT or self._recent_bytes > _RECENT_BYTES:
            self._recent_bytes -= self._recent.pop(next(iter(self._recent))).size
        self._recent[key] = total
        self._recent_bytes += total.size

    def note_first_step(self) -> None:
        """No further sum will be made before it, and a process that asks for one is told so."""
        self.add(SumKey(BEFORE_TRAINING, 0, self.first_calls), Total(None))

    def forget_recent(self) -> None:
        """The script has loaded a state, so the same steps may come again with another model."""
        self._recent, self._recent_bytes = {}, 0
        self.latest = max(self._first, default=None)
