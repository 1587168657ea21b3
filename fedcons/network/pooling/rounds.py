"""One try at a script's sum, among the members of a view. They may be anywhere in their scripts."""

import logging
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from fedcons.errors import InputError
from fedcons.network.membership.log import listed
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.totals import BEFORE_TRAINING, SumKey, Total
from fedcons.network.membership.view_network import ViewNetwork
from fedcons.network.packing.records import read_as
from fedcons.network.purposes import Purpose

#: What a member's loop waits for: a sum, an exchange, the end of training, or only this round.
Activity = Literal["summing", "exchanging", "finishing", "leaving its call"]


@dataclass
class Wanted:
    """A call of `all_reduce` that has yet to return."""

    key: SumKey
    terms: np.ndarray
    #: Why it cannot be answered, once the members have found that.
    refusal: str = ""

    def is_settled(self, membership: Membership) -> bool:
        return bool(self.refusal or membership.totals.find(self.key))

    def total(self, membership: Membership) -> np.ndarray:
        """Return the answer, once it is settled."""
        found = membership.totals.find(self.key)
        if found is None or found.values is None:
            raise InputError(self.refusal or _not_made(self.key))
        if len(found.values) != len(self.terms):
            raise InputError(_other_size(self.key, len(self.terms), len(found.values)))
        return found.values


@dataclass(frozen=True)
class _Position:
    """Where one member is. A key is a list here, which is empty if there is none."""

    activity: Activity
    steps: int
    key: list[int]
    size: int
    #: The highest key that it has had a total for.
    latest: list[int]


def make_round(
    network: ViewNetwork,
    membership: Membership,
    wanted: Wanted | None,
    activity: Activity = "summing",
    steps: int = BEFORE_TRAINING,
) -> bool:
    """Make the earliest sum that is wanted, unless a member has yet to get there.

    Returns whether one needs an exchange for that. All members record the total, even those that
    are past it and add nothing.
    """
    with membership.lock:
        latest = list(membership.totals.latest or ())
    key, size = (list(wanted.key), len(wanted.terms)) if wanted else ([], 0)
    own = asdict(_Position(activity, steps, key, size, latest))
    positions = [read_as(_Position, each) for each in network.gather(Purpose.MEMBERSHIP, own)]
    earliest = min((position.key for position in positions if position.key), default=None)
    if earliest is None:
        return False
    summing = [member for member, position in enumerate(positions) if position.key == earliest]
    key_of_sum, wanted = SumKey(*earliest), wanted if network.rank in summing else None

    if earliest <= max(position.latest for position in positions):
        _await_replay(network, membership, key_of_sum, wanted)
        return False
    if key_of_sum.steps != BEFORE_TRAINING:
        coming = {position.activity for position in positions if position.steps <= key_of_sum.steps}
        if "exchanging" in coming:
            return True
    if any(position.activity == "leaving its call" for position in positions):
        return False

    sizes = sorted({positions[member].size for member in summing})
    if refusal := _refusal(network, membership.min_agents, key_of_sum, summing, sizes):
        if wanted:
            wanted.refusal = refusal
        return False
    (values,) = network.sum(Purpose.POOLED, wanted.terms if wanted else np.zeros(sizes[0]))
    with membership.lock:
        membership.take_total(key_of_sum, Total(values, network.view.number))
    if wanted and len(summing) < network.size:
        logging.getLogger("fedcons").warning(
            "%s leaves out %s, which had gone past it",
            *(_describe(key_of_sum), _others(network, summing)),
        )
    return False


def _await_replay(
    network: ViewNetwork, membership: Membership, key: SumKey, wanted: Wanted | None
) -> None:
    """The others are past this sum, and a second could give another total.

    If any has its total, that is on its way, and the member that wanted it will end the view.
    """
    with membership.lock:
        is_held = membership.totals.find(key) is not None
    (is_held_anywhere,) = network.any(Purpose.MEMBERSHIP, is_held)
    if not is_held_anywhere:
        if wanted:
            wanted.refusal = _not_made(key)
        return
    if wanted:
        with membership.lock:
            membership.ask_for_total()
    network.wait_for_end()


def _refusal(
    network: ViewNetwork, min_agents: int, key: SumKey, summing: list[int], sizes: list[int]
) -> str:
    """Under masks `min_agents` is at least 3, so no total shows one site's terms."""
    if len(sizes) > 1:
        return _other_size(key, sizes[0], sizes[-1])
    if len(summing) < min_agents:
        return (
            f"{_describe(key)} would stand on fewer than {min_agents} agents, since "
            f"{_others(network, summing)} did not call it there. {_SAME_PLACE}"
        )
    return ""


_SAME_PLACE = (
    "Every agent must call all_reduce at the same optimizer.steps. If their loops differ in "
    "length, call optimizer.finish() first"
)


def _others(network: ViewNetwork, summing: list[int]) -> str:
    return listed(rank for member, rank in enumerate(network.view.ranks) if member not in summing)


def _describe(key: SumKey) -> str:
    place = "before the first step" if key.steps == BEFORE_TRAINING else f"after step {key.steps}"
    return f"call {key.number + 1} of all_reduce {place}"


def _not_made(key: SumKey) -> str:
    return f"the other agents have not made {_describe(key)}, or made it long ago. {_SAME_PLACE}"


def _other_size(key: SumKey, first: int, second: int) -> str:
    return f"{_describe(key)} has {first} values at one agent, and {second} at another"
