"""What an agent tells its neighbours beside its parameters, and how that is packed for the wire."""

import numpy as np

from fedcons.optim.loop.mixing.base import LoopStatus


def header_type(tensors: int, signs: int) -> np.dtype[np.void]:
    """Lay out the start of a message, in whole float64 words. It is read and written in place."""
    fields = [
        ("residual", np.float64),
        ("stiffness", np.float64, (tensors,)),  # which is 0 until the tensor has moved
        ("uses", np.float64, (tensors,)),  # the most steps that are known to count: see `Uses`
        ("failed_agent", np.int64),
        ("has_failed", np.bool_),
        ("busy", np.bool_),
        ("has_reloaded", np.bool_),
        ("holds_multipliers", np.bool_),  # those on this agent's edges
        ("clips", np.bool_),  # whether any agent's loop is known to
        ("signs", np.int8, (signs,)),  # of a sample of the latest force, for `match_ddp`
    ]
    return np.dtype(fields, align=True)


def write_status(status: LoopStatus, header: np.void) -> None:
    """Put in all the news that has reached this agent so far."""
    header["busy"] = status.busy
    header["residual"] = status.residual
    header["has_reloaded"] = status.has_reloaded
    header["has_failed"] = status.failed_agent is not None
    header["failed_agent"] = status.failed_agent or 0


def read_status(header: np.void) -> LoopStatus:
    return LoopStatus(
        busy=bool(header["busy"]),
        failed_agent=int(header["failed_agent"]) if header["has_failed"] else None,
        residual=float(header["residual"]),
        has_reloaded=bool(header["has_reloaded"]),
    )
