"""Keeping `torch.compile` out of the code that talks to other agents."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def never_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Act as `torch.compiler.disable`, without the 1.5 s that it takes to import the compiler.

    A compiled caller breaks its graph here. Whatever the function calls may still compile itself.
    """
    disabled = torch._disable_dynamo(function)  # noqa: SLF001 (it imports at its first call)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if "torch._dynamo" in sys.modules:
            return disabled(*args, **kwargs)
        return function(*args, **kwargs)

    return call
