"""Tree sums that cost no round: each hop travels beside an exchange that happens anyway."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


@dataclass(frozen=True)
class _Hop:
    """One agent's part in one hop of a tree sum."""

    targets: list[int]
    sources: list[int]
    #: Whether what it receives is a part to add, and not the total.
    adds: bool


def _plan(network: Network, hop: int) -> _Hop:
    """Parts rise a level at each hop, two roots then swap theirs, and the total comes back down."""
    height, has_two_roots = divmod(network.graph.tree_hops, 2)
    depth = network.graph.depths[network.rank]
    parent = [] if network.parent is None else [network.parent]
    if hop < height:
        senders = height - hop
        targets = parent if depth == senders else []
        sources = network.children if depth == senders - 1 else []
        return _Hop(targets, sources, adds=True)
    if hop == height and has_two_roots:
        other_root = parent if depth == 0 else []
        return _Hop(other_root, other_root, adds=True)
    senders = hop - height - has_two_roots
    targets = network.children if depth == senders else []
    sources = parent if depth == senders + 1 else []
    return _Hop(targets, sources, adds=False)


@dataclass
class LateSum:
    """A tree sum whose total comes `tree_hops` exchanges after its launch, at every agent alike.

    No message is under way between exchanges, so its fields are all that a checkpoint needs.
    """

    #: This agent's part so far, and in the end the total. None when no sum is on its way.
    values: np.ndarray | None = None
    hops: int = 0

    def launch(self, values: np.ndarray) -> None:
        self.values = values
        self.hops = 0

    def take(self, network: Network) -> np.ndarray | None:
        """Return the total if it has come. It is given only once."""
        if self.hops < network.graph.tree_hops:
            return None
        total, self.values = self.values, None
        return total

    def hop(self, network: Network, why: Purpose) -> Callable[[], None]:
        """Start the next hop, if one is left. Returns the function that ends it."""
        own, number = self.values, self.hops
        if own is None or number >= network.graph.tree_hops:
            return lambda: None
        hop = _plan(network, number)
        wait = network.dispatch(why, "a late sum", own, hop.targets, hop.sources)

        def end() -> None:
            received = wait()
            if hop.adds:
                self.values = sum(received, own)
            else:
                self.values = received[0] if received else own
            self.hops = number + 1

        return end
