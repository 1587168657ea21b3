"""One process's part in agreeing on views, and its verdict when the run cannot go on."""

import math
import secrets
import threading
from collections.abc import Callable

from fedcons.errors import AgentLostError, InputError
from fedcons.network.membership.gossip import View
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.leader import Leader
from fedcons.network.membership.linking.layout import Layout
from fedcons.network.membership.linking.pauses import TICK, spreading_time
from fedcons.network.membership.log import MembershipLog
from fedcons.network.membership.mesh import Mesh
from fedcons.network.membership.side_links import SideLinks
from fedcons.network.membership.terms import Terms, start_patience
from fedcons.network.membership.totals import SumKey, Total, Totals
from fedcons.network.membership.view_links import Inbox, ViewLinks
from fedcons.network.membership.waits import Waits
from fedcons.network.membership.wires import Dialler

#: A process that is starting looks beyond its neighbours once none has come for so many seconds.
#: Many agents get longer, since their news travels in batches.
_SEARCH_AFTER = 2.0
#: Seconds for which a process stays, to tell the others why the run cannot begin.
_START_ERROR_STAYS = 3.0
#: Seconds for which a link that no view uses stays open.
_SPARE_STAYS = 2.0
#: Seconds for which a late process waits to be given a total, before it joins in to make that sum.
_JOIN_SUM_AFTER = 2.0


