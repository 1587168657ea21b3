"""Many simulated processes that only agree on views, so that the cost of that can be counted."""

from dataclasses import dataclass

from fedcons.network.membership.linking.link import FrameKind
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.terms import Terms
from tests.network.membership.world import Process, World

_LOOK = 0.05
#: Two ways to lose a third of the agents.
VICTIMS = {
    "every third rank": lambda size: range(0, size, 3),
    "adjacent ranks": lambda size: range(-(-size // 3)),
}


@dataclass(frozen=True)
class Cost:
    """The time until all were in one view, and the most that any one agent needed for it."""

    seconds: float
    #: That were open at once.
    links: int
    dials: int
    #: The frames that it sent, but for heartbeats.
    messages: int


class Crowd:
    def __init__(self, size, topology="ring", min_agents=2, timeout=20, seed=0):
        self.world = World(seed, size)
        self._terms = Terms(topology, min_agents, timeout, settings={})
        #: The process and the membership of each rank that is alive.
        self.processes, self.memberships = {}, {}
        self._most_links = 0

    def start(self, ranks, within=0.3):
        for rank in ranks:
            process = self.processes[rank] = Process(self.world, rank)
            self.world.processes.append(process)
            process.later(self.world.random.uniform(0, within), lambda p=process: self._join(p))

    def _join(self, process):
        membership = Membership(process, self._terms, process.name)
        self.memberships[process.rank], opened = membership, None
        membership.begin_waiting(joins=True)

        def open_each_view():
            nonlocal opened
            if membership.links not in (None, opened):
                opened = membership.links
                membership.note_opening(opened.view)
                membership.stop_waiting()
            membership.waits.note_step()
            self._most_links = max(self._most_links, len(self.peers(process.rank)))
            return True

        process.repeat(_LOOK, open_each_view)

    def kill(self, ranks):
        for rank in ranks:
            self.processes.pop(rank).kill()
            del self.memberships[rank]

    def peers(self, rank):
        """The rank at the far end of each wire that is open at both."""
        wires = self.processes[rank].wires
        return sorted(wire.far.process.rank for wire in wires if wire.is_open and wire.far.is_open)

    def view(self, ranks=None):
        """The view of just these ranks, or of all that are alive, if each of them is in it."""
        ranks = sorted(ranks or self.processes)
        held = [getattr(self.memberships.get(rank), "links", None) for rank in ranks]
        if all(held) and len({links.view.name for links in held}) == 1:
            return held[0].view if held[0].view.ranks == ranks else None
        return None

    def wait(self, seconds):
        until = self.world.now + seconds
        self.world.advance(lambda: self.world.now >= until)

    def await_view(self, ranks=None, limit=60):
        began = self.world.now
        while self.view(ranks) is None:
            assert self.world.now - began < limit, "the agents did not come to one view"
            assert not [m.failure for m in self.memberships.values() if m.failure]
            self.wait(_LOOK)
        return self.world.now - began

    def settle(self):
        """Wait for a view of all, and then until its spare links have closed."""
        self._most_links = 0
        for process in self.processes.values():
            process.sent.clear()
            process.dials = 0
        seconds = self.await_view()
        self.wait(3)
        processes = self.processes.values()
        messages = max(
            process.sent.total() - process.sent[FrameKind.HEARTBEAT] for process in processes
        )
        return Cost(seconds, self._most_links, max(p.dials for p in processes), messages)
