"""When a process should propose a new view. Only the member with the lowest rank ever does."""

from fedcons.network.membership.cards import View
from fedcons.network.membership.picture import Picture

#: Seconds for which the members and links must stay as they are. New links open in less.
_SETTLE = 0.15
#: The same when so many have gone that they may only have lost their way here.
_SETTLE_AFTER_GREAT_LOSS = 0.6
#: A link that keeps opening and closing puts a view off for no longer than this.
_LONGEST_DELAY = 1.5


class Leader:
    """Proposes a view once the last one no longer fits the picture, and that has settled."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._shape: object = None
        self._changed_at = 0.0
        #: Since when a new view has been needed, if one is.
        self._needed_since: float | None = None

    def proposal(
        self, picture: Picture, last_view: View | None, can_go_on: bool, now: float
    ) -> View | None:
        """Return a new view for this process to propose, or None."""
        members = picture.members
        processes = [card.process for card in members]
        shape = processes, [(edge.low, edge.high) for edge in picture.edges]
        if shape != self._shape:
            self._shape, self._changed_at = shape, now
        if not can_go_on or members[0] is not picture.own or _still_fits(picture):
            self._needed_since = None
            return None

        if self._needed_since is None:
            self._needed_since = now
        has_settled = now - self._changed_at >= _settling_time(processes, last_view)
        if not has_settled and now - self._needed_since < _LONGEST_DELAY:
            return None
        self._needed_since = None
        highest = max(card.view_number for card in picture.reachable.values())
        return View(
            number=(highest // self._size + 1) * self._size + picture.own.rank,
            ranks=[card.rank for card in members],
            processes=processes,
            edges=picture.edges,
        )


def _still_fits(picture: Picture) -> bool:
    """Say whether this process's last proposal is still the right view, which nobody has left."""
    view = picture.own.proposal
    if view is None or view.processes != [card.process for card in picture.members]:
        return False
    if [(e.low, e.high) for e in view.edges] != [(e.low, e.high) for e in picture.edges]:
        return False
    return all(edge.link in picture.links[edge.low, edge.high] for edge in view.edges) and all(
        card.view_number < view.number or (card.view_number == view.number and card.is_in_view)
        for card in picture.members
    )


def _settling_time(processes: list[str], last_view: View | None) -> float:
    if last_view is None:
        return _SETTLE
    gone = len(set(last_view.processes) - set(processes))
    return _SETTLE_AFTER_GREAT_LOSS if gone > 1 or gone >= len(processes) else _SETTLE
