"""Sending JSON values in float64 messages, whose size both ends must know beforehand."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fedcons.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20
#: A text's first message has a fixed size. It gives the length, and holds all of a short text.
_FIRST_BYTES = 256
#: Sends values under a description to some targets, and returns as many from each source.
Transfer = Callable[[str, np.ndarray, Sequence[int], Sequence[int]], list[np.ndarray]]


def _words(data: bytes, size: int) -> np.ndarray:
    """Pad with spaces to `size` bytes, and then to whole words."""
    return np.frombuffer(data.ljust(size + -size % 8), dtype=np.float64)


def transfer_json(
    transfer: Transfer,
    rank: int,
    what: str,
    value: object,
    targets: Sequence[int],
    sources: Sequence[int],
) -> list[Any]:
    """Send a value to the targets, and return one from each source.

    If there are both targets and sources, they must be the same agents.
    """
    text = json.dumps(value, separators=(",", ":")).encode() if targets else b""
    first = np.r_[len(text), _words(text[:_FIRST_BYTES], _FIRST_BYTES)]
    their_firsts = transfer(f"{what} (text)", first, targets, sources)

    received = []
    for index, peer in enumerate(targets or sources):
        their_length = their_firsts[index][0] if sources else 0
        longest = max(their_length, len(text))
        if not 0 <= their_length <= longest <= MAX_TEXT_BYTES:
            raise InputError(
                f"a message between agent {rank} and agent {peer} is over the limit of "
                f"{MAX_TEXT_BYTES >> 20} MiB; drop the columns with the most levels"
            )
        their_rest = []
        if longest > _FIRST_BYTES:  # in a swap, both ends send as much as the longer text needs
            rest = _words(text[_FIRST_BYTES:], int(longest) - _FIRST_BYTES)
            target = [peer] if targets else []
            source = [peer] if sources else []
            their_rest = transfer(f"{what} (more text)", rest, target, source)
        if sources:
            data = b"".join(words.tobytes() for words in (their_firsts[index][1:], *their_rest))
            received.append(json.loads(data[: int(their_length)]))
    return received
