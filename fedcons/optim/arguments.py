"""Checks of the optimizers' arguments. Each returns the value, or raises and names it."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch

from fedcons.errors import InputError, nearest


class UsageError(InputError):
    """A step that is refused before any message is sent, so the other agents need not be told."""


def number(name: str, value: object, positive: bool = False, below: float = math.inf) -> float:
    """Require a finite number of at least 0, or above 0 if `positive`, that is under `below`."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        found = float(value)
        is_large_enough = found > 0 if positive else found >= 0
        if is_large_enough and found < below:
            return found
    least = "above 0" if positive else "of at least 0"
    limit = f" and below {below:g}" if below < math.inf else ""
    raise InputError(f"{name} must be a number {least}{limit}, not {value!r}")


def optional_number(name: str, value: object, positive: bool = False) -> float | None:
    """Require None, or else a `number`."""
    return None if value is None else number(name, value, positive)


def count(name: str, value: object) -> int:
    """Require a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Require True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Require one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; {nearest(value, choices)}")
    return value
