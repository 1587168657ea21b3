"""Telling which of two models is the newer, and choosing between two that have gone apart."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Version:
    """Says which common model an agent holds."""

    #: Two models have the same bits if they have the same tag.
    tag: str
    #: A vector clock: for each rank, the exchanges behind this model that it was a member of.
    exchanges: list[int]
    steps: int
    #: Whether all the members were in `finish` at the last of them.
    is_final: bool = False

    def after_exchange(
        self, tag: str, ranks: Collection[int], steps: int, is_final: bool
    ) -> "Version":
        exchanges = [count + (rank in ranks) for rank, count in enumerate(self.exchanges)]
        return Version(tag, exchanges, steps, is_final)

    def lead_over(self, other: "Version") -> int:
        """Count the most exchanges that any agent has had in this model and not in the other."""
        pairs = zip(self.exchanges, other.exchanges, strict=True)
        return max(0, *(ours - theirs for ours, theirs in pairs))


def choose(versions: Sequence[Version]) -> Version:
    """Choose the model that the members go on with, given each one's in the order of their ranks.

    A member backs its own model and any that grew out of it. So a newer model always beats an older
    one, and after a split, the side with more members wins. Then more steps do, and then the
    lowest rank.
    """

    def merit(version: Version) -> tuple[int, int]:
        return sum(other.lead_over(version) == 0 for other in versions), version.steps

    return max(versions, key=merit)
