"""One process's part in agreeing on views, and its verdict when the run cannot go on."""

import json
import math
import secrets
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fedcons.errors import AgentLostError, InputError
from fedcons.network.graph import Topology
from fedcons.network.membership.cards import View
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.leader import Leader
from fedcons.network.membership.mesh import Mesh
from fedcons.network.membership.news import News
from fedcons.network.membership.picture import Layout
from fedcons.network.membership.view_links import Inbox, ViewLinks
from fedcons.network.membership.wires import Dialler

#: Seconds between two looks at the clock.
_TICK = 0.05
#: Agents start at different speeds, so they wait for each other at least this long.
SHORTEST_START = 15.0
#: Seconds after which a process that is starting looks beyond its own neighbours.
_SEARCH_AFTER = 2.0
#: Seconds for which a process stays, to tell the others why the run cannot begin.
_OBJECTION_STAYS = 3.0
#: Seconds for which a link that no view uses stays open.
_SPARE_STAYS = 2.0
#: Seconds for which a training loop waits before it tells the others so.
_SHORT_WAIT = 0.2
#: A wait through so many views, none of which lasted, is given up after `timeout`.
_MOST_VIEWS = 30


@dataclass(frozen=True)
class Terms:
    """What a process asks of the run that it takes part in."""

    topology: Topology
    min_agents: int
    timeout: float
    #: All that the agents must have in common, as JSON values, by the names that an error uses.
    settings: Mapping[str, object]
    #: How many such runs this process has been in before.
    run_number: int = 0


