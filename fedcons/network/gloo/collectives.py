"""Seeing that the user's own code waits in one of torch's collectives."""

import sys
import threading
import traceback

import torch.distributed as dist
from torch.distributed import distributed_c10d

#: The starts of the names of the functions that every member of a group must call.
_COLLECTIVES = ("all_", "barrier", "broadcast", "gather", "monitored_barrier", "reduce", "scatter")


def collective_in_main_thread() -> str | None:
    """Name the collective over all the agents that the main thread is in, if it is in one."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)  # noqa: SLF001
    if frame is None:
        return None
    found = None
    for caller, _ in traceback.walk_stack(frame):  # outwards, so the user's own call comes last
        code = caller.f_code
        if code.co_filename == distributed_c10d.__file__ and code.co_name.startswith(_COLLECTIVES):
            is_over_all = caller.f_locals.get("group") in (None, dist.group.WORLD)
            found = f"torch.distributed.{code.co_name}()" if is_over_all else None
    return found
