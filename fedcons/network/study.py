"""The terms on which a process has joined a study: its links, its masks and the sites' consent."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, ClassVar

from fedcons.errors import InputError
from fedcons.network.audit import Audit
from fedcons.network.purposes import Purpose

if TYPE_CHECKING:
    from fedcons.network.graph import Topology
    from fedcons.network.links import Links
    from fedcons.network.masks import Masks

#: What may leave unmasked without consent, as docs/privacy.md lists it. None of it is a figure
#: of a site's rows, and their sums are masked all the same.
OPEN = frozenset(
    {Purpose.SETTINGS, Purpose.CONTROL, Purpose.REFUSAL, Purpose.COLUMNS, Purpose.INDICES}
    | {Purpose.LEVELS, Purpose.CLASSES, Purpose.FINDINGS, Purpose.TEST_FILE}
)


def feasible(
    topology: "Topology", names: Sequence[str], listens: Sequence[bool], seed: int
) -> "Topology":
    """The topology, or for a ring that cannot be linked the nearest graph that can."""
    from fedcons.network.graph import Graph

    edges = Graph(topology, len(names), seed).edges
    if not (broken := [(a, b) for a, b in edges if not (listens[a] or listens[b])]):
        return topology
    hosts = [at for at, can in enumerate(listens) if can]
    if topology != "ring" or not hosts:
        a, b = (names[end] for end in broken[0])
        raise InputError(
            f"the link between {a} and {b} is impossible, since neither has an address; give one "
            "an address, or choose another topology"
        )
    guests = [at for at, can in enumerate(listens) if not can]
    ring = [at for k, host in enumerate(hosts) for at in (host, *guests[k : k + 1])]
    spare = [(hosts[k % len(hosts)], guest) for k, guest in enumerate(guests)][len(hosts) :]
    return [*pairwise([*ring, ring[0]]), *spare]


@dataclass
class Study:
    #: The one that this process has joined.
    current: ClassVar["Study | None"] = None
    links: "Links"
    #: The study file's, which holds for every network on these links.
    timeout: float
    names: list[str]
    listens: list[bool]
    #: None with two sites, where the total gives the other's terms away.
    masks: "Masks | None"
    #: The sites that have not set site.allow_unmasked.
    objectors: list[str]
    audit: Audit
    #: Whether nothing that needs consent has happened.
    masked: bool = True

    def unmask(self, reason: str) -> None:
        """All sites call it together, before what masks cannot cover."""
        if self.objectors:
            raise InputError(
                f"masks cannot cover this, since {reason}. It needs site.allow_unmasked=true at "
                f"every site, and {', '.join(self.objectors)} did not set that"
            )
        self.masked = False

    def release(
        self, peers: Sequence[int], why: Purpose, form: str, size: int, masked: bool
    ) -> None:
        """Every message passes here before it is sent."""
        if not masked and why not in OPEN:
            self.unmask(f"neighbours would see a site's own {why.label}")
        self.audit.record(peers, why, form, size, masked)
