"""What neighbours tell each other twice a second."""

import json
import zlib
from collections import deque
from dataclasses import asdict, dataclass, replace

from fedcons.network.liveness.calls import current_call
from fedcons.network.packing.records import if_malformed, read_as
from fedcons.network.transport import HEARTBEAT_BYTES, Failure, ProtocolError

#: An agent can run so many operations ahead of a neighbour, and still be compared with it.
_REMEMBERED = 64
_LONGEST_MESSAGE = 600


@dataclass(frozen=True)
class Operation:
    """One send, receive or exchange on a link."""

    #: It counts from 1 on each link.
    number: int = 0
    #: A hash of this operation and all those before it. The link's two ends must get the same.
    history: int = 0
    what: str = ""
    #: The user's call that made it, if that is known. The two ends' calls may differ.
    call: str = ""


class OperationLog:
    """The latest operations that this agent has begun on one link.

    Both ends must make the same ones in the same order. Ends that do not would wait for each other
    for ever, so each holds the other's heartbeats against its own log.
    """

    def __init__(self) -> None:
        self._operations = deque([Operation()], maxlen=_REMEMBERED)

    @property
    def latest(self) -> Operation:
        return self._operations[-1]

    def begin(self, what: str, lower_sends: bool, higher_sends: bool) -> int:
        """Log an operation, in which each end, by rank, sends or does not. Returns its number."""
        latest = self.latest
        history = zlib.crc32(f"{what} {lower_sends} {higher_sends}".encode(), latest.history)
        self._operations.append(Operation(latest.number + 1, history, what, current_call()))
        return latest.number + 1

    def find(self, number: int) -> Operation | None:
        """Return the operation with this number, unless it is still to come or is long past."""
        operations = self._operations.copy()  # the main thread may add to it meanwhile
        return next((operation for operation in operations if operation.number == number), None)


@dataclass(frozen=True)
class Heartbeat:
    """All that an agent has to say to one neighbour. Each repeats it all, so any may be lost."""

    #: The latest that it has begun on their link.
    operation: Operation = Operation()
    #: Whether it is waiting for a message, from anyone.
    is_waiting: bool = False
    #: After a long wait for this neighbour, the number of torch's collectives that it has begun.
    collectives: int | None = None
    #: The two ways to end: it has finished its work, or the run has failed.
    says_goodbye: bool = False
    failure: Failure | None = None
    #: Whether it has heard that the neighbour has ended.
    acknowledges_end: bool = False

    @property
    def has_ended(self) -> bool:
        return self.says_goodbye or self.failure is not None

    def encode(self) -> bytes:
        """Write it as JSON. A failure's message is cut short if need be."""
        heartbeat, length = self, _LONGEST_MESSAGE
        while True:
            if self.failure is not None:
                shorter = replace(self.failure, message=self.failure.message[:length])
                heartbeat = replace(self, failure=shorter)
            text = json.dumps(asdict(heartbeat), ensure_ascii=False)
            data = text.encode(errors="replace")
            if len(data) <= HEARTBEAT_BYTES or not length:
                return data[:HEARTBEAT_BYTES]
            length = length * 7 // 8

    @classmethod
    def decode(cls, data: bytes) -> "Heartbeat":
        """Read a peer's heartbeat, whose form is not taken on trust."""
        with if_malformed(ProtocolError("it sent a heartbeat of an unknown form")):
            return read_as(cls, json.loads(data[:HEARTBEAT_BYTES]))
