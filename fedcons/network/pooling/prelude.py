"""Sums over wires, before a process has made its optimizer."""

import logging

import numpy as np

from fedcons.network.exchange import Traffic
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.view_links import ViewEndedError
from fedcons.network.membership.view_network import ViewNetwork
from fedcons.network.pooling.rounds import Wanted, make_round
from fedcons.network.study import Study

#: An agent says what it is waiting for after so many seconds.
_SILENT_WAIT = 60.0


class Prelude:
    """A run without a model, whose members only make sums. It needs no thread of its own.

    A process that returns finds the others training, and they give it the totals that it asks for.
    """

    def __init__(self, membership: Membership) -> None:
        self._membership = membership
        self._study = Study.current
        self._network: ViewNetwork | None = None

    def sum(self, terms: np.ndarray) -> np.ndarray:
        membership = self._membership
        with membership.lock:
            wanted = Wanted(membership.totals.next_first_key(), terms)
            membership.begin_waiting(joins=True, wanted_sum=wanted.key)
        try:
            while not wanted.is_settled(membership):
                self._try_to_settle(wanted)
        except BaseException as error:
            membership.close(f"it raised {type(error).__name__}")
            raise
        with membership.lock:
            membership.stop_waiting()
        return wanted.total(membership)

    def _try_to_settle(self, wanted: Wanted) -> None:
        membership = self._membership
        with membership.lock:
            self._wait_for_view(wanted)
            links = membership.links
            if links is None or wanted.is_settled(membership):
                return
        try:
            if self._network is None or self._network.view is not links.view:
                self._network = ViewNetwork(links, Traffic(), self._study)
                with membership.lock:
                    membership.note_opening(links.view)
            make_round(self._network, membership, wanted)
        except ViewEndedError:
            with membership.lock:
                membership.leave(links)

    def _wait_for_view(self, wanted: Wanted) -> None:
        membership = self._membership

        def is_ready() -> object:
            return wanted.is_settled(membership) or membership.links

        membership.wait_until(is_ready, deadline=membership.clock.now() + _SILENT_WAIT)
        if not is_ready():
            logging.getLogger("fedcons").warning(
                "this agent still waits for the others, in all_reduce(). Every agent must call it. "
                "To begin without a late one, give it min_agents"
            )
        membership.wait_until(is_ready)
