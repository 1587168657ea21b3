"""What an agent tells its neighbours beside its parameters, and how that is packed for the wire."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.loop.mixing.base import LoopStatus


@dataclass(frozen=True)
class NeighbourHeader:
    """The start of one agent's message."""

    #: All the news that has reached this agent so far.
    status: LoopStatus
    #: Whether the multipliers on this agent's edges must stay as they are.
    holds_multipliers: bool
    #: For each tensor, its stiffness, which is 0 until it has moved.
    stiffness: np.ndarray
    #: For each tensor, whether any agent nearby has had a gradient for it.
    used: np.ndarray
    #: The signs of a sample of the latest force, for `match_ddp`.
    signs: np.ndarray


class HeaderFormat:
    """Writes and reads the headers of one model, in the float64 words that messages are made of."""

    def __init__(self, tensors: int, signs: int) -> None:
        self._tensors = tensors
        fields = [
            ("residual", np.float64),
            ("stiffness", np.float64, (tensors,)),
            ("failed_agent", np.int64),
            ("has_failed", np.bool_),
            ("busy", np.bool_),
            ("has_reloaded", np.bool_),
            ("holds_multipliers", np.bool_),
            ("used", np.uint8, ((tensors + 7) // 8,)),  # a bit for each tensor
            ("signs", np.int8, (signs,)),
        ]
        self._dtype = np.dtype(fields, align=True)
        self.words = self._dtype.itemsize // 8

    def write(self, header: NeighbourHeader, words: np.ndarray) -> None:
        record, status = words.view(self._dtype)[0], header.status
        record["residual"] = status.residual
        record["stiffness"] = header.stiffness
        record["failed_agent"] = status.failed_agent or 0
        record["has_failed"] = status.failed_agent is not None
        record["busy"] = status.busy
        record["has_reloaded"] = status.has_reloaded
        record["holds_multipliers"] = header.holds_multipliers
        record["used"] = np.packbits(header.used)
        record["signs"] = header.signs

    def read(self, words: np.ndarray) -> NeighbourHeader:
        """The header's arrays may be views, which the next message overwrites."""
        record = words.view(self._dtype)[0]
        failed_agent = int(record["failed_agent"]) if record["has_failed"] else None
        status = LoopStatus(
            busy=bool(record["busy"]),
            failed_agent=failed_agent,
            residual=float(record["residual"]),
            has_reloaded=bool(record["has_reloaded"]),
        )
        return NeighbourHeader(
            status=status,
            holds_multipliers=bool(record["holds_multipliers"]),
            stiffness=record["stiffness"],
            used=np.unpackbits(record["used"], count=self._tensors).astype(bool),
            signs=record["signs"],
        )
