"""Gossip: the state that each process publishes to all others, and the views proposed in it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from fedcons.network.membership.totals import SumKey
from fedcons.network.packing.records import if_malformed, read_as
from fedcons.network.transport import ProtocolError

#: A process is *starting* until it has begun the run or asked to join it, and *stalled* while its
#: training loop stands still. It is *fetching* while it copies the model, outside the views.
Stage = Literal["starting", "present", "stalled", "fetching", "left"]


@dataclass(frozen=True)
class Edge:
    """A link of a view. Its ends are positions among the members, the lower first."""

    low: int
    high: int
    link: str


@dataclass(frozen=True)
class View:
    """The members that exchange with each other, until any of them or of their links is lost."""

    #: Each view that a process enters has a higher number than the last.
    number: int
    #: Of the members, in the order of their ranks. The first is the leader, which proposed it.
    ranks: list[int]
    processes: list[str]
    edges: list[Edge]

    @property
    def name(self) -> str:
        """No two views share it."""
        return f"{self.number}/{self.processes[0]}"


@dataclass(frozen=True)
class Silence:
    """What had passed at one end of a link, when the next frame from the other became overdue."""

    link: str
    #: Numbers of frames.
    received: int
    sent: int
    #: The bytes of the longest.
    longest_received: int
    longest_sent: int


@dataclass(frozen=True)
class PeerState:
    """What one process publishes. Neighbours pass it on, and a higher serial replaces it."""

    #: A random name, which is new at every start.
    process: str
    rank: int
    address: str
    serial: int = 0
    #: The process at the other end of each of its links, by the link's name.
    links: Mapping[str, str] = field(default_factory=dict)
    #: The links that have been silent for half of the timeout.
    quiet_links: list[str] = field(default_factory=list)
    #: Its links' latest silences, from which the other end can tell whether the link was at fault.
    silences: list[Silence] = field(default_factory=list)
    #: The processes to which its link keeps dropping out.
    flapping: list[str] = field(default_factory=list)

    stage: Stage = "starting"
    #: Whether it has had the run's model, or has loaded a trained one.
    has_model: bool = False
    #: Whether its training loop has been waiting for the others for a while.
    is_waiting: bool = False
    #: The `SumKey` of any sum that it has been waiting for.
    wanted_sum: list[int] = field(default_factory=list)
    #: The tag of the exchange in whose place it has begun that sum, if it has.
    sum_turn: str = ""
    #: The number of the last view that it entered, and whether it is still in that.
    view_number: int = 0
    is_in_view: bool = False
    proposal: View | None = None
    #: The tag of the last exchange that it had finished, when it last left or entered a view.
    last_exchange: str = ""
    #: The tag of the last model that all members are known to have finished with.
    finished_with: str = ""
    #: Why it has left, if it has.
    leave_reason: str = ""
    #: Why the run cannot begin, if it knows of a reason.
    start_error: str = ""

    @cached_property
    def as_json(self) -> str:
        """The encoded state, which is made once however many links it is sent on."""
        return json.dumps(vars(self), default=vars, separators=(",", ":"))


def encode(states: Iterable[PeerState]) -> bytes:
    return f"[{','.join(state.as_json for state in states)}]".encode()


def decode(data: bytes, size: int, known: Mapping[str, PeerState]) -> list[PeerState]:
    """Read a peer's states, whose form is not taken on trust."""
    with if_malformed(ProtocolError("it sent a state of an unknown form")):
        return [_read_state(fields, size, known) for fields in json.loads(data)]


def _read_state(fields: Any, size: int, known: Mapping[str, PeerState]) -> PeerState:
    state = known.get(fields["process"])
    if state and state.serial == fields["serial"]:  # most have already come on another link
        return state
    state = read_as(PeerState, fields)
    _require_below(size, [state.rank])
    if state.wanted_sum:
        SumKey(*state.wanted_sum)  # which raises unless it has the length of a key
    for silence in state.silences:
        counts = silence.received, silence.sent, silence.longest_received, silence.longest_sent
        _require_below(2**63, counts)
    if view := state.proposal:
        _require_below(size, [rank for rank, _ in zip(view.ranks, view.processes, strict=True)])
        _require_below(len(view.ranks), [end for e in view.edges for end in (e.low, e.high)])
    return state


def _require_below(limit: int, numbers: Iterable[int]) -> None:
    if not all(0 <= number < limit for number in numbers):
        raise ValueError("a number is out of range")
