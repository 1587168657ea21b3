"""The arguments of `fedcons.compare`, and the checks that they pass before any agent starts."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import torch

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.racing.links import SlowLinks
from fedcons.saved.run_folder import time_stamp

#: "ddp", or what wraps a torch optimizer when it is called as `method(optimizer, model=model)`.
Method: TypeAlias = str | Callable[..., torch.optim.Optimizer]
DDP = "ddp"


@dataclass(frozen=True)
class Plan:
    """A comparison, as every agent is given it."""

    train: Callable[[Any], object]
    methods: dict[str, Method]
    out: Path
    #: Whether `out` is the default, and may take a suffix if another comparison has it.
    out_is_renamable: bool
    #: None if no estimate is wanted.
    links: SlowLinks | None
    seed: int


def checked_plan(
    train: Callable[[Any], object],
    methods: Mapping[str, Method],
    out: str | os.PathLike[str] | None,
    mbits: float | None,
    delay_ms: float | None,
    seed: int,
) -> Plan:
    """Make the plan, or raise an `InputError` that names the argument at fault."""
    if not _can_call(train, "run") or inspect.isgeneratorfunction(train):
        raise InputError(f"train must be a function of one argument, the run, not {train!r}")
    if not isinstance(methods, Mapping) or not methods:
        raise InputError(
            f'methods must map labels to methods, as {{"ddp": "ddp", "ppcm": PPCM}} does, not '
            f"be {methods!r}"
        )
    for label, method in methods.items():
        _check_method(label, method)
    if out is not None and not (isinstance(out, str | os.PathLike) and os.fspath(out)):
        raise InputError(f"out must be the path of a folder, not {out!r}")
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}")

    mbits = arguments.optional_number("mbits", mbits, positive=True)
    delay_ms = arguments.optional_number("delay_ms", delay_ms)
    links = None if mbits is None and delay_ms is None else SlowLinks(mbits, delay_ms)
    folder = Path("logs", f"compare-{time_stamp()}") if out is None else Path(out).expanduser()
    return Plan(train, dict(methods), folder, out is None, links, int(seed))


def _check_method(label: object, method: object) -> None:
    if not isinstance(label, str) or not label:
        raise InputError(f"each label of methods must be some text, not {label!r}")
    is_ddp = isinstance(method, str) and method == DDP
    if not is_ddp and not _can_call(method, "optimizer", model=None):
        raise InputError(
            f'methods[{label!r}] must be "ddp", a class such as fedcons.optim.PPCM, or something '
            f"else that can be called as method(optimizer, model=model), not {method!r}"
        )


def _can_call(function: Any, *values: object, **named: object) -> bool:
    try:
        inspect.signature(function).bind(*values, **named)
    except TypeError:
        return False
    except ValueError:  # it has no signature, or is a partial whose own arguments do not fit
        return callable(function)
    return True