class Membership:
    """Hands out one view after another, for as long as `min_agents` can reach each other.

    The lowest member proposes a view on its card, and the others enter it. Anyone may leave a view
    at any time, and the leader then proposes the next. So there is no vote: two groups that cannot
    reach each other each have views of their own, if both are large enough.

    Every method needs `lock` to be held, but for `close`.
    """

    def __init__(self, dialler: Dialler, terms: Terms, process: str | None = None) -> None:
        """`process` is this one's name, which is random by default."""
        self.rank, self.size = dialler.rank, dialler.size
        self.clock = clock = dialler.clock
        self.lock = threading.RLock()
        #: Notified at every change, and whenever a frame comes.
        self.changed = clock.condition(self.lock)
        #: Why this process cannot go on.
        self.failure: Exception | None = None
        #: The view that it is in, if any.
        self.links: ViewLinks | None = None
        self.news = News(dialler.rank, terms.timeout)

        self._dialler = dialler
        self._terms = terms
        self._inbox = Inbox()
        self._leader = Leader(dialler.size)
        self._last_view: View | None = None
        self._is_reconsidering = self._is_closed = False
        self._started_at = self._ticked_at = self._entered_at = clock.now()
        #: Since when this agent's loop has waited for the others, and they for it.
        self._waiting_since: float | None = None
        self._needed_since: float | None = None
        self._views_in_this_wait = 0
        #: Since when it has waited with too few others.
        self._short_since: float | None = None
        self._awaited_finish: str | None = None
        #: The members that were there when this process last announced a finish.
        self._finishing: list[str] = []
        self._objected_at = math.inf

        layout = Layout(terms.topology, dialler.size)
        settings = {
            "the number of agents": dialler.size,
            "topology": layout.name or layout.edges,
            **terms.settings,
        }
        hello = Hello(
            process=process or secrets.token_hex(6),
            rank=dialler.rank,
            wire_number=0,
            run_number=terms.run_number,
            founders={},
            settings={key: json.dumps(value) for key, value in settings.items()},
        )
        self._mesh = Mesh(dialler, layout, hello, terms.timeout, self.lock, self)
        dialler.start(self._mesh)
        clock.repeat(_TICK, self._tick)

    # What the agent says and asks

    @property
    def is_late(self) -> bool:
        """Whether the run began without this process, which has not yet asked to join it."""
        return self._mesh.picture.is_late(self._mesh.own)

    @property
    def is_stalled(self) -> bool:
        """Whether it has been dropped, since its loop kept the others waiting."""
        return self._mesh.own.stage == "stalled"

    def begin_waiting(self, joins: bool) -> None:
        """The loop has come to wait for the others. With `joins`, even a late process is let in."""
        self._waiting_since, self._needed_since = self.clock.now(), None
        self._views_in_this_wait = 0
        if joins and self._mesh.own.stage != "present":
            self._mesh.publish(stage="present")
        self.changed.notify_all()

    def stop_waiting(self) -> None:
        self._waiting_since = self._short_since = self._awaited_finish = None
        if self._mesh.own.is_waiting:
            self._mesh.publish(is_waiting=False)

    def note_step(self) -> None:
        """The loop has taken a step. However slow it is, it does not hang."""
        self._needed_since = None

    def note_exchange(self) -> None:
        """An exchange has been made. If the loop was not waiting for it, it has been missed."""
        self._views_in_this_wait = 0
        self._note_need()

    def _note_need(self) -> None:
        if self._needed_since is None and self._waiting_since is None:
            self._needed_since = self.clock.now()

    def leave(self, links: ViewLinks) -> None:
        """Leave a view, if this process is still in it."""
        links.has_ended = True
        if links is self.links:
            self.links = None
            self._mesh.publish(is_in_view=False)

    def await_finish(self, tag: str) -> None:
        """End any view once that tag has been announced, since its members may then be gone."""
        self._awaited_finish = tag

    def announce_finish(self, tag: str) -> None:
        """Tell all that every member has had the model with this tag."""
        self._awaited_finish = None
        self._finishing = self._last_view.processes if self._last_view else []
        self._mesh.publish(finished_with=tag)

    def has_finished_with(self, tag: str) -> bool:
        return any(card.finished_with == tag for card in self._mesh.cards.values())

    def wait_until(self, is_ready: Callable[[], object], deadline: float | None = None) -> None:
        """Wait, until the deadline at most. It raises once this process cannot go on."""
        while not is_ready():
            if self.failure is not None:
                raise self.failure
            seconds = None if deadline is None else deadline - self.clock.now()
            if seconds is not None and seconds <= 0:
                return
            self.changed.wait(seconds)

    def close(self, farewell: str) -> None:
        """Leave the run, and stay until the neighbours have all that was sent to them."""
        with self.lock:
            if self._mesh.own.stage == "left":
                return
            self._stay_while(self._has_news_to_spread)
            self._fail(InputError(f"this optimizer has left its run, since {farewell}"))
            self._mesh.publish(stage="left", farewell=farewell)
            self._stay_while(lambda: self._mesh.has_wires)
            self._mesh.close_all()
            self._is_closed = True
        self._dialler.close()

    def _stay_while(self, is_needed: Callable[[], bool]) -> None:
        deadline = self.clock.now() + self._terms.timeout
        while is_needed() and self.clock.now() < deadline:
            self.changed.wait(_TICK)

    def _has_news_to_spread(self) -> bool:
        """A member whose link was cut just before the finish must hear of that by another way."""
        picture = self._mesh.picture
        return self.failure is None and any(
            card.finished_with != picture.own.finished_with and card.stage != "left"
            for process, card in picture.reachable.items()
            if process in self._finishing
        )

    # What the mesh reports

    def take_data(self, link: str, data: memoryview) -> None:
        self._inbox.put(link, data)
        self.changed.notify_all()

    def refused(self, theirs: Hello, difference: str) -> None:
        if self._mesh.picture.founders:
            self.news.refusal(theirs, difference)
        elif theirs.founders:
            self._fail(InputError(f"agent {self.rank} was refused by the run, since {difference}"))
        else:
            self._mesh.publish(objection=difference)

    def picture_changed(self) -> None:
        self.news.observe(self._mesh.picture)
        self._reconsider()
        self.changed.notify_all()

    # Views

    def _reconsider(self) -> None:
        """Act on the picture until that changes it no further."""
        if self._is_reconsidering:
            return
        self._is_reconsidering = True
        try:
            picture = None
            while self.failure is None and picture is not self._mesh.picture:
                picture = self._mesh.picture
                self._act()
        finally:
            self._is_reconsidering = False

    def _act(self) -> None:
        picture = self._mesh.picture
        objections = [card.objection for card in picture.reachable.values() if card.objection]
        if objections and not picture.founders:
            self._objected_at = min(self._objected_at, self.clock.now())
            if self.clock.now() - self._objected_at > _OBJECTION_STAYS:
                self._fail(InputError(min(objections)))
            return
        if self.links and self._awaited_finish and self.has_finished_with(self._awaited_finish):
            self._awaited_finish = None
            self.leave(self.links)
            return
        can_go_on = self._can_go_on()
        view = self._leader.proposal(picture, self._last_view, can_go_on, self.clock.now())
        if view is not None:
            self._enter(view, proposal=view)
        elif picture.members:
            view = picture.members[0].proposal
            if (
                view
                and view.number > picture.own.view_number
                and picture.own.process in view.processes
            ):
                self._enter(view, proposal=None)

    def _can_go_on(self) -> bool:
        picture = self._mesh.picture
        count = len(picture.members)
        if picture.founders:  # and one of the members must have the model
            return count >= self._terms.min_agents and any(m.founders for m in picture.members)
        # One that is alone might be back after the end, and must not train the run again.
        has_waited = self.clock.now() - self._started_at > self._start_patience()
        return count == self.size or (has_waited and count >= max(self._terms.min_agents, 2))

    def _start_patience(self) -> float:
        return max(self._terms.timeout, SHORTEST_START)

    def _enter(self, view: View, proposal: View | None) -> None:
        if self.links is not None:
            self.links.has_ended = True
        self._inbox.forget_before(view.number)
        self.links = ViewLinks(view, self._mesh, self._inbox, self.changed)
        self._last_view, self._entered_at = view, self.clock.now()
        self._views_in_this_wait += 1
        self._mesh.publish(
            stage="present",
            founders=view.founders,
            view_number=view.number,
            is_in_view=True,
            proposal=proposal,
        )

    def _fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        if self.links is not None:
            self.links.has_ended = True
            self.links = None
        self.changed.notify_all()

    # Time

    def _tick(self) -> bool:
        with self.lock:
            try:
                if not self._is_closed:
                    self._watch(self.clock.now())
            except Exception as error:  # without this thread, no wait would ever end
                self._fail(error)
            return not self._is_closed

    def _watch(self, now: float) -> None:
        # A process that was frozen has heard nothing, and that is nobody else's fault.
        stood_still = now - self._ticked_at > _TICK + self._terms.timeout / 2
        self._ticked_at = now
        if stood_still:
            self._needed_since = self._short_since = None
        self._mesh.watch(forgives=stood_still)
        if self.failure is None:
            has_begun = bool(self._mesh.own.founders)
            self._mesh.dial(searches=has_begun or now - self._started_at > _SEARCH_AFTER)
            self._reconsider()
            self._close_spare_links(now)
            self._watch_own_loop(now)
            self._give_up_if_due(now)

    def _close_spare_links(self, now: float) -> None:
        picture = self._mesh.picture
        is_calm = not any(card.quiet_links for card in picture.reachable.values())
        if self.links is not None and is_calm and now - self._entered_at > _SPARE_STAYS:
            members = self.links.view.processes
            if members == [card.process for card in picture.members]:
                self._mesh.close_links_to(members, self.links.names.values(), _SPARE_STAYS)

    def _watch_own_loop(self, now: float) -> None:
        """Only this process can tell that its loop hangs, since its heartbeats go on."""
        if self._waiting_since is not None:
            if now - self._waiting_since > _SHORT_WAIT:
                self._mesh.publish(is_waiting=True)
        elif self._mesh.own.stage == "present":
            if any(card.is_waiting for card in self._mesh.picture.members):
                self._note_need()
            if self._needed_since is not None and now - self._needed_since > self._terms.timeout:
                if self.links is not None:
                    self.leave(self.links)
                self._mesh.publish(stage="stalled")

    def _give_up_if_due(self, now: float) -> None:
        picture, timeout = self._mesh.picture, self._terms.timeout
        if self._waiting_since is None:
            return
        if self._views_in_this_wait > _MOST_VIEWS and now - self._waiting_since > timeout:
            self._fail(AgentLostError("the links between the agents keep breaking"))
        if self._can_go_on():
            self._short_since = None
            return
        if self._short_since is None:
            self._short_since = now
        patience = timeout if picture.founders else self._start_patience() + _TICK
        if not picture.members:  # the process that it replaces may not have been dropped yet
            patience += timeout
        if now - self._short_since > patience:
            self._fail(self.news.shortage(picture, self.size, self._terms.min_agents))
