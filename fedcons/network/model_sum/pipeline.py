"""Moving the pieces of a sum, so that some are on the links while others are worked on."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.model_sum.routes import Place, Routes
from fedcons.network.transport import Series


@dataclass(frozen=True)
class PieceMessages:
    """One agent's memory for one piece, in float64 words."""

    place: Place
    #: The message from each child, the one that goes up, and the one that comes down. At the root,
    #: the last two are the same.
    partial_sums: list[np.ndarray]
    own_sum: np.ndarray
    total: np.ndarray
    #: The piece's own, from `add` until `take_total`.
    kept: np.ndarray


class Piece:
    """A part of what is summed. It alone knows what its messages mean. This one is empty."""

    #: The length of each of its messages, and of `PieceMessages.kept`.
    words = 0
    kept_words = 0

    def add(self, messages: PieceMessages) -> None:
        """Write `own_sum`, from this agent's term and the partial sums."""

    def take_total(self, messages: PieceMessages) -> None:
        """Use `total`, which is the same at every agent. It is still being sent, and must stay.

        The other messages have arrived, so their memory may be overwritten.
        """


@dataclass(frozen=True)
class _Slot:
    """A piece, and the rows that hold its messages. A row has one more word, for the link."""

    piece: Piece
    messages: PieceMessages
    child_rows: list[np.ndarray]
    own_row: np.ndarray
    total_row: np.ndarray


@dataclass(frozen=True, order=True)
class _Turn:
    """An agent's passing on of one piece. Agents take their turns in this order."""

    hops: int
    #: The piece's number in the sum.
    number: int
    is_down: bool


@dataclass(frozen=True)
class _Wave:
    """The pieces that are under way together, as one agent sees them."""

    numbers: range
    turns: list[_Turn]
    #: The neighbours' turns that send to this agent, each with its sender, in their order.
    arrivals: list[tuple[_Turn, int]]


