"""Sending the model to a neighbour that returns, a piece at a time, while training goes on."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.exchange import Traffic
from fedcons.network.membership.gossip import View
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.side_links import CALLED, CALLER
from fedcons.network.membership.view_links import ViewEndedError, ViewLinks
from fedcons.network.membership.view_network import ViewNetwork
from fedcons.network.purposes import Purpose
from fedcons.network.study import Study, has_masks
from fedcons.network.transport import MALFORMED
from fedcons.optim.loop.group.elastic.handover.backlogs import Backlog, MoveBacklog, StepBacklog
from fedcons.optim.loop.mixing.all import AllMixing
from fedcons.optim.loop.mixing.base import SumMixing
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.replica import serialization
from fedcons.optim.replica.optimizer_state import state_to_send
from fedcons.optim.replica.pieces import is_dense, pieces
from fedcons.optim.replica.streams import LoopStreams
from fedcons.optim.state import Packed

#: The least and the most payloads that may be on their way at once, and their share of the spans.
_FEWEST_UNDER_WAY, _MOST_UNDER_WAY, _SHARE_UNDER_WAY = 2, 32, 1 / 16


class Call:
    """Either end of a call, which carries payloads, and a receipt for each of the model's."""

    def __init__(self, links: ViewLinks) -> None:
        study = Study.current and replace(Study.current, masks=None)  # no sums are made
        self.traffic = Traffic()
        self._network = ViewNetwork(links, self.traffic, study)

    def carry(self, sender: int, payload: object = None) -> Any:
        """Both ends call it. The one that is not the sender gets the payload."""
        pack, receiver = partial(serialization.pack, payload), CALLER + CALLED - sender
        return self._network.relay(
            "a fetched model", [sender], [receiver], pack, serialization.unpack
        )

    def receipt(self) -> Callable[[], object]:
        """Send a receipt, or at the other end, return the function that waits for it."""
        ends = ([CALLED], []) if self._network.rank == CALLER else ([], [CALLER])
        return self._network.dispatch(Purpose.CONTROL, "a receipt", np.zeros(0), *ends)


