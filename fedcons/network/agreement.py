"""Naming the first thing that agents disagree on."""

import hashlib
import json
from collections.abc import Mapping, Sequence

from fedcons.errors import InputError

#: A message shows this many characters of a value. Two such must fit in a heartbeat.
_SHOWN = 200
#: So many of those come before the first difference, if the value has to be cut.
_LEAD = 40


def digest(value: object) -> str:
    """Hash a JSON value, so that agents can compare it in a few bytes."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def contrast(first: str, second: str) -> tuple[str, str]:
    """Cut two texts for a message, so that both show the place where they first differ."""
    start = 0
    if max(len(first), len(second)) > _SHOWN:
        shorter = min(len(first), len(second))
        difference = next((at for at in range(shorter) if first[at] != second[at]), shorter)
        start = max(0, difference - _LEAD)
    return _excerpt(first, start), _excerpt(second, start)


def _excerpt(text: str, start: int) -> str:
    end = start + _SHOWN
    before = "..." if start > 0 else ""
    after = "..." if end < len(text) else ""
    return before + text[start:end] + after


def require_same(settings: Sequence[Mapping[str, object]]) -> None:
    """Raise unless every agent's settings, listed by rank, equal agent 0's."""
    first = settings[0]
    for agent, own in enumerate(settings):
        for key in {**first, **own}:
            if own.get(key) != first.get(key):
                ours, theirs = contrast(json.dumps(first.get(key)), json.dumps(own.get(key)))
                raise InputError(
                    f"agents disagree on {key}: agent 0 has {ours} and agent {agent} has {theirs}"
                )
