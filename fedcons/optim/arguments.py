"""Checks of constructor arguments, which name the bad value."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch

from fedcons.errors import InputError, nearest


def number(name: str, value: object, positive: bool = False, below: float = math.inf) -> float:
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    found = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not 0 <= found < below or (positive and found == 0):
        limit = f" and below {below:g}" if below < math.inf else ""
        least = "above 0" if positive else "of at least 0"
        raise InputError(f"{name} must be a number {least}{limit}, not {value!r}")
    return found


def count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; {nearest(value, choices)}")
    return value