class Membership:
    """Hands out one view after another, for as long as `min_agents` can reach each other.

    The lowest member proposes a view by gossip, and the others enter it. Anyone may leave a view at
    any time, and the leader then proposes the next. So there is no vote: two groups that cannot
    reach each other each have views of their own, if both are large enough.

    Every method needs `lock` to be held, but for `close`.
    """

    def __init__(
        self,
        dialler: Dialler,
        terms: Terms,
        process: str | None = None,
        totals: Totals | None = None,
    ) -> None:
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
        self.waits = Waits(clock.now, terms.timeout)
        self.totals = totals or Totals()
        self._wanted_sum: SumKey | None = None

        self._log = MembershipLog(dialler.rank, terms.timeout)
        self._dialler = dialler
        self._terms = terms
        self.min_agents = terms.min_agents
        self._inbox = Inbox()
        self._leader = Leader(dialler.size)
        self._last_view: View | None = None
        self._last_exchange = ""
        self._is_reconsidering = self._is_closed = self._needs_checkpoint = False
        self._started_at = self._ticked_at = self._entered_at = clock.now()
        #: The most processes that have been within reach, and since when.
        self._most_reached, self._grew_at = 1, clock.now()
        #: The tag of a final model whose announcement would end the view.
        self._awaited_finish: str | None = None
        #: The members that were there when this process last announced a finish.
        self._finishing: list[str] = []
        self._start_error_at = math.inf
        #: The ranks to which the layout gives this process a link, among the last view's members.
        self._peers: set[int] = set()

        self._layout = layout = Layout(terms.topology, dialler.size)
        hello = terms.hello(process or secrets.token_hex(6), self.rank, layout)
        self._mesh = Mesh(dialler, layout, hello, terms.timeout, self.lock, self)
        self.side_links = SideLinks(self._mesh, self.changed)
        dialler.start(self._mesh)
        clock.repeat(TICK, self._tick)

    # What the agent says and asks

    @property
    def cannot_begin(self) -> bool:
        """Whether the run began without this process, or too few have come to begin a new one.

        Either way its script should go on to its first step, before which it may load a checkpoint.
        """
        return self._needs_checkpoint or self._mesh.cluster.is_late(self._mesh.own)

    @property
    def is_stalled(self) -> bool:
        """Whether it has been dropped, since its loop kept the others waiting."""
        return self._mesh.own.stage == "stalled"

    @property
    def last_size(self) -> int | None:
        """The number of members in the last view that it entered, if any."""
        return len(self._last_view.ranks) if self._last_view else None

    def begin_waiting(self, joins: bool, wanted_sum: SumKey | None = None) -> None:
        """Note that the loop waits for the others. With `joins`, a late process asks to join."""
        self.waits.begin()
        self._wanted_sum = wanted_sum
        if self.links is None:
            self.ask_for_total()
        if joins and self._mesh.own.stage != "present":
            self._mesh.publish(stage="present")
        self.changed.notify_all()

    def stop_waiting(self) -> None:
        self.waits.stop()
        self._awaited_finish = self._wanted_sum = None
        self._mesh.publish(is_waiting=False, wanted_sum=[], sum_turn="")

    def ask_for_total(self) -> None:
        """Tell the others of any sum that the loop waits for."""
        if self._wanted_sum:
            turn = self.links.sum_turn if self.links else ""
            self._mesh.publish(wanted_sum=list(self._wanted_sum), sum_turn=turn)

    def take_total(self, key: SumKey, total: Total) -> None:
        """Keep a total. If it has come from outside the view, the loop waits in that no longer."""
        is_awaited = key == self._wanted_sum and not self.totals.find(key)
        self.totals.add(key, total)
        if is_awaited and total.view_number is None and self.links:
            self.leave(self.links)
        self._mesh.answer_wants()
        self.changed.notify_all()

    def note_checkpoint(self) -> None:
        """Note that this process has loaded a trained model, so any `min_agents` may begin."""
        self._mesh.publish(has_model=True)

    def step_aside(self, links: ViewLinks) -> None:
        """Leave a view, and stay out of the next ones, which go on while this process fetches."""
        links.has_ended = True
        self._end_view()
        self._mesh.publish(stage="fetching", is_in_view=False)

    def step_back(self) -> None:
        """Ask for a place in the views again."""
        if self._mesh.own.stage == "fetching":
            self._mesh.publish(stage="present")

    def note_opening(self, view: View) -> None:
        """Note that the members of this view now hold the same model."""
        self._log.view_opened(view, self.size)
        self._mesh.publish(has_model=True)

    def begin_exchange(self, links: ViewLinks, tag: str) -> None:
        links.exchange = tag

    def end_exchange(self, links: ViewLinks, tag: str) -> None:
        """Note that the exchange has finished, and enter any view that was waiting for that."""
        links.exchange = None
        self._last_exchange = tag
        self.waits.note_exchange()
        self._reconsider()

    def leave(self, links: ViewLinks) -> None:
        """Leave a view, if this process is still in it."""
        links.has_ended = True
        if links is self.links:
            self.links = None
            self._mesh.publish(is_in_view=False, last_exchange=self._last_exchange)

    def await_finish(self, tag: str) -> None:
        """End any view once that tag has been announced, since its members may then be gone."""
        self._awaited_finish = tag

    def announce_finish(self, tag: str) -> None:
        """Tell all that every member has had the model with this tag."""
        self._awaited_finish = None
        self._finishing = self._last_view.processes if self._last_view else []
        self._mesh.publish(finished_with=tag)

    def has_finished_with(self, tag: str) -> bool:
        return any(state.finished_with == tag for state in self._mesh.states.values())

    def wait_until(self, is_ready: Callable[[], object], deadline: float | None = None) -> None:
        """Wait, until the deadline at most. It raises once this process cannot go on."""
        while not is_ready():
            if self.failure is not None:
                raise self.failure
            seconds = None if deadline is None else deadline - self.clock.now()
            if seconds is not None and seconds <= 0:
                return
            self.changed.wait(seconds)

    def close(self, leave_reason: str) -> None:
        """Leave the run, and stay until the neighbours have all that was sent to them."""
        with self.lock:
            if self._mesh.own.stage == "left":
                return
            self._stay_while(self._has_news_to_spread)
            self._fail(InputError(f"this optimizer has left its run, since {leave_reason}"))
            self._mesh.say_goodbye(leave_reason)
            self._stay_while(lambda: self._mesh.has_wires)
            self._mesh.close_all()
            self._is_closed = True
        self._dialler.close()

    def _stay_while(self, is_needed: Callable[[], bool]) -> None:
        deadline = self.clock.now() + self._terms.timeout
        while is_needed() and self.clock.now() < deadline:
            self.changed.wait(TICK)

    def _has_news_to_spread(self) -> bool:
        """Say whether some member has yet to hear of the finish, as when its link was cut."""
        cluster = self._mesh.cluster
        return self.failure is None and any(
            state.finished_with != cluster.own.finished_with and state.stage != "left"
            for process, state in cluster.reachable.items()
            if process in self._finishing
        )

    # What the mesh reports

    def take_data(self, link: str, data: memoryview) -> None:
        if not self.side_links.take(link, data):
            self._inbox.put(link, data)
        self.changed.notify_all()

    def refused(self, theirs: Hello, difference: str) -> None:
        if self._mesh.cluster.has_begun:
            self._log.refusal(theirs, difference)
        elif theirs.has_begun:
            self._fail(InputError(f"agent {self.rank} was refused by the run, since {difference}"))
        else:
            self._mesh.publish(start_error=difference)

    def cluster_changed(self) -> None:
        if len(self._mesh.cluster.reachable) > self._most_reached:
            self._most_reached, self._grew_at = len(self._mesh.cluster.reachable), self.clock.now()
        self._log.observe(self._mesh.cluster)
        self._reconsider()
        self.changed.notify_all()

    # Views

    def _reconsider(self) -> None:
        """Act on the cluster's state, and again for as long as doing so changes that state."""
        if self._is_reconsidering:
            return
        self._is_reconsidering = True
        try:
            cluster = None
            while self.failure is None and cluster is not self._mesh.cluster:
                cluster = self._mesh.cluster
                self._act()
        finally:
            self._is_reconsidering = False

    def _act(self) -> None:
        cluster = self._mesh.cluster
        if cluster.start_error and not cluster.has_begun:
            self._start_error_at = min(self._start_error_at, self.clock.now())
            if self.clock.now() - self._start_error_at > _START_ERROR_STAYS:
                self._fail(InputError(cluster.start_error))
            return
        if self.links and self._awaited_finish and self.has_finished_with(self._awaited_finish):
            self._awaited_finish = None
            self.leave(self.links)
            return
        if self.links and any(state.sum_turn == self.links.exchange for state in cluster.members):
            self.leave(self.links)  # the next view's opening shows where each member's script is
            return
        can_go_on = self._can_go_on()
        proposal = self._leader.proposal(cluster, self._last_view, can_go_on, self.clock.now())
        view = proposal or cluster.offered_view
        if view is not None and not self._should_finish_exchange_before(view):
            self._enter(view, proposal)

    def _should_finish_exchange_before(self, view: View) -> bool:
        """A view that drops nobody, as when an agent or a link is back, can wait for an exchange.

        If that ended at only some members, the rest would need a whole copy of the model. So would
        an agent that has just fetched the model from one of the rest.
        """
        links = self.links
        if links is None or links.exchange is None:
            return False
        keeps_all = set(links.view.processes) <= set(view.processes)
        return keeps_all and self._mesh.cluster.can_finish(links.view, links.exchange)

    def _can_go_on(self) -> bool:
        """Say whether the members have a model to go on from, or may begin from nothing.

        A few that have returned may be cut off from the run, or be back after its end. They must
        not train it again, so only more than half of the agents can begin.
        """
        cluster = self._mesh.cluster
        if any(state.has_model for state in cluster.reachable.values()):
            has_model = any(state.has_model for state in cluster.members)
            return has_model and len(cluster.members) >= self._terms.min_agents
        return self._are_enough() and len(cluster.members) > self.size / 2

    def _are_enough(self) -> bool:
        """Say whether all have come to the start, or as many as need to after a long wait."""
        cluster = self._mesh.cluster
        count = len(cluster.members)
        has_waited = self.clock.now() - self._started_at > start_patience(self._terms.timeout)
        is_time = has_waited or cluster.has_begun
        is_time |= count >= (self._terms.expected or self.size)
        return is_time and count >= max(self._terms.min_agents, 2)

    def _enter(self, view: View, proposal: View | None) -> None:
        self._end_view()
        self.side_links.note_view(view)
        self._inbox.forget_before(view.number)
        self.links = ViewLinks(view, self._mesh, self._inbox, self.changed)
        self._last_view, self._entered_at = view, self.clock.now()
        self._peers = self._layout.peers(self.rank, view.ranks)
        self.waits.note_view()
        self._mesh.publish(
            stage="present",
            view_number=view.number,
            is_in_view=True,
            proposal=proposal,
            last_exchange=self._last_exchange,
        )

    def _fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        self.side_links.end_all()
        self._end_view()

    def _end_view(self) -> None:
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
        stood_still = now - self._ticked_at > TICK + self._terms.timeout / 2
        self._ticked_at = now
        if stood_still:
            self.waits.forgive()
        self._mesh.watch(forgives=stood_still)
        if self.failure is None:
            has_begun = bool(self._mesh.own.view_number)
            lull = _SEARCH_AFTER + 10 * spreading_time(self.size)
            self._mesh.dial(
                lays_again=self._mesh.cluster.has_begun or self._are_enough(),
                searches=has_begun or now - self._grew_at > lull,
            )
            self._reconsider()
            self._close_spare_links(now)
            self._watch_own_loop()
            self._watch_numbers()
            self._give_up_if_due()

    def _close_spare_links(self, now: float) -> None:
        cluster = self._mesh.cluster
        if self.links is not None and cluster.is_calm and now - self._entered_at > _SPARE_STAYS:
            members, in_use = self.links.view.processes, self.links.names.values()
            # A member that is finishing an exchange still needs the last view's links.
            have_entered = all(c.view_number == self.links.view.number for c in cluster.members)
            if members == cluster.member_processes and have_entered:
                self._mesh.close_spare_links(members, in_use, self._peers, _SPARE_STAYS)

    def _watch_own_loop(self) -> None:
        """Leave the view if the training loop hangs. No peer can tell, since heartbeats go on."""
        if self.waits.is_long():
            if not self._mesh.cluster.has_waiting_member:  # one is enough
                self._mesh.publish(is_waiting=True)
            self.ask_for_total()
        if self._wanted_sum and self.waits.is_long(_JOIN_SUM_AFTER):
            self._mesh.publish(stage="present")
        needs_all = self._terms.is_prelude and self.min_agents == self.size
        if self._mesh.own.stage == "present" and not needs_all:
            self.waits.note_need(self._mesh.cluster.has_waiting_member)
            if self.waits.hangs():
                if self.links is not None:
                    self.leave(self.links)
                self._mesh.publish(stage="stalled")

    def _watch_numbers(self) -> None:
        """Stop waiting for a beginning that needs a checkpoint, or fetching while others wait."""
        cluster, min_agents = self._mesh.cluster, self._terms.min_agents
        if self._mesh.own.stage == "fetching" and len(cluster.candidates) < min_agents:
            self.side_links.end_call()
        is_undecided = not (cluster.has_begun or self._needs_checkpoint)
        if is_undecided and self._are_enough() and not self._can_go_on():
            self._needs_checkpoint = True
            self.changed.notify_all()

    def _give_up_if_due(self) -> None:
        cluster, timeout = self._mesh.cluster, self._terms.timeout
        if self.waits.views_keep_breaking():
            self._fail(AgentLostError("the links between the agents keep breaking"))
        at_start = self._terms.patience or start_patience(timeout) + TICK
        patience = timeout if cluster.has_begun else at_start
        if self._needs_checkpoint and not cluster.has_begun:
            patience *= 2  # one that has just come must wait too, before it can load any
        if not cluster.members:  # the process that it replaces may not have been dropped yet
            patience += timeout
        if self._mesh.is_searching_urgently:  # among many agents, that can outlast a short timeout
            patience += start_patience(timeout)
        is_short = cluster.own.stage != "fetching" and not self._can_go_on()
        if self.waits.time_shortage(is_short) > patience:
            self._fail(self._log.shortage(cluster, self.size, self._terms.min_agents))