class ModelSum:
    """Sums the same pieces again and again. Every agent must make one for pieces of the same sizes.

    A *header* may go with a sum as piece 0, and its total is taken before any other's.

    The pieces go in *waves* of as many as fit in a fixed memory, whatever an agent's degree. Within
    a wave, an agent passes on every piece that has made no hop, then those that have made one, and
    so on. So it waits only for messages from an earlier turn, which rules out deadlock.
    """

    def __init__(
        self, network: Network, routes: Routes, pieces: Sequence[Piece], memory_words: int
    ) -> None:
        """`memory_words` is about how much memory a wave may take."""
        self._network = network
        self._routes = routes
        self._pieces = dict(enumerate(pieces, 1))
        self.piece_count = len(pieces)
        self._places = [routes.place(network.rank, number) for number in range(len(pieces) + 1)]
        self._waves = [self._plan(numbers) for numbers in self._divide(memory_words)]
        self._waves_without_header = [self._plan(self._waves[0].numbers[1:]), *self._waves[1:]]

        needs = [sum(self._words_needed(n) for n in wave.numbers if n) for wave in self._waves]
        #: It is in use only during `run`, and the caller may use it at other times.
        self.memory = np.zeros(max(memory_words, *needs))
        self._slots: dict[int, _Slot] = {}
        for wave in self._waves:
            free = self.memory
            for number in filter(None, wave.numbers):
                self._slots[number] = _lay_out(self._pieces[number], self._places[number], free)
                free = free[self._words_needed(number) :]

        self._words = sum(piece.words for piece in pieces)
        self._bytes_by_peer: Counter[int] = Counter()
        for slot in self._slots.values():
            self._bytes_by_peer += _bytes_by_peer(slot)

    def _words_needed(self, number: int) -> int:
        return _words_needed(self._pieces[number], self._places[number])

    def _divide(self, memory_words: int) -> list[range]:
        """Cut the pieces into waves, each of a multiple of N, so that all agents work alike."""
        starts, used, end = [0], 0, len(self._pieces) + 1
        for first in range(1, end, self._network.size):
            pieces = [self._pieces[n] for n in range(first, min(first + self._network.size, end))]
            needed = sum(self._routes.messages_held * p.words + p.kept_words for p in pieces)
            if used and used + needed > memory_words:
                starts.append(first)
                used = 0
            used += needed
        return [range(start, stop) for start, stop in zip(starts, [*starts[1:], end], strict=True)]

    def _plan(self, numbers: range) -> _Wave:
        turns, arrivals = [], []
        for number in numbers:
            place = self._places[number]
            turns += [_Turn(place.hops_up, number, False), _Turn(place.hops_down, number, True)]
            for child in place.children:
                hops = self._routes.place(child, number).hops_up
                arrivals.append((_Turn(hops, number, False), child))
            if place.parent is not None:
                arrivals.append((_Turn(place.hops_down - 1, number, True), place.parent))
        return _Wave(numbers, sorted(turns), sorted(arrivals))

    def run(self, header: Piece | None, masked: bool = False) -> None:
        """Sum any header and every piece. It returns when this agent has taken all the totals.

        `masked` tells a study that the pieces hide their terms.
        """
        waves, words, bytes_by_peer = self._waves_without_header, self._words, self._bytes_by_peer
        if header is not None:
            place = self._places[0]
            self._slots[0] = _lay_out(header, place, np.zeros(_words_needed(header, place)))
            waves, words = self._waves, words + header.words
            bytes_by_peer = bytes_by_peer + _bytes_by_peer(self._slots[0])
        series = self._network.begin_series(
            f"a sum by optimizer {self._network.serial} of {8 * words} bytes",
            bytes_by_peer,
            hops=self._routes.hops * len(self._waves),
            masked=masked,
        )
        for wave in waves:
            self._run_wave(wave, series)

    def _run_wave(self, wave: _Wave, series: Series) -> None:
        waits = self._post_receives(wave, series)
        has_header = 0 not in wave.numbers
        complete: list[_Slot] = []
        for turn in wave.turns:
            slot = self._slots[turn.number]
            parent, children = slot.messages.place.parent, slot.messages.place.children
            if not turn.is_down:
                for child in children:
                    waits[turn.number, child]()
                slot.piece.add(slot.messages)
                if parent is not None:
                    series.send([parent], slot.own_row)
                continue

            if parent is not None:
                waits[turn.number, parent]()
            series.send(children, slot.total_row)
            if turn.number == 0:
                has_header = True
                complete.insert(0, slot)
            else:
                complete.append(slot)
            if has_header:
                for done in complete:
                    done.piece.take_total(done.messages)
                complete.clear()
        series.wait_for_sends()  # since the next wave uses the same memory

    def _post_receives(
        self, wave: _Wave, series: Series
    ) -> dict[tuple[int, int], Callable[[], None]]:
        """Ask for every message at once, since gloo sends none until it has been asked for.

        Returns the function that waits for each, by its piece's number and its sender.
        """
        waits = {}
        for turn, sender in wave.arrivals:
            slot = self._slots[turn.number]
            if turn.is_down:
                row = slot.total_row
            else:
                row = slot.child_rows[slot.messages.place.children.index(sender)]
            waits[turn.number, sender] = series.receive(sender, row)
        return waits


def _row_count(place: Place) -> int:
    """The root's own sum is the total, so it needs one row less."""
    return len(place.children) + (1 if place.parent is None else 2)


def _words_needed(piece: Piece, place: Place) -> int:
    return _row_count(place) * (piece.words + 1) + piece.kept_words


def _lay_out(piece: Piece, place: Place, memory: np.ndarray) -> _Slot:
    """Give a piece the start of `memory`."""
    kept, rest = memory[: piece.kept_words], memory[piece.kept_words : _words_needed(piece, place)]
    rows, children = list(rest.reshape(_row_count(place), -1)), len(place.children)
    words = [row[:-1] for row in rows]
    messages = PieceMessages(place, words[:children], words[children], words[-1], kept)
    return _Slot(piece, messages, rows[:children], own_row=rows[children], total_row=rows[-1])


def _bytes_by_peer(slot: _Slot) -> Counter[int]:
    """One message of a piece goes each way along each edge of its tree."""
    peers = [*slot.messages.place.children, slot.messages.place.parent]
    return Counter({peer: slot.total_row.nbytes for peer in peers if peer is not None})
