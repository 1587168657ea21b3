"""When a process should propose a new view. Only the member with the lowest rank ever does."""

from fedcons.network.membership.cluster import Picture
from fedcons.network.membership.gossip import View
from fedcons.network.membership.linking.pauses import spreading_time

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
        #: What many agents add to each wait: news must reach them, and their answers come back.
        self._round_trip = 2 * spreading_time(size)
        self._picture: Picture | None = None
        self._fits = False
        #: The members and their links, and when those last changed.
        self._shape: object = None
        self._changed_at = 0.0
        #: How many members are still in a view, and when the last one left.
        self._staying, self._left_at = 0, 0.0
        #: Since when a new view has been needed, if one is.
        self._needed_since: float | None = None

    def proposal(
        self, picture: Picture, last_view: View | None, can_go_on: bool, now: float
    ) -> View | None:
        """Return a new view for this process to propose, or None."""
        leads = bool(picture.members) and picture.members[0] is picture.own
        if not leads:
            self._shape = None
        elif picture is not self._picture:
            self._read(picture, now)
        if not (can_go_on and leads) or self._fits:
            self._needed_since = None
            return None

        if self._needed_since is None:
            self._needed_since = now
        is_overdue = now - self._needed_since >= _LONGEST_DELAY + 2 * self._round_trip
        if not (is_overdue or self._has_settled(picture, last_view, now)):
            return None
        highest = max(card.view_number for card in picture.reachable.values())
        return View(
            number=(highest // self._size + 1) * self._size + picture.own.rank,
            ranks=[card.rank for card in picture.members],
            processes=picture.member_processes,
            edges=picture.edges,
        )

    def _read(self, picture: Picture, now: float) -> None:
        self._picture, self._fits = picture, _still_fits(picture)
        shape = picture.member_processes, [(edge.low, edge.high) for edge in picture.edges]
        if shape != self._shape:
            self._shape, self._changed_at = shape, now
        staying = sum(card.is_in_view for card in picture.members)
        if staying < self._staying:
            self._left_at = now
        self._staying = staying

    def _has_settled(self, picture: Picture, last_view: View | None, now: float) -> bool:
        # A proposal can overtake the last view's messages on their long way round a ring. Members
        # that were about to leave that view would then have to leave the next one too.
        if self._staying and now - self._left_at < self._round_trip:
            return False
        settling_time = _SETTLE + self._round_trip
        if last_view and _is_great_loss(picture.member_processes, last_view):
            settling_time = max(settling_time, _SETTLE_AFTER_GREAT_LOSS)
        return now - self._changed_at >= settling_time


def _still_fits(picture: Picture) -> bool:
    """Say whether this process's last proposal is still the right view, which nobody has left."""
    view = picture.own.proposal
    if view is None or view.processes != picture.member_processes:
        return False
    if [(e.low, e.high) for e in view.edges] != [(e.low, e.high) for e in picture.edges]:
        return False
    return all(edge.link in picture.links[edge.low, edge.high] for edge in view.edges) and all(
        card.view_number < view.number or (card.view_number == view.number and card.is_in_view)
        for card in picture.members
    )


def _is_great_loss(processes: list[str], last_view: View) -> bool:
    gone = len(set(last_view.processes) - set(processes))
    return gone > 1 or gone >= len(processes)
