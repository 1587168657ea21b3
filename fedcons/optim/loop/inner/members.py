"""Offering the wrapped optimizer's own attributes and methods through its wrapper."""

import functools
import inspect
from typing import Any

from torch import optim
from torch.optim.optimizer import register_optimizer_step_pre_hook

from fedcons.errors import InputError
from fedcons.optim.loop.local import nested


def member_of(local: optim.Optimizer, name: str) -> Any:
    """Return the attribute. A method is kept from stepping, since no exchange would follow."""
    member = getattr(local, name)
    if not inspect.ismethod(member):
        return member

    def refuse_step(stepping: optim.Optimizer, *_: object) -> None:
        if stepping in nested(local):
            kind = type(local).__name__
            raise InputError(
                f"{kind}.{name}() takes a step of its own, so each agent would train alone. Call "
                f"step(closure) instead, or have {kind} wrap the fedcons optimizer"
            )

    @functools.wraps(member)
    def call(*args: object, **kwargs: object) -> Any:
        with register_optimizer_step_pre_hook(refuse_step):
            return member(*args, **kwargs)

    return call
