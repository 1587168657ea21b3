"""Putting into words who has come and gone, and why."""

import logging
from collections.abc import Iterable

from fedcons.errors import AgentLostError
from fedcons.network.membership.cards import Card, View
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.picture import Picture
from fedcons.notes import plain

_LOG = logging.getLogger("fedcons")


def listed(ranks: Iterable[int]) -> str:
    names = [str(rank) for rank in ranks]
    return f"agent {names[0]}" if len(names) == 1 else f"agents {', '.join(names)}"


class News:
    """Logs each change among the members once, and explains a run that cannot go on."""

    def __init__(self, rank: int, timeout: float) -> None:
        self._rank = rank
        self._timeout = timeout
        #: The members of the last view that came to any work, by rank.
        self._members: dict[int, str] = {}
        #: Why each of them would be gone, going by the last that was seen of it.
        self._reasons: dict[str, str] = {}
        self._has_seen_a_finish = False
        #: The last process of each rank that was turned away.
        self._refused: dict[int, str] = {}

    def observe(self, picture: Picture) -> None:
        for process in self._members.values():
            card = picture.reachable.get(process)
            if card is not None:
                self._reasons[process] = self._reason(card, process in picture.audible)
        self._has_seen_a_finish |= any(card.finished_with for card in picture.reachable.values())

    def _reason(self, card: Card, is_audible: bool) -> str:
        if card.stage == "left":
            return plain(card.farewell)
        if card.stage == "stalled":
            return f"its training loop kept the others waiting for {self._timeout:g} s"
        if not is_audible:
            return f"nothing was heard from it for {self._timeout:g} s"
        return "its links closed"

    def view_opened(self, view: View, size: int) -> None:
        """Log how the members differ from those of the last view that was opened."""
        before, members = self._members, dict(zip(view.ranks, view.processes, strict=True))
        is_founder = view.founders.get(str(self._rank)) == members[self._rank]
        changes = [
            f"agent {rank} was lost: {self._reasons.get(process, 'its links closed')}"
            for rank, process in before.items()
            if members.get(rank) != process
        ]
        if before:
            changes += [
                f"agent {rank} has joined"
                for rank, process in members.items()
                if before.get(rank) != process
            ]
        elif is_founder:
            changes += [f"agent {rank} has not come" for rank in range(size) if rank not in members]
        self._members, self._reasons = members, {}
        for change in changes:
            _LOG.warning(
                "%s; agent %d goes on, with %d of %d", change, self._rank, len(members), size
            )

    def refusal(self, theirs: Hello, difference: str) -> None:
        if self._refused.get(theirs.rank) != theirs.process:
            self._refused[theirs.rank] = theirs.process
            _LOG.warning(
                "agent %d refused a process that came as agent %d, since %s",
                *(self._rank, theirs.rank, plain(difference)),
            )

    def shortage(self, picture: Picture, size: int, min_agents: int) -> AgentLostError:
        """Say why this process gives up."""
        present = [card.rank for card in picture.members]
        if not present:
            fault = f"another process is agent {self._rank} of this run; give each its own RANK"
            return AgentLostError(fault, self._rank)
        absent = [rank for rank in range(size) if rank not in present]
        lost = [rank for rank in absent if rank in self._members]
        if not lost:
            state = (
                "have finished" if self._has_seen_a_finish else "have finished, or never started"
            )
            fault = f"agent {self._rank} found no run to join: {listed(absent)} did not come"
            return AgentLostError(f"{fault}. The others {state}", min(absent, default=None))
        reason = self._reasons.get(self._members[lost[0]], "its links closed")
        fault = (
            f"agent {lost[0]} was lost: {reason}. That leaves {listed(present)}, where min_agents "
            f"is {min_agents}, and none came back within {self._timeout:g} s"
        )
        if len(present) == 1:
            fault += ". If this agent was itself frozen or cut off, the others may have finished"
        return AgentLostError(fault, lost[0])
