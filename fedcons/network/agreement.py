"""Naming the first thing that agents disagree on."""

import hashlib
import json
from collections.abc import Mapping, Sequence

from fedcons.errors import InputError


def digest(value: object) -> str:
    """Hash a JSON value, so that agents can compare it in a few bytes."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def require_same(settings: Sequence[Mapping[str, object]]) -> None:
    """Raise unless every agent's settings, listed by rank, equal agent 0's."""
    first = settings[0]
    for agent, own in enumerate(settings):
        for key in {**first, **own}:
            if own.get(key) != first.get(key):
                ours, theirs = (json.dumps(side.get(key))[:200] for side in (first, own))
                raise InputError(
                    f"agents disagree on {key}: agent 0 has {ours} and agent {agent} has {theirs}"
                )
