"""Neighbour exchanges and tree sums: all the communication that the rest of fedcons uses."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from fedcons import __version__
from fedcons.errors import InputError
from fedcons.network.agreement import digest, require_same
from fedcons.network.graph import Graph, Topology
from fedcons.network.wire import Buffer, current_wire

T = TypeVar("T")
MAX_TEXT_BYTES = 64 * 2**20
#: A text's first message has a fixed size. It gives the length, and holds all of a short text.
_FIRST_BYTES = 256


@dataclass
class Traffic:
    rounds: int = 0  # sequential hops, the same on every agent
    bytes_sent: int = 0  # by this agent


class Network:
    """One agent's place in a graph. Every agent must make the same calls in the same order."""

    def __init__(
        self, topology: Topology = "ring", timeout: float = 60, seed: int = 0, alone: bool = False
    ) -> None:
        self._wire = wire = None if alone else current_wire()
        self.rank, self.size = (wire.rank, wire.size) if wire else (0, 1)
        self.traffic = Traffic()
        self._buffers: dict[tuple[str, int], tuple[str, Buffer, Buffer]] = {}
        self.graph = self._agree_on_graph(topology, seed)
        self.neighbours: list[int] = self.graph.neighbours[self.rank]
        #: Metropolis weights of the neighbours.
        self.weights: np.ndarray = self.graph.metropolis[self.rank, self.neighbours]
        parents = self.graph.parents
        self.parent = parents[self.rank]
        self.shares_root = self.parent is not None and parents[self.parent] == self.rank
        self.children = [j for j in self.neighbours if parents[j] == self.rank and j != self.parent]
        if wire:
            wire.connect(self.neighbours, timeout)

    def _agree_on_graph(self, topology: Topology, seed: int) -> Graph:
        if self._wire is None:
            return Graph(topology, 1, seed)
        try:
            graph = Graph(topology, self.size, seed)
        except InputError as error:
            self._wire.meet({"error": f"agent {self.rank}: {error}"})
            raise
        named = topology if isinstance(topology, str) else graph.edges
        greetings = self._wire.meet(
            {"version": __version__, "topology": named, "edges": digest(graph.edges)}
        )
        for greeting in greetings:
            if "error" in greeting:
                raise InputError(greeting["error"])
        require_same(greetings)
        return graph

    def _move(
        self, what: str, values: np.ndarray, targets: Sequence[int], sources: Sequence[int]
    ) -> list[np.ndarray]:
        """Send `values` to the targets, and return as many values from each source."""
        if self._wire is None or not (targets or sources):
            return []
        outbox = Buffer(1, values.size) if targets else None
        inbox = Buffer(len(sources), values.size) if sources else None
        if outbox:
            outbox.values[0] = values
            self.traffic.bytes_sent += 8 * (values.size + 1) * len(targets)
        self._wire.transfer(f"{what} of {values.size} values", outbox, targets, inbox, sources)
        return list(inbox.values) if inbox else []

    def exchange(self, *parts: np.ndarray, what: str = "an exchange") -> np.ndarray:
        """Swap one flat message with every neighbour.

        Returns a row per neighbour, in a buffer that the next exchange overwrites.
        """
        size = sum(map(len, parts))
        if (what, size) not in self._buffers:
            boxes = Buffer(1, size), Buffer(len(self.neighbours), size)
            self._buffers[what, size] = (f"{what} of {size} values", *boxes)
        described, outbox, inbox = self._buffers[what, size]
        if self._wire is not None:
            np.concatenate(parts, out=outbox.values[0])
            self._wire.transfer(described, outbox, self.neighbours, inbox, self.neighbours)
            self.traffic.rounds += 1
            self.traffic.bytes_sent += 8 * (size + 1) * len(self.neighbours)
        return inbox.values

    def round_trips(self, repeats: int = 5) -> list[list[Any]]:
        """[agent, agent, the quickest round trip in seconds] for every link."""
        measured, token = [], np.zeros(1)
        for peer in self.neighbours:  # in ascending order, which is free of deadlock
            legs = [([peer], []), ([], [peer])][:: 1 if self.rank < peer else -1]
            times = []
            for _ in range(repeats):
                began = time.perf_counter()
                for targets, sources in legs:
                    self._move("a round trip", token, targets, sources)
                times.append(time.perf_counter() - began)
            measured += [[self.rank, peer, min(times)]] if self.rank < peer else []
        return sorted(self.merge(measured, list.__add__))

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

    def _reduce(self, parts: Sequence[Any], combine: Callable[..., np.ndarray]) -> list[Any]:
        arrays = [np.asarray(part, dtype=np.float64) for part in parts]
        with np.errstate(invalid="ignore", over="ignore"):
            total = self._sweep(np.concatenate([a.ravel() for a in arrays]), combine, self._move)
        pieces = np.split(total, np.cumsum([a.size for a in arrays])[:-1])
        return [
            piece.reshape(a.shape) if a.ndim else float(piece[0])
            for piece, a in zip(pieces, arrays, strict=True)
        ]

    def sum(self, *parts: Any) -> list[Any]:
        """Each array or number summed over all agents, in one tree sum."""
        return self._reduce(parts, np.add)

    def mean(self, *parts: Any) -> list[Any]:
        return [total / self.size for total in self.sum(*parts)]

    def max(self, *parts: Any) -> list[Any]:
        return self._reduce(parts, np.maximum)

    def max_and_mean(self, peaks: Sequence[float] | np.ndarray, *parts: Any) -> list[Any]:
        """The largest of each of `peaks`, then the mean of each part, in one tree sum."""
        count = len(peaks)

        def combine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            total = a + b
            total[:count] = np.maximum(a[:count], b[:count])
            return total

        largest, *totals = self._reduce([peaks, *parts], combine)
        return [largest, *(total / self.size for total in totals)]

    def broadcast(self, values: np.ndarray) -> np.ndarray:
        """Agent 0's values."""
        return self.sum(values if self.rank == 0 else np.zeros_like(values))[0]

    def _move_text(
        self, what: str, value: Any, targets: Sequence[int], sources: Sequence[int]
    ) -> list[Any]:
        text = json.dumps(value, separators=(",", ":")).encode() if targets else b""

        def pack(data: bytes, size: int) -> np.ndarray:
            return np.frombuffer(data.ljust(size + -size % 8), dtype=np.float64)

        first = np.r_[len(text), pack(text[:_FIRST_BYTES], _FIRST_BYTES)]
        heads = self._move(f"{what} (text)", first, targets, sources)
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
                tail = self._move(f"{what} (more text)", rest, *ends)
            if sources:
                data = b"".join(piece.tobytes() for piece in (heads[index][1:], *tail))
                received.append(json.loads(data[: int(length)]))
        return received

    def merge(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        """A tree sum of JSON values, with `combine` for addition."""
        return self._sweep(json.loads(json.dumps(value)), combine, self._move_text)

    def gather(self, value: Any) -> list[Any]:
        """Every agent's JSON value, by rank."""
        pairs = self.merge([[self.rank, value]], lambda a, b: a + b)
        return [entry for _, entry in sorted(pairs, key=lambda pair: pair[0])]

    def agree(self, settings: Mapping[str, Any]) -> None:
        """Raise on every agent, naming the key and both values, if any agent's settings differ."""
        if self.merge(digest(settings), lambda a, b: a if a == b else "") == "":
            require_same(self.gather(settings))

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
        first = self.merge([[self.rank, own.public]] if own else [], lambda a, b: sorted(a + b)[:1])
        if first:
            agent, public = first[0]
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
        if self._wire is not None:
            self._wire.abandon(reason)


class Refusal(InputError):
    """One agent's InputError, as every agent raises it."""

    def __init__(self, agent: int, message: str, public: str, own: bool) -> None:
        super().__init__(f"agent {agent}: {message}", f"agent {agent}: {public}")
        self.agent, self.own = agent, own

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, (str(self), self.public), {"own": self.own}
