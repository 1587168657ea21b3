"""Calls between two neighbours outside the views, over which one fetches the other's model."""

import itertools
import threading
from collections.abc import Callable

import numpy as np

from fedcons.network.membership.gossip import Edge, View
from fedcons.network.membership.mesh import Mesh
from fedcons.network.membership.view_links import Inbox, ViewLinks, view_number_of

#: A call's number is its caller's rank, and a count in these units. So no two ranks share one.
_RANKS = 2**16
#: The positions of the two in their call.
CALLER, CALLED = 0, 1


class SideLinks:
    """Keeps this process's calls. Each is a view of two, with a number below 0, on one link.

    A call lasts through the run's own views, until either end hangs up or the link closes. The
    caller speaks first. Every method needs the membership's lock to be held.
    """

    def __init__(self, mesh: Mesh, changed: threading.Condition) -> None:
        #: It is given each call that a neighbour makes, and must not block.
        self.answer: Callable[[ViewLinks], None] | None = None
        self._mesh = mesh
        self._changed = changed
        self._calls: dict[tuple[int, str], ViewLinks] = {}
        #: The last number that each neighbour's process has called with.
        self._answered: dict[str, int] = {}
        self._numbers = itertools.count(-1 - mesh.own.rank, -_RANKS)

    def call(self, link: str) -> ViewLinks | None:
        """Call the neighbour at the end of a link. Returns None if that has closed."""
        peer = self._mesh.own.links.get(link, "")
        if peer not in self._mesh.states:
            return None
        return self._open(next(self._numbers), link, [self._mesh.own.process, peer])

    def hang_up(self, links: ViewLinks) -> None:
        """End a call. The other end reads what has been sent, and then a frame that ends it."""
        if not links.has_ended:
            links.send("the end of a call", CALLER + CALLED - links.rank, np.zeros(1))
        links.has_ended = True
        self._calls = {key: call for key, call in self._calls.items() if call is not links}
        self._changed.notify_all()

    def take(self, link: str, data: memoryview) -> bool:
        """Take a frame that has come, unless it belongs to a view of the run."""
        number, peer = view_number_of(data), self._mesh.own.links.get(link, "")
        if number >= 0:
            return False
        is_own = (number + 1 + self._mesh.own.rank) % _RANKS == 0
        is_new = not is_own and number < self._answered.get(peer, 0)
        if self.answer and is_new and peer in self._mesh.states:
            self._answered[peer] = number
            self.answer(self._open(number, link, [peer, self._mesh.own.process]))
        if call := self._calls.get((number, link)):
            call.inbox.put(link, data)
        return True

    def note_view(self, view: View) -> None:
        """End this process's own call if it has entered a view that lacks the other end."""
        called = [c.view.processes[CALLED] for c in self._calls.values() if c.rank == CALLER]
        if not set(called) <= set(view.processes):
            self.end_call()

    def end_call(self) -> None:
        """End the call that this process has made, if any."""
        for call in list(self._calls.values()):
            if call.rank == CALLER:
                self.hang_up(call)

    def end_all(self) -> None:
        self.answer = None
        for call in list(self._calls.values()):
            self.hang_up(call)

    def _open(self, number: int, link: str, processes: list[str]) -> ViewLinks:
        ranks = [self._mesh.states[process].rank for process in processes]
        view = View(number, ranks, processes, [Edge(CALLER, CALLED, link)])
        self._calls[number, link] = ViewLinks(view, self._mesh, Inbox(), self._changed)
        return self._calls[number, link]
