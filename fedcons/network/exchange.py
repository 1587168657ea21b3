"""Neighbour exchanges and tree sums: all the communication that the rest of fedcons uses."""

import contextlib
import json
import operator
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fedcons import __version__
from fedcons.errors import InputError, Refusal
from fedcons.network.agreement import digest, require_same
from fedcons.network.graph import Graph, Topology
from fedcons.network.links import Links, launched_links
from fedcons.network.purposes import Purpose
from fedcons.network.study import Study, feasible
from fedcons.network.transport import Buffer

T = TypeVar("T")
Name = TypeVar("Name", str, int)
#: A sum has the form of its terms: a float for a number, and otherwise an array.
Total = Any
MAX_TEXT_BYTES = 64 * 2**20
#: A text's first message has a fixed size. It gives the length, and holds all of a short text.
_FIRST_BYTES = 256


@dataclass
class Traffic:
    rounds: int = 0  # sequential hops, the same on every agent
    bytes_sent: int = 0  # by this agent


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, RecursionError, OverflowError):
        raise InputError("another agent sent a message that is not of the expected form") from None


class Network:
    """One agent's place in a graph. Every agent must make the same calls in the same order."""

    def __init__(
        self,
        links: Links | None,
        topology: Topology = "ring",
        timeout: float = 60,
        seed: int = 0,
        study: Study | None = None,
    ) -> None:
        """Without links, the agent is alone."""
        self._links, self._arguments = links, (topology, timeout, seed)
        self._study = study
        self.rank, self.size = (links.rank, links.size) if links else (0, 1)
        self.traffic = Traffic()
        self._buffers: dict[tuple[str, int], tuple[str, Buffer, Buffer]] = {}
        #: Tells this network's messages from those of the process's other networks.
        self.serial = links.greetings + 1 if links else 0
        self.graph = self._agree_on_graph(topology, seed)
        self.neighbours: list[int] = self.graph.neighbours[self.rank]
        #: Metropolis weights of the neighbours.
        self.weights: np.ndarray = self.graph.metropolis[self.rank, self.neighbours]
        parents = self.graph.parents
        self.parent = parents[self.rank]
        self.shares_root = self.parent is not None and parents[self.parent] == self.rank
        self.children = [j for j in self.neighbours if parents[j] == self.rank and j != self.parent]
        if links:
            links.connect(self.neighbours, timeout)

    def __getstate__(self) -> dict[str, object]:
        """A copy has no links, and making one sends nothing."""
        return {**vars(self), "_links": None, "_study": None, "_buffers": {}}

    def reopen(self) -> "Network":
        """A network like this copy's original, over the agents that there are now."""
        network = open_network(*self._arguments)
        network.traffic = self.traffic
        return network

    def _agree_on_graph(self, topology: Topology, seed: int) -> Graph:
        if self._links is None:
            return Graph(topology, 1, seed)
        try:
            if study := self._study:
                topology = feasible(topology, study.names, study.listens, seed)
            graph = Graph(topology, self.size, seed)
        except InputError as error:
            self._links.exchange_greetings({"error": f"agent {self.rank}: {error}"})
            raise
        named = topology if isinstance(topology, str) else graph.edges
        own = {"version": __version__, "topology": named, "edges": digest(graph.edges)}
        greetings = self._links.exchange_greetings(own)
        for greeting in greetings:
            if "error" in greeting:
                raise InputError(str(greeting["error"]))
        require_same(greetings)
        return graph

    @property
    def masked(self) -> bool:
        """Whether masks have covered all so far."""
        return bool(self._study and self._study.masked)

    @property
    def hides_sums(self) -> bool:
        return bool(self._study and self._study.masks)

    def unmask(self, reason: str) -> None:
        """In a study, ask every site's consent to what comes next."""
        if self._study:
            self._study.unmask(reason)

    def dispatch(
        self,
        why: Purpose,
        what: str,
        values: np.ndarray,
        targets: Sequence[int],
        sources: Sequence[int],
        masked: bool = False,
    ) -> Callable[[], list[np.ndarray]]:
        """Send `values` to the targets. Returns what waits for as many from each source."""
        if self._study:
            self._study.release(targets, why, what, values.nbytes, masked)
        if self._links is None or not (targets or sources):
            return list
        outbox, inbox = Buffer(targets, values.size, outgoing=True), Buffer(sources, values.size)
        if targets:
            outbox.values[0] = values
            self.traffic.bytes_sent += 8 * (values.size + 1) * len(targets)
        wait = self._links.post(f"{what} of {values.size} values [{why.label}]", outbox, inbox)
        return lambda: wait() or list(inbox.values)

    def _move(
        self,
        why: Purpose,
        what: str,
        values: np.ndarray,
        to: Sequence[int],
        of: Sequence[int],
        masked: bool = False,
    ) -> list[np.ndarray]:
        return self.dispatch(why, what, values, to, of, masked)()

    def exchange(self, *parts: np.ndarray, what: str = "an exchange") -> np.ndarray:
        """Swap one flat message, whose purpose is the model, with every neighbour.

        Returns a row per neighbour, in a buffer that the next exchange overwrites.
        """
        size = sum(map(len, parts))
        if (what, size) not in self._buffers:
            boxes = Buffer(self.neighbours, size, outgoing=True), Buffer(self.neighbours, size)
            self._buffers[what, size] = (f"{what} of {size} values", *boxes)
        described, outbox, inbox = self._buffers[what, size]
        if self.neighbours:
            np.concatenate(parts, out=outbox.values[0])
        self.post(described, outbox, inbox)()
        return inbox.values

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        """Start an exchange in the caller's buffers. Returns the function that waits for it."""
        if self._links is None:
            return lambda: None
        if self._study:
            self._study.release(outbox.peers, Purpose.MODEL, what, outbox.values.nbytes, False)
        self.traffic.rounds += 1
        self.traffic.bytes_sent += 8 * (outbox.values.size + 1) * len(self.neighbours)
        return self._links.post(f"{what} [{Purpose.MODEL.label}]", outbox, inbox)

    def round_trips(self, repeats: int = 5) -> list[list[float]]:
        """[agent, agent, the quickest round trip in seconds] for every link."""
        measured: list[list[float]] = []
        token = np.zeros(1)
        for peer in self.neighbours:  # in ascending order, which is free of deadlock
            legs = [([peer], []), ([], [peer])][:: 1 if self.rank < peer else -1]
            times = []
            for _ in range(repeats):
                began = time.perf_counter()
                for targets, sources in legs:
                    self._move(Purpose.CONTROL, "a round trip", token, targets, sources)
                times.append(time.perf_counter() - began)
            measured += [[self.rank, peer, min(times)]] if self.rank < peer else []
        return sorted(self.merge(Purpose.CONTROL, measured, operator.add))

    def _sweep(
        self,
        own: T,
        combine: Callable[[T, T], T],
        move: Callable[[str, T, Sequence[int], Sequence[int]], list[T]],
    ) -> T:
        """Combine up the tree in a fixed order and pass the result down: the same bits for all."""
        total = reduce(combine, move("a tree sum", own, [], self.children), own)
        if self.parent is not None:
            above = [self.parent]
            if self.shares_root:
                (half,) = move("the root of a tree sum", total, above, above)
                total = combine(total, half) if self.rank < self.parent else combine(half, total)
            else:
                move("a tree sum", total, above, [])
                (total,) = move("a tree sum's result", total, [], above)
        move("a tree sum's result", total, self.children, [])
        self.traffic.rounds += self.graph.tree_hops
        return total

    def _reduce(self, why: Purpose, parts: Sequence[ArrayLike], peaks: int) -> list[Total]:
        """The largest of each of the first `peaks` parts, and the sum of each of the rest."""
        arrays = [np.asarray(part, dtype=np.float64) for part in parts]
        own, count = (
            np.concatenate([a.ravel() for a in arrays]),
            sum(a.size for a in arrays[:peaks]),
        )

        def combine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            total = a + b
            total[:count] = np.maximum(a[:count], b[:count])
            return total

        with np.errstate(invalid="ignore", over="ignore"):
            if (masks := self._study and self._study.masks) and peaks < len(parts):
                sweep = partial(self._sweep, move=partial(self._move, why, masked=True))
                total = masks.total(own[count:], own[:count], sweep)
            else:
                total = self._sweep(own, combine, partial(self._move, why))
        pieces = np.split(total, np.cumsum([a.size for a in arrays])[:-1])
        return [
            piece.reshape(a.shape) if a.ndim else float(piece[0])
            for piece, a in zip(pieces, arrays, strict=True)
        ]

    def sum(self, why: Purpose, *parts: ArrayLike) -> list[Total]:
        """Each array or number summed over all agents, in one tree sum."""
        return self._reduce(why, parts, 0)

    def mean(self, why: Purpose, *parts: ArrayLike) -> list[Total]:
        return [total / self.size for total in self.sum(why, *parts)]

    def max(self, why: Purpose, *parts: ArrayLike) -> list[Total]:
        return self._reduce(why, parts, len(parts))

    def any(self, why: Purpose, *flags: ArrayLike) -> list[Total]:
        """Whether each flag is set at any agent, but not at which. Masks can only count them."""
        pool = self.sum if self.hides_sums else self.max
        return [found > 0 for found in pool(why, *(np.asarray(f, dtype=bool) for f in flags))]

    def who(self, why: Purpose, flag: object) -> list[int]:
        """The agents at which a flag is set."""
        (flags,) = self.sum(why, (np.arange(self.size) == self.rank) * bool(flag))
        return np.flatnonzero(flags).tolist()

    def barrier(self) -> None:
        self.sum(Purpose.CONTROL, 0)

    def max_and_sum(self, why: Purpose, peaks: ArrayLike, *parts: ArrayLike) -> list[Total]:
        """The largest of each of `peaks`, which no mask hides, and each part's sum, at once."""
        return self._reduce(why, [peaks, *parts], 1)

    def max_and_mean(self, why: Purpose, peaks: ArrayLike, *parts: ArrayLike) -> list[Total]:
        largest, *totals = self.max_and_sum(why, peaks, *parts)
        return [largest, *(total / self.size for total in totals)]

    def broadcast(self, values: np.ndarray) -> np.ndarray:
        """Agent 0's parameters, bit for bit, along the shortest paths."""
        sources, hops = self.graph.from_first
        move = partial(self._move, Purpose.PARAMETERS, "a broadcast")
        if self.rank:
            (values,) = move(values, [], [sources[self.rank]])
        move(values, [j for j in sources if sources[j] == self.rank], [])
        self.traffic.rounds += hops
        return values

    def _move_text(
        self, why: Purpose, what: str, value: T, targets: Sequence[int], sources: Sequence[int]
    ) -> list[T]:
        text = json.dumps(value, separators=(",", ":")).encode() if targets else b""

        def pack(data: bytes, size: int) -> np.ndarray:
            return np.frombuffer(data.ljust(size + -size % 8), dtype=np.float64)

        first = np.r_[len(text), pack(text[:_FIRST_BYTES], _FIRST_BYTES)]
        heads = self._move(why, f"{what} (text)", first, targets, sources)
        received = []
        for index, peer in enumerate(targets or sources):
            length = heads[index][0] if sources else 0
            longest = max(length, len(text))
            if not 0 <= length <= longest <= MAX_TEXT_BYTES:
                raise InputError(
                    f"a message between agent {self.rank} and agent {peer} is over the limit of "
                    f"{MAX_TEXT_BYTES >> 20} MiB; drop the columns with the most levels"
                )
            tail = []
            if longest > _FIRST_BYTES:
                rest = pack(text[_FIRST_BYTES:], int(longest) - _FIRST_BYTES)
                ends = [peer] if targets else [], [peer] if sources else []
                tail = self._move(why, f"{what} (more text)", rest, *ends)
            if sources:
                data = b"".join(piece.tobytes() for piece in (heads[index][1:], *tail))
                received.append(json.loads(data[: int(length)]))
        return received

    def merge(self, why: Purpose, value: T, combine: Callable[[T, T], T]) -> T:
        """A tree sum of JSON values, with `combine` for addition."""
        own = json.loads(json.dumps(value))
        with _decoding():
            return self._sweep(own, combine, partial(self._move_text, why))

    def union(self, why: Purpose, sets: Sequence[Iterable[Name]]) -> list[list[Name]]:
        """Each set joined over all agents and sorted, with no trace of who holds what."""

        def join(ours: list[list[Name]], theirs: list[list[Name]]) -> list[list[Name]]:
            return [sorted(set(ours[k] + theirs[k])) for k in range(len(ours))]

        return self.merge(why, [sorted(set(members)) for members in sets], join)

    def gather(self, why: Purpose, value: T) -> list[T]:
        """Every agent's JSON value, by rank."""
        pairs = self.merge(why, [(self.rank, value)], lambda a, b: a + b)
        with _decoding():
            return [dict(pairs)[rank] for rank in range(self.size)]

    def all_equal(self, why: Purpose, checksum: str) -> bool:
        """Say whether every agent has the same checksum, which must not be empty."""
        common = self.merge(why, checksum, lambda ours, theirs: ours if ours == theirs else "")
        return common == checksum

    def agree(self, settings: Mapping[str, object]) -> None:
        """Raise on every agent, naming the key and both values, if any agent's settings differ."""
        if not self.all_equal(Purpose.SETTINGS, digest(settings)):
            require_same(self.gather(Purpose.SETTINGS, settings))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Local work that may raise InputError, which then ends every agent.

        Only the lowest agent at fault keeps its whole message. The rest hear its public part.
        """
        own: InputError | None = None
        try:
            yield
        except InputError as error:
            own = error
        faults = [(self.rank, own.public)] if own else []
        first = self.merge(Purpose.REFUSAL, faults, lambda a, b: sorted(a + b)[:1])
        if first:
            with _decoding():
                agent, public = int(first[0][0]), str(first[0][1])
            if own and agent == self.rank:
                raise Refusal(agent, str(own), public, own=True) from None
            raise Refusal(agent, public, public, own=False)

    @contextlib.contextmanager
    def unmetered(self) -> Iterator[None]:
        """Messages sent inside measure a method, and are not part of its traffic."""
        before = replace(self.traffic)
        try:
            yield
        finally:
            self.traffic = before

    def abandon(self, reason: str) -> None:
        if self._links is not None:
            self._links.abandon(reason)


def open_network(topology: Topology = "ring", timeout: float = 60, seed: int = 0) -> Network:
    """A graph over the agents that this process was launched with, or the study it has joined."""
    if study := Study.current:
        return Network(study.links, topology, study.timeout, seed, study)
    return Network(launched_links(), topology, timeout, seed)
