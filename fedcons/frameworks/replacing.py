"""Standing in for a part of a framework that has no hook, for as long as a run lasts."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def replacing(owner: object, name: str, stand_in: object) -> Iterator[None]:
    """Replace an attribute of an object, class or module. It must exist, so a rename is noticed."""
    original, was_own = getattr(owner, name), name in vars(owner)
    setattr(owner, name, stand_in)
    try:
        yield
    finally:
        if was_own:
            setattr(owner, name, original)
        else:
            delattr(owner, name)