class Feeds:
    """Answers each neighbour's call on a thread of its own."""

    def __init__(
        self,
        membership: Membership,
        mixing: SumMixing,
        optimizer: torch.optim.Optimizer,
        stepping: threading.Lock,
        streams: LoopStreams,
        frozen: Mapping[str, torch.Tensor],
        traffic: Traffic,
    ) -> None:
        """The loop holds `stepping` during a local step, so that no piece has half of a step."""
        self._membership = membership
        self._mixing = mixing
        self._optimizer = optimizer
        self._frozen = frozen
        self._traffic = traffic
        self._stepping = stepping
        self._streams = streams
        #: It guards the common model's values, and all that follows.
        self._lock = threading.Lock()
        #: That of the exchange which gave those values. None if they have come from elsewhere.
        self._tag: str | None = None
        self._backlogs: list[Backlog] = []
        with membership.lock:
            membership.side_links.answer = self._answer

    # On the communicator's thread

    @contextlib.contextmanager
    def committing(self, tag: str) -> Iterator[None]:
        """Surround an exchange's change to the common model."""
        with self._lock:
            yield
            self._tag = tag
            for backlog in self._backlogs:
                backlog.note_exchange()
        self._wake()

    def start_from(self, tag: str | None) -> None:
        """End all calls, since the values are replaced. Without a tag, none is answered."""
        with self._lock:
            self._tag, ended, self._backlogs = tag, self._backlogs, []
        with self._membership.lock:
            for backlog in ended:
                self._membership.side_links.hang_up(backlog.links)

    def note_view(self, view: View) -> None:
        """A caller that is back in the view has the others waiting for it."""
        with self._lock:
            for backlog in self._backlogs:
                caller = backlog.links.view.processes[CALLER]
                backlog.is_awaited = backlog.is_invited and caller in view.processes
        self._wake()

    def _wake(self) -> None:
        if self._backlogs:
            with self._membership.lock:
                self._membership.changed.notify_all()

    # On a call's own thread

    def _answer(self, links: ViewLinks) -> None:
        self._membership.clock.start(partial(self._feed, links))

    def _feed(self, links: ViewLinks) -> None:
        """After any fault the caller goes back to the views, and gets the model there."""
        call, backlog = Call(links), self._new_backlog(links)
        share = round(_SHARE_UNDER_WAY * len(self._mixing.common.values()))
        most_under_way = min(max(share, _FEWEST_UNDER_WAY), _MOST_UNDER_WAY)
        receipts: deque[Callable[[], object]] = deque()
        try:
            with contextlib.suppress(ViewEndedError, InputError, *MALFORMED), torch.no_grad():
                for payload in self._payloads(call.carry(CALLER), backlog):
                    call.carry(CALLED, payload)
                    receipts.append(call.receipt())
                    if len(receipts) >= most_under_way:
                        receipts.popleft()()
        finally:
            with self._lock:
                self._backlogs = [other for other in self._backlogs if other is not backlog]
                self._traffic.bytes_sent += call.traffic.bytes_sent
            with self._membership.lock:
                self._membership.side_links.hang_up(links)

    def _new_backlog(self, links: ViewLinks) -> Backlog:
        if isinstance(self._mixing, GradientMixing):
            return StepBacklog(self._mixing, self._membership.rank, links)
        return MoveBacklog(cast(AllMixing, self._mixing).common, links)

    def _payloads(self, frozen_names: list[str], backlog: Backlog) -> Iterator[Packed]:
        """The weights go last, since they alone must be exactly the latest."""
        with self._lock:
            if self._tag is None:
                return
            self._backlogs.append(backlog)
        if not has_masks():  # these may have come from a site's own rows
            yield from self._in_pieces("frozen", None, {n: self._frozen[n] for n in frozen_names})
        if not (has_masks() or backlog.has_state):
            with self._between_steps():
                state = state_to_send(self._optimizer, self._membership.rank) or {}
            for key, entries in state.items():
                yield from self._in_pieces("state", key, entries)
        while payload := self._next_of_weights(backlog):
            yield payload
            if payload["kind"] == "end":
                return

    @contextlib.contextmanager
    def _between_steps(self) -> Iterator[None]:
        """Surround a read of the loop's tensors, whose device may still be at the last step."""
        with self._stepping:
            self._streams.follow()
            yield

    def _in_pieces(self, kind: str, key: object, entries: Packed) -> Iterator[Packed]:
        """Tensors that belong together, like Adam's two moments, are read at the same moment."""
        together = [entries] if kind == "state" else [{name: entries[name]} for name in entries]
        for group in together:
            counts = {name: len(pieces(v)) if is_dense(v) else 1 for name, v in group.items()}
            for number in range(max(counts.values(), default=0)):
                cut, whole = {}, {}
                with self._between_steps():
                    for name in (name for name in counts if number < counts[name]):
                        if is_dense(value := group[name]):
                            piece = pieces(value.detach())[number].to("cpu", copy=True)
                            cut[name] = list(value.shape), piece
                        else:
                            whole[name] = serialization.copied(value)
                yield {"kind": kind, "key": key, "number": number, "pieces": cut, "whole": whole}

    def _next_of_weights(self, backlog: Backlog) -> Packed | None:
        """Wait for the next payload. Returns None if the call has been ended."""
        links, changed = backlog.links, self._membership.changed
        with changed:
            while backlog.has_nothing_to_say:
                if not links.is_open():
                    return None
                changed.wait()
        with self._lock:
            if backlog not in self._backlogs or backlog.is_hopeless:
                return None
            if not backlog.is_invited and backlog.is_due_back:
                backlog.is_invited = True
                return {"kind": "invitation"}
            return {"kind": "end", "tag": self._tag} if backlog.is_empty else backlog.next_payload()
