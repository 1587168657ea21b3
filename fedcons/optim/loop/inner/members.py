"""Offering the wrapped optimizer's own attributes, methods and arguments through its wrapper."""

import contextlib
import functools
import inspect
from collections.abc import Iterator, Mapping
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


@contextlib.contextmanager
def with_step_arguments(local: optim.Optimizer, arguments: Mapping[str, object]) -> Iterator[None]:
    """Add keyword arguments to its steps. Any that it does not take raise `TypeError` at once."""
    inspect.signature(type(local).step).bind_partial(local, **arguments)
    with local.register_step_pre_hook(lambda _, args, kwargs: (args, {**kwargs, **arguments})):
        yield
