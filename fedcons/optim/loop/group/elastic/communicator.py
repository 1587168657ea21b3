"""The thread that talks to the other agents on a training loop's behalf."""

import time
from typing import NoReturn

import numpy as np
import torch

from fedcons.errors import AgentLostError, InputError
from fedcons.network.liveness.calls import note_wait
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.view_links import ViewEndedError, ViewLinks
from fedcons.network.membership.view_network import ViewNetwork
from fedcons.network.pooling.rounds import make_round
from fedcons.network.study import Study
from fedcons.optim.loop.group.elastic.exchanges import Exchanges
from fedcons.optim.loop.group.elastic.handover.feeding import Call
from fedcons.optim.loop.group.elastic.handover.fetching import fetch
from fedcons.optim.loop.group.elastic.member import Member
from fedcons.optim.loop.group.elastic.opening import Fetch, FirstSums, open_view
from fedcons.optim.loop.group.elastic.request import LoopRequest, RequestKind


class Communicator:
    """Works through one view after another, and answers the loop's requests.

    It is a thread so that it can make exchanges while a slow agent's loop is in the middle of a
    step. The others then neither wait for that agent nor lose their way through it. It does all
    its work in the loop's own streams and current device.
    """

    def __init__(self, agent: Member, membership: Membership) -> None:
        self._agent = agent
        self._membership = membership
        self._study = Study.current
        self._request: LoopRequest | None = None
        #: What ended the thread.
        self._error: BaseException | None = None
        self._answered = membership.clock.condition(membership.lock)
        self._wait_for_thread = membership.clock.start(self._work)

    # On the loop's thread

    def ask(self, request: LoopRequest) -> None:
        """Wait until the request has been carried out. After any error the agent has left."""
        began_at = time.perf_counter()
        try:
            self._agent.streams.note()
            with self._membership.lock:
                if request.wanted and request.wanted.is_settled(self._membership):
                    return
                if self._error is None:
                    self._request = request
                    if request.loaded and request.loaded.training:
                        self._membership.note_checkpoint()
                    self._membership.begin_waiting(
                        joins=not (request.kind is RequestKind.BEGIN or request.is_first_sum),
                        wanted_sum=request.wanted.key if request.wanted else None,
                    )
                while not request.is_done:
                    if self._error is not None:
                        raise self._error
                    self._answered.wait()
        except BaseException as error:
            self.leave(f"it raised {type(error).__name__}")
            raise
        finally:
            note_wait(began_at)

    def leave(self, reason: str) -> None:
        self._membership.close(reason)
        self._wait_for_thread()

    # On its own thread

    def _work(self) -> None:
        try:
            with torch.no_grad(), np.errstate(all="ignore"):
                while True:
                    links, request = self._next_view()
                    self._agent.streams.follow()
                    try:
                        self._serve(links, request)
                    except ViewEndedError:
                        with self._membership.lock:
                            self._membership.leave(links)
        except BaseException as error:
            with self._membership.lock:
                self._error = error
                self._answered.notify_all()
            # The loop may be far from its next call, and the others should not wait for that.
            if not isinstance(error, AgentLostError | InputError):
                self._membership.close(f"it raised {type(error).__name__}")

    def _next_view(self) -> tuple[ViewLinks, LoopRequest]:
        """Wait for both a view and the loop, and answer any request that needs no view."""
        membership = self._membership
        with membership.lock:
            while True:
                membership.wait_until(
                    lambda: (
                        self._request and (self._needs_no_view(self._request) or membership.links)
                    )
                )
                if self._request and self._needs_no_view(self._request):
                    if self._request.is_at_end:
                        membership.announce_finish(self._agent.version.tag)
                    self._answer(self._request)
                elif self._request and membership.links:
                    return membership.links, self._request

    def _needs_no_view(self, request: LoopRequest) -> bool:
        if request.kind is RequestKind.BEGIN:
            return self._membership.cannot_begin
        if request.wanted and not request.is_at_end:
            return request.wanted.is_settled(self._membership)
        return request.is_at_end and self._membership.has_finished_with(self._agent.version.tag)

    def _serve(self, links: ViewLinks, request: LoopRequest) -> None:
        """Work in one view, until `ViewEndedError`."""
        agent, membership = self._agent, self._membership
        agent.feeds.note_view(links.view)
        network = ViewNetwork(links, agent.replica.network.traffic, self._study)
        plan = open_view(agent, network, request)
        if isinstance(plan, FirstSums):
            self._serve_first_sums(links, network, request)
        elif plan:
            if plan.member == network.rank:
                self._fetch(links, plan, request)
            network.wait_for_end()
        with membership.lock:
            membership.note_opening(links.view)
        exchanges = Exchanges(agent, network)
        if agent.version.is_final:
            self._confirm_end(network, request)
        if request.meets_sum:
            self._make_round(network, request)
        if request.declares_weights or request.is_at_end or request.wanted:
            self._answer(request)

        turn: LoopRequest | None = request
        while True:
            turn = self._await_loop(links, loop_has_just_left=turn is not None)
            if turn is not None and turn.wanted:
                links.sum_turn = exchanges.give_up_turn()
                self._make_round(network, turn)
                self._answer(turn)
                continue
            agent.streams.follow()
            tag = exchanges.next_tag
            with membership.lock:
                membership.begin_exchange(links, tag)
            exchanges.make_one(turn)
            with membership.lock:
                membership.end_exchange(links, tag)
            if turn is not None and turn.is_at_end:
                self._confirm_end(network, turn)
            if turn is not None and (turn.is_at_end or turn.kind is RequestKind.EXCHANGE):
                self._answer(turn)

    def _make_round(self, network: ViewNetwork, request: LoopRequest) -> None:
        steps = self._agent.progress.steps
        request.must_exchange = make_round(
            network, self._membership, request.wanted, request.activity, steps
        )
        if request.must_exchange and self._agent.mean_steps:
            request.trust = 0.0  # a step along one gradient would change the model that was scored

    def _serve_first_sums(
        self, links: ViewLinks, network: ViewNetwork, request: LoopRequest | None
    ) -> NoReturn:
        """Make nothing but sums, until a first step ends the view by comparing the models."""
        self._agent.pace.forget_plan()
        while request is not None:
            self._make_round(network, request)
            if request.wanted or request.kind is RequestKind.BEGIN:
                self._answer(request)
            request = self._await_loop(links, loop_has_just_left=True)
        raise ViewEndedError

    def _fetch(self, links: ViewLinks, plan: Fetch, request: LoopRequest) -> None:
        """Stay out of the views until most of the model has come, or the call has ended."""
        agent, membership = self._agent, self._membership
        request.fetches += 1
        with membership.lock:
            side_links = membership.side_links.call(links.names[plan.donor])
            if side_links is None:
                raise ViewEndedError
            membership.step_aside(links)

        def step_back() -> None:
            with membership.lock:
                membership.step_back()

        call = Call(side_links)
        try:
            agent.fetched = fetch(call, agent.common, agent.optimizer, plan.frozen_names, step_back)
        finally:
            agent.replica.network.traffic.bytes_sent += call.traffic.bytes_sent
            with membership.lock:
                membership.side_links.hang_up(side_links)
            step_back()

    def _await_loop(self, links: ViewLinks, loop_has_just_left: bool) -> LoopRequest | None:
        """Return the loop's request, or None if the next exchange must go ahead without it."""
        with self._membership.lock:
            deadline = self._agent.pace.wait_until(loop_has_just_left)
            self._membership.wait_until(lambda: self._request or links.has_ended, deadline)
            # Weights are compared only when a view opens.
            if links.has_ended or (self._request and self._request.declares_weights):
                raise ViewEndedError
            if self._request is None:
                self._agent.exchanges_missed += 1
            return self._request

    def _confirm_end(self, network: ViewNetwork, request: LoopRequest) -> None:
        """No agent may leave with the final model until every member has it too."""
        membership, tag = self._membership, self._agent.version.tag
        if request.is_at_end:
            with membership.lock:
                membership.await_finish(tag)
        network.barrier()
        with membership.lock:
            membership.announce_finish(tag)

    def _answer(self, request: LoopRequest) -> None:
        with self._membership.lock:
            request.training = self._agent.version.training
            request.is_done, self._request = True, None
            self._membership.stop_waiting()
            self._answered.notify_all()
