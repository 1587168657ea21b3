"""The terms on which a process has joined a study: its links, its masks and the sites' consent."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import cycle, pairwise
from typing import TYPE_CHECKING, ClassVar

from fedcons.errors import InputError
from fedcons.network.audit import Audit
from fedcons.network.purposes import Purpose

if TYPE_CHECKING:
    from fedcons.network.graph import Topology
    from fedcons.network.links import Links
    from fedcons.network.masking.masks import Masks
    from fedcons.network.membership.wires import Dialler
    from fedcons.network.tls.identity import Key, Site

#: What may leave unmasked without consent, as docs/privacy.md lists it. None of it is a sum
#: over a site's rows, and sums for these purposes are masked all the same.
OPEN = frozenset(
    {Purpose.SETTINGS, Purpose.CONTROL, Purpose.REFUSAL, Purpose.COLUMNS, Purpose.INDICES}
    | {Purpose.LEVELS, Purpose.CLASSES, Purpose.FINDINGS, Purpose.TEST_FILE}
    | {Purpose.COMMON_MODEL, Purpose.MEMBERSHIP}
)
#: With fewer sites, each can subtract its own terms from a total.
FEWEST_MASKED = 3
TOO_FEW_TO_MASK = "each of two sites can subtract its own terms from a total"

#: A quoted name, or else a number that stands by itself, and is not 0, 1 or the value of a key.
_NAME_OR_FIGURE = re.compile(
    r"(?<!\w)('[^']*')|(?<![\w=./-])(?![01](?!,?\d))\d+(?:,\d+)*(?![\w/]|\.\w)"
)


class ConsentError(InputError):
    """Masks cannot cover what was asked for, and some site has not consented to it."""


def without_figures(refusal: str) -> str:
    """Take the numbers out of what a site tells the others, since any may count its rows."""
    return _NAME_OR_FIGURE.sub(lambda found: found[1] or "...", refusal)


def feasible(
    topology: "Topology", names: Sequence[str], listens: Sequence[bool], seed: int
) -> "Topology":
    """Return the topology, or for a ring that cannot be linked, the nearest graph that can.

    A link needs a site with an address at one end at least. `listens` says which sites have one.
    """
    from fedcons.network.graph import Graph

    edges = Graph(topology, len(names), seed).edges
    impossible = [(a, b) for a, b in edges if not (listens[a] or listens[b])]
    if not impossible:
        return topology
    listeners = [site for site, has_address in enumerate(listens) if has_address]
    diallers = [site for site, has_address in enumerate(listens) if not has_address]
    if topology != "ring" or not listeners:
        a, b = (names[end] for end in impossible[0])
        raise InputError(
            f"the link between {a} and {b} is impossible, since neither has an address; give one "
            "an address, or choose another topology"
        )
    # One site that only dials fits into the ring after each listener. The rest hang off it.
    ring = []
    for listener in listeners:
        ring.append(listener)
        if diallers:
            ring.append(diallers.pop(0))
    spurs = zip(cycle(listeners), diallers)
    return [*pairwise([*ring, ring[0]]), *spurs]


@dataclass
class Safeguards:
    """What a study asks of every message. None leaves without its `release`."""

    #: None with two sites, where the total gives the other's terms away.
    masks: "Masks | None"
    #: The sites that have not consented to what masks cannot cover.
    objectors: list[str]
    #: The largest of the sites' values of site.min_count.
    min_count: int
    audit: Audit
    #: Why masks have not covered everything. The safeguards of each view share this one list.
    exceptions: list[str]
    #: How a site consents, in the words of a refusal.
    consent: str = field(default="site.allow_unmasked=true", kw_only=True)

    @property
    def masked(self) -> bool:
        """Whether nothing that needs consent has happened."""
        return not self.exceptions

    def unmask(self, reason: str, remedy: str = "") -> None:
        """Require every site's consent. All call it together, before what masks cannot cover.

        `remedy` is a sentence that says how to do without.
        """
        if self.objectors:
            needs = f"{remedy}. Otherwise it needs" if remedy else "It needs"
            raise ConsentError(
                f"masks cannot cover this, since {reason}. {needs} {self.consent} at "
                f"every site, and {', '.join(self.objectors)} did not set that"
            )
        if reason not in self.exceptions:
            self.exceptions.append(reason)

    def release(
        self, peers: Sequence[int], why: Purpose, form: str, size: int, masked: bool
    ) -> None:
        """Refuse a message that needs a consent that is lacking, and else log it."""
        if not masked and why not in OPEN:
            self.unmask(f"neighbours would see a site's own {why.label}")
        self.audit.record(peers, why, form, size, masked)


@dataclass
class Study(Safeguards):
    """A study that has begun, as one site sees it."""

    #: The one that this process has joined.
    current: ClassVar["Study | None"] = None
    links: "Links"
    #: The study file's, which holds for every network on these links.
    timeout: float
    #: All the sites, by rank, and this one's key.
    sites: "list[Site]"
    key: "Key"
    #: What the sites have in common, as JSON values, by the names that an error uses.
    settings: dict[str, object]
    #: Gives up `links` for good, and returns the dialler of a run with `min_agents`.
    give_up_links: Callable[[], "Dialler"]
    #: Whether that has been done.
    uses_wires: bool = False
    #: The study file's graph.
    topology: "Topology" = "ring"
    #: Waits until so many sites have come. `join` does not wait long for the last few.
    wait_for_sites: Callable[[int], None] = lambda fewest: None
    #: How many had come by then, if some had not.
    expected: int | None = None

    def turn_to_wires(self) -> "Dialler":
        self.uses_wires = True
        return self.give_up_links()


def has_masks() -> bool:
    """Say whether this process has joined a study whose sums are masked."""
    return Study.current is not None and Study.current.masks is not None
