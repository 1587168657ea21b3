"""What each process tells all the others about itself, and the views that leaders propose."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from fedcons.network.transport import MALFORMED, ProtocolError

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
class Card:
    """All that one process has to say. Neighbours pass it on, and a higher serial replaces it."""

    #: A random name, which is new at every start.
    process: str
    rank: int
    address: str
    serial: int = 0
    #: The process at the other end of each of its links, by the link's name.
    links: Mapping[str, str] = field(default_factory=dict)
    #: The links that have been silent for half of the timeout.
    quiet_links: list[str] = field(default_factory=list)

    stage: Stage = "starting"
    #: Whether it has had the run's model, or has loaded a trained one.
    has_model: bool = False
    #: Whether its training loop has been waiting for the others for a while.
    is_waiting: bool = False
    #: The number of the last view that it entered, and whether it is still in that.
    view_number: int = 0
    is_in_view: bool = False
    proposal: View | None = None
    #: The tag of the last model that all members are known to have finished with.
    finished_with: str = ""
    #: Why it has left, if it has.
    farewell: str = ""
    #: Why the run cannot begin, if it knows of a reason.
    objection: str = ""


def encode(cards: Iterable[Card]) -> bytes:
    return json.dumps([asdict(card) for card in cards], separators=(",", ":")).encode()


def decode(data: bytes, size: int) -> list[Card]:
    """Read a peer's cards, whose form is not taken on trust."""
    try:
        return [_card(fields, size) for fields in json.loads(data)]
    except MALFORMED:
        raise ProtocolError("it sent a card of an unknown form") from None


def read_names(names: Any) -> dict[str, str]:
    return {str(key): str(name) for key, name in names.items()}


def _card(fields: Any, size: int) -> Card:
    return Card(
        process=str(fields["process"]),
        rank=range(size).index(fields["rank"]),
        address=str(fields["address"]),
        serial=int(fields["serial"]),
        links=read_names(fields["links"]),
        quiet_links=[str(link) for link in fields["quiet_links"]],
        stage=fields["stage"],
        has_model=bool(fields["has_model"]),
        is_waiting=bool(fields["is_waiting"]),
        view_number=int(fields["view_number"]),
        is_in_view=bool(fields["is_in_view"]),
        proposal=None if fields["proposal"] is None else _view(fields["proposal"], size),
        finished_with=str(fields["finished_with"]),
        farewell=str(fields["farewell"]),
        objection=str(fields["objection"]),
    )


def _view(fields: Any, size: int) -> View:
    members = list(zip(fields["ranks"], fields["processes"], strict=True))
    position = range(len(members)).index
    return View(
        number=int(fields["number"]),
        ranks=[range(size).index(rank) for rank, _ in members],
        processes=[str(process) for _, process in members],
        edges=[
            Edge(position(edge["low"]), position(edge["high"]), str(edge["link"]))
            for edge in fields["edges"]
        ],
    )
