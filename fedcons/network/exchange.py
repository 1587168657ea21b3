"""Neighbour exchanges and tree sums: all the communication that the rest of fedcons uses."""

import contextlib
import json
import operator
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedcons.errors import InputError, Refusal
from fedcons.network.agreement import digest, require_same
from fedcons.network.graph import Graph, Topology
from fedcons.network.links import Links
from fedcons.network.packing.records import if_malformed
from fedcons.network.packing.text import transfer_json
from fedcons.network.purposes import Purpose
from fedcons.network.study import Safeguards, without_figures
from fedcons.network.transport import Buffer, Carrier, Series

if TYPE_CHECKING:
    from fedcons.network.masking.masks import Masks, TreeSum

T = TypeVar("T")
Name = TypeVar("Name", str, int)
#: A sum has the form of its terms: a float for a number, and otherwise an array.
Total = Any
_UNEXPECTED = "another agent sent a message that is not of the expected form"


@dataclass
class Traffic:
    """What a network has cost so far."""

    rounds: int = 0  # sequential hops, the same on every agent
    bytes_sent: int = 0  # by this agent


class Network:
    """One agent's place in a graph. Every agent must make the same calls in the same order.

    An *exchange* swaps a message with each neighbour. A *tree sum* passes values up and down a
    spanning tree in a fixed order, so that every agent gets the same bits.
    `open_network` in opening.py makes one, after checking that all agents have the same graph.
    """

    def __init__(
        self,
        links: Links | None,
        topology: Topology | Graph = "ring",
        timeout: float = 60,
        study: Safeguards | None = None,
    ) -> None:
        """Open the links to the neighbours. Without links, the agent is alone."""
        self._study = study
        self._buffers: dict[str, tuple[Buffer, Buffer]] = {}
        self.traffic = Traffic()
        size = links.size if links else 1
        graph = topology if isinstance(topology, Graph) else Graph(topology, size)
        #: Tells this network's messages from those of the process's other networks.
        self.serial = links.greetings if links else 0
        self._take_place(links, graph)
        if links:
            links.connect(self.neighbours, timeout)

    def _take_place(self, links: Carrier | None, graph: Graph) -> None:
        self._links = links
        self.rank = links.rank if links else 0
        self.size = graph.size
        self.graph = graph
        self.neighbours: list[int] = self.graph.neighbours[self.rank]
        #: Metropolis weights of the neighbours.
        self.weights: np.ndarray = self.graph.metropolis[self.rank, self.neighbours]
        parents = self.graph.parents
        self.parent = parents[self.rank]
        #: Whether it is one of the tree's two roots, each of which is the other's parent.
        self.shares_root = self.parent is not None and parents[self.parent] == self.rank
        self.children = [j for j in self.neighbours if parents[j] == self.rank and j != self.parent]

    # Messages between neighbours

    def exchange(self, *parts: np.ndarray, what: str = "an exchange") -> np.ndarray:
        """Swap one flat message, whose purpose is the model, with every neighbour.

        Returns a row per neighbour, in a buffer that the next exchange overwrites.
        """
        size = sum(map(len, parts))
        what = f"{what} of {size} values"
        if what not in self._buffers:
            outbox = Buffer(self.neighbours, size, outgoing=True)
            self._buffers[what] = outbox, Buffer(self.neighbours, size)
        outbox, inbox = self._buffers[what]
        if self.neighbours:
            np.concatenate(parts, out=outbox.values[0])
        wait = self.post(what, outbox, inbox)
        wait()
        return inbox.values

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        """Start an exchange in the caller's buffers. Returns the function that waits for it."""
        if self._study:
            self._study.release(outbox.peers, Purpose.MODEL, what, outbox.values.nbytes, False)
        if self._links is None:
            return lambda: None
        self.traffic.rounds += 1
        self.traffic.bytes_sent += outbox.bytes_on_wire
        return self._links.post(f"{what} [{Purpose.MODEL.label}]", outbox, inbox)

    def begin_series(
        self, what: str, bytes_by_peer: Mapping[int, int], hops: int, masked: bool = False
    ) -> Series:
        """Count and audit many messages about the model at once, and let the caller send them."""
        if self._links is None:
            raise RuntimeError("an agent that is alone has no links to send on")
        if self._study:
            for peer, size in bytes_by_peer.items():
                self._study.release([peer], Purpose.MODEL, what, size, masked)
        self.traffic.rounds += hops
        self.traffic.bytes_sent += sum(bytes_by_peer.values())
        what = f"{what} [{Purpose.MODEL.label}]"
        return Series(what, self._links.begin_operation(what, bytes_by_peer, bytes_by_peer))

    def dispatch(
        self,
        why: Purpose,
        what: str,
        values: np.ndarray,
        targets: Sequence[int],
        sources: Sequence[int],
        masked: bool = False,
    ) -> Callable[[], list[np.ndarray]]:
        """Start to send `values` to some neighbours, and to receive as many from some.

        Returns the function that waits, and gives the values from each source. It counts no round.
        """
        if self._study:
            self._study.release(targets, why, what, values.nbytes, masked)
        if self._links is None or not (targets or sources):
            return list
        outbox, inbox = Buffer(targets, values.size, outgoing=True), Buffer(sources, values.size)
        if targets:
            outbox.values[0] = values
        self.traffic.bytes_sent += outbox.bytes_on_wire
        wait = self._links.post(f"{what} of {values.size} values [{why.label}]", outbox, inbox)

        def received() -> list[np.ndarray]:
            wait()
            return list(inbox.values)

        return received

    def _transfer(
        self,
        why: Purpose,
        what: str,
        values: np.ndarray,
        targets: Sequence[int],
        sources: Sequence[int],
        masked: bool = False,
    ) -> list[np.ndarray]:
        """Dispatch, and wait."""
        return self.dispatch(why, what, values, targets, sources, masked)()

    def broadcast(
        self, values: np.ndarray, why: Purpose = Purpose.COMMON_MODEL, source: int = 0
    ) -> np.ndarray:
        """Return one agent's parameters, bit for bit. They travel along the shortest paths."""
        sources, hops = self.graph.paths_to(source)
        transfer = partial(self._transfer, why, "a broadcast")
        if self.rank != source:
            (values,) = transfer(values, [], [sources[self.rank]])
        transfer(values, [agent for agent in sources if sources[agent] == self.rank], [])
        self.traffic.rounds += hops
        return values

    def round_trips(self, repeats: int = 5) -> list[list[float]]:
        """Return [agent, agent, the quickest round trip in seconds] for every link."""
        transfer = partial(self._transfer, Purpose.CONTROL, "a round trip", np.zeros(1))
        measured: list[list[float]] = []
        for peer in self.neighbours:  # in ascending order, which is free of deadlock
            times = []
            for _ in range(repeats):
                began = time.perf_counter()
                if self.rank < peer:
                    transfer([peer], [])
                    transfer([], [peer])
                else:
                    transfer([], [peer])
                    transfer([peer], [])
                times.append(time.perf_counter() - began)
            if self.rank < peer:
                measured.append([self.rank, peer, min(times)])
        return sorted(self.merge(Purpose.CONTROL, measured, operator.add))

    # Tree sums of numbers

    def sum(self, why: Purpose, *parts: ArrayLike) -> list[Total]:
        """Sum each array or number over all agents, in one tree sum."""
        return self._reduce(why, maximised=[], summed=parts)

    def rough_sum(self, why: Purpose, terms: np.ndarray) -> np.ndarray:
        """Sum a vector. Under masks that takes half the bytes of `sum`, and loses what is tiny.

        Terms of int64 then take only their own bytes, and their sums are exact.
        """
        if self.masks is None:
            return np.asarray(self.sum(why, terms)[0])
        with np.errstate(invalid="ignore", over="ignore"):
            return self.masks.rough_total(terms, self._masked_tree_sum(why))

    def mean(self, why: Purpose, *parts: ArrayLike) -> list[Total]:
        return [total / self.size for total in self.sum(why, *parts)]

    def max(self, why: Purpose, *parts: ArrayLike) -> list[Total]:
        return self._reduce(why, maximised=parts, summed=[])

    def max_and_sum(self, why: Purpose, peaks: ArrayLike, *parts: ArrayLike) -> list[Total]:
        """Return the largest of each of `peaks`, which no mask hides, and then each part's sum."""
        return self._reduce(why, maximised=[peaks], summed=parts)

    def max_and_mean(self, why: Purpose, peaks: ArrayLike, *parts: ArrayLike) -> list[Total]:
        largest, *totals = self.max_and_sum(why, peaks, *parts)
        return [largest, *(total / self.size for total in totals)]

    def any(self, why: Purpose, *flags: ArrayLike) -> list[Total]:
        """Say whether each flag is set anywhere, but not where. Masks can only count them."""
        pool = self.sum if self.hides_sums else self.max
        return [found > 0 for found in pool(why, *(np.asarray(f, dtype=bool) for f in flags))]

    def who(self, why: Purpose, flag: object) -> list[int]:
        """List the agents at which a flag is set."""
        own = np.zeros(self.size)
        own[self.rank] = bool(flag)
        (flags,) = self.sum(why, own)
        return np.flatnonzero(flags).tolist()

    def barrier(self) -> None:
        self.sum(Purpose.CONTROL, 0)

    def _reduce(
        self, why: Purpose, maximised: Sequence[ArrayLike], summed: Sequence[ArrayLike]
    ) -> list[Total]:
        """Return the maxima of some parts and then the sums of others, from one tree sum."""
        arrays = [np.asarray(part, dtype=np.float64) for part in (*maximised, *summed)]
        own = np.concatenate([array.ravel() for array in arrays])
        maxima = sum(array.size for array in arrays[: len(maximised)])

        def combine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            total = a + b
            total[:maxima] = np.maximum(a[:maxima], b[:maxima])
            return total

        with np.errstate(invalid="ignore", over="ignore"):
            if self.masks and summed:
                total = self.masks.total(own[maxima:], own[:maxima], self._masked_tree_sum(why))
            else:
                total = self._tree_sum(own, combine, partial(self._transfer, why))
        pieces = np.split(total, np.cumsum([array.size for array in arrays])[:-1])
        return [
            piece.reshape(array.shape) if array.ndim else float(piece[0])
            for piece, array in zip(pieces, arrays, strict=True)
        ]

    def _masked_tree_sum(self, why: Purpose) -> "TreeSum":
        return partial(self._tree_sum, transfer=partial(self._transfer, why, masked=True))

    def _tree_sum(
        self,
        own: T,
        combine: Callable[[T, T], T],
        transfer: Callable[[str, T, Sequence[int], Sequence[int]], list[T]],
    ) -> T:
        """Combine up the tree in a fixed order and pass the result down: the same bits for all."""
        total = reduce(combine, transfer("a tree sum", own, [], self.children), own)
        if self.parent is not None:
            parent = [self.parent]
            if self.shares_root:
                (half,) = transfer("the root of a tree sum", total, parent, parent)
                total = combine(total, half) if self.rank < self.parent else combine(half, total)
            else:
                transfer("a tree sum", total, parent, [])
                (total,) = transfer("a tree sum's result", total, [], parent)
        transfer("a tree sum's result", total, self.children, [])
        self.traffic.rounds += self.graph.tree_hops
        return total

    # Tree sums of JSON values, which no mask hides

    def merge(self, why: Purpose, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine every agent's JSON value in a tree sum, with `combine` for addition."""
        own = json.loads(json.dumps(value))  # so that it has the types that the others' will
        transfer = partial(transfer_json, partial(self._transfer, why), self.rank)
        with if_malformed(InputError(_UNEXPECTED)):
            return self._tree_sum(own, combine, transfer)

    def union(self, why: Purpose, sets: Sequence[Iterable[Name]]) -> list[list[Name]]:
        """Unite each set over all agents and sort it, leaving no trace of who holds what."""

        def unite(ours: list[list[Name]], theirs: list[list[Name]]) -> list[list[Name]]:
            return [sorted(set(ours[k] + theirs[k])) for k in range(len(ours))]

        return self.merge(why, [sorted(set(members)) for members in sets], unite)

    def gather(self, why: Purpose, value: T) -> list[T]:
        """Return every agent's JSON value, by rank."""
        pairs = self.merge(why, [(self.rank, value)], operator.add)
        with if_malformed(InputError(_UNEXPECTED)):
            by_rank = dict(pairs)
            return [by_rank[rank] for rank in range(self.size)]

    def all_equal(self, why: Purpose, checksum: str) -> bool:
        """Say whether every agent has the same checksum, which must not be empty."""
        common = self.merge(why, checksum, lambda ours, theirs: ours if ours == theirs else "")
        return common == checksum

    def agree(self, settings: Mapping[str, object]) -> None:
        """Raise on every agent, naming the key and both values, if any agent's settings differ."""
        if not self.all_equal(Purpose.SETTINGS, digest(settings)):
            require_same(self.gather(Purpose.SETTINGS, settings))

    # Failing together

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Surround local work that may raise InputError, which then ends every agent.

        Only the lowest agent at fault keeps its whole message. The rest hear its public part.
        """
        own: InputError | None = None
        try:
            yield
        except InputError as error:
            own = error
        faults = []
        if own:
            faults = [(self.rank, without_figures(own.public) if self._study else own.public)]
        lowest = self.merge(Purpose.REFUSAL, faults, lambda a, b: sorted(a + b)[:1])
        if not lowest:
            return
        with if_malformed(InputError(_UNEXPECTED)):
            agent, public = lowest[0]
            agent, public = int(agent), str(public)
        if own and agent == self.rank:
            refusal = Refusal(agent, str(own), public, own=True)
            refusal.is_pooled = own.is_pooled
            raise refusal from None
        raise Refusal(agent, public, public, own=False)

    def abandon(self, reason: str) -> None:
        """Tell the other agents that this one cannot go on."""
        if self._links is not None:
            self._links.abandon(reason)

    # Measuring, and a study's masks

    @contextlib.contextmanager
    def unmetered(self) -> Iterator[None]:
        """Surround messages that measure a method, and so are not part of its traffic."""
        before = replace(self.traffic)
        try:
            yield
        finally:
            self.traffic = before

    @property
    def masked(self) -> bool:
        """Whether masks have covered all so far."""
        return self._study is not None and self._study.masked

    @property
    def hides_sums(self) -> bool:
        """Whether sums are masked."""
        return self.masks is not None

    @property
    def masks(self) -> "Masks | None":
        return self._study.masks if self._study else None

    @property
    def min_count(self) -> int:
        """The fewest rows that a total may stand on."""
        return self._study.min_count if self._study else 1

    @property
    def allows_unmasked(self) -> bool:
        """Whether `unmask` would pass."""
        return not (self._study and self._study.objectors)

    def unmask(self, reason: str, remedy: str = "") -> None:
        """In a study, require every site's consent to what comes next."""
        if self._study:
            self._study.unmask(reason, remedy)
