"""Mixing with the neighbours: each exchange is one hop, and travels during the next backward pass.

With s for the values that an agent last sent, E for `local_steps` and c for the multipliers' rate::

    x ← x + Σ w_ij (s_j − s)
    μ ← μ + (c/E) Σ w_ij min(r_i, r_j)(s_j − s)

Both ends of an edge use the same numbers, so the multipliers go on adding up to 0.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain

import numpy as np
import torch

from fedcons.optim import state
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.gradients import CorrectedGradients
from fedcons.optim.loop.mixing.base import LoopStatus, Mixing, Part
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.header import header_type, read_status, write_status
from fedcons.optim.loop.mixing.messages import Messages
from fedcons.optim.loop.mixing.staging import Staging
from fedcons.optim.numerics.verdict import ratio
from fedcons.optim.replica.pieces import pieces, squared_norm

#: The range of c. The faster rate pays only where disagreement fades fast.
_SLOWEST_RATE, _FASTEST_RATE = 0.04, 0.1
#: The disagreement is measured on one in so many pieces of a tensor.
_MEASURED_EVERY = 8


class NeighbourMixing(Mixing):
    """Exchanges one agent's parameters with its neighbours, and moves the multipliers.

    An exchange is `stage`, `send` and, in the next step, `receive`. Each `LoopStatus` rides
    along, and has reached all the others after as many exchanges as the graph's diameter.

    With `compress`, a message holds the rounded change of s, and both ends add those changes up.
    What rounding loses stays in x − s, and so goes into the next message.
    """

    #: Up to 131,072 values share a unit, and fewer bits would round most of them to 0.
    fewest_bits = 8
    gradients: CorrectedGradients
    _news: LoopStatus

    def _set_up(self, form: GroupForm) -> None:
        self._network = network = self._replica.network
        settings, tensors = self._settings, self._tensors
        self._weights: list[float] = network.weights.tolist()
        self._rate = _SLOWEST_RATE
        if settings.local_steps == 1:
            self._rate = min(max(network.graph.gap / 4, _SLOWEST_RATE), _FASTEST_RATE)

        header = header_type(len(tensors), len(self._local_step.statistics.signs))
        self._codec = CODECS[settings.compress] if settings.compress else None
        #: s, of this agent and of each neighbour. Without a codec, these are the messages too.
        self._sent = Messages(network, header, tensors)
        self._messages = self._sent
        if self._codec:
            self._messages = Messages(network, header, tensors, self._codec.bits)
            shapes = {piece.shape for piece in chain.from_iterable(self._sent.own.pieces)}
            rows = torch.empty(2, max(map(math.prod, shapes)), dtype=torch.float32, device="cpu")
            #: For each shape of piece, views for a change and its rounding: shaped, and then flat.
            self._changes = {
                shape: [*rows[:, : shape.numel()].view(2, *shape), *rows[:, : shape.numel()]]
                for shape in shapes
            }
        self._differences = _scratch_for(self._sent.own.pieces)
        self._staging = Staging()
        self._wait: Callable[[], None] | None = None
        #: Whether the exchange that is under way is of weights that have since been replaced.
        self._is_stale = False

        # A neighbour's values are spent once they are mixed in, unless a codec adds to them.
        spare = None if self._codec else self._sent.theirs[0].tensors
        statistics = self._local_step.statistics
        self._uses, self._clipping = statistics.uses, statistics.clipping
        self.gradients = CorrectedGradients(
            tensors, self.multipliers, self._uses, self._clipping, spare
        )

        #: The news that has reached this agent, and the hops that it has travelled.
        self._news = LoopStatus()
        self._hops = 0

    @property
    def in_flight(self) -> bool:
        return self._wait is not None

    # Sending

    def stage(self) -> bool:
        """Write the parameters into the message, as the new s. A lost piece takes the last s."""
        all_finite, message = True, self._messages.own
        for index, tensor in enumerate(self._staging.download(self._tensors)):
            for number, values in enumerate(pieces(tensor)):
                sent = self._sent.own.pieces[index][number]
                if not math.isfinite(squared_norm(values)):
                    all_finite = False
                    values.copy_(sent)
                if self._codec:
                    change, rounded, flat_change, flat_rounded = self._changes[sent.shape]
                    torch.sub(values, sent, out=change)
                    self._codec.encode(flat_change, message.encoded[index][number], flat_rounded)
                    sent.add_(rounded)
                else:
                    sent.copy_(values)
        if not all_finite:
            self._staging.upload(self._tensors)
        return all_finite

    def send(self, part: Part) -> None:
        if self._hops == 0:  # otherwise, earlier news is still on its way to the others
            self._news = part.status
        self._write_header(part.status.busy, part.holds_multipliers or part.has_jumped)
        self._wait, self._is_stale = self._messages.post(), False

    def spare_parameters(self) -> None:
        self._is_stale = True

    def _write_header(self, busy: bool, holds_multipliers: bool) -> None:
        statistics, header = self._local_step.statistics, self._messages.own.header
        write_status(self._news, header)
        header["holds_multipliers"] = holds_multipliers
        header["stiffness"] = statistics.stiffness()
        header["uses"] = self._uses.counted + self._uses.ahead
        header["clips"] = self._clipping.news
        header["signs"] = statistics.signs * busy

    # Receiving

    def receive(self, with_gradients: bool) -> LoopStatus | None:
        """Wait for the exchange, and mix it in."""
        if not self.in_flight:
            return None
        self.drop()
        own = self._messages.own.header
        theirs = [message.header for message in self._messages.theirs]

        their_signs = np.array([header["signs"] for header in theirs])
        statistics = self._local_step.statistics
        statistics.compare_signs(own["signs"], their_signs, self._settings.local_steps)
        self._clipping.is_found |= any(header["clips"] for header in (own, *theirs))
        most_uses = np.max([header["uses"] for header in (own, *theirs)], axis=0)
        self._uses.count(most_uses - self._uses.counted)
        self._uses.settle(self._settings.local_steps)
        steps = self._multiplier_steps(own, theirs)
        self._news = LoopStatus.merge([read_status(header) for header in (own, *theirs)])
        self._hops = (self._hops + 1) % self._network.graph.diameter
        resets = self._hops == 0 and self._news.has_reloaded
        if resets:
            self.multipliers.zero(everywhere=True)
        if resets or (self._is_stale and self.multipliers.is_reset_due):
            steps[:] = 0

        allocated = {k: c for k, c in enumerate(self.multipliers.corrections) if c is not None}
        mixed, count = [*self._tensors, *allocated.values()], len(self._tensors)
        stand_ins = self._staging.download(mixed)
        tensors, corrections = stand_ins[:count], stand_ins[count:]
        self._mix(tensors, dict(zip(allocated, corrections, strict=True)), steps, with_gradients)
        self._staging.upload(mixed)
        return self._news if self._hops == 0 else None

    def drop(self) -> None:
        """Wait for any exchange, and leave it unused. Both ends must, to keep Σ μ at 0."""
        if self._wait is not None:
            self._wait()
            self._wait = None

    def _multiplier_steps(self, own: np.void, theirs: Sequence[np.void]) -> np.ndarray:
        """Return (c/E) w_ij min(r_i, r_j), a row for each neighbour and a column per tensor."""
        stiffness = np.array([_edge_stiffness(own, header) for header in theirs])
        rate = self._rate / self._settings.local_steps
        steps = self._method.multiplier_steps(rate * self._network.weights[:, None], stiffness)
        for index in np.flatnonzero(steps.any(axis=0)).tolist():
            self.multipliers.allocate(index)
        return steps * self._local_step.directions()

    def _mix(
        self,
        tensors: Sequence[torch.Tensor],
        whole_corrections: Mapping[int, torch.Tensor],
        multiplier_steps: np.ndarray,
        with_gradients: bool,
    ) -> None:
        """Move x and μ a piece at a time, so that each value is fetched from memory only once.

        The disagreement is the root-mean-square distance of the neighbours' s from this agent's.
        """
        squared_distance = squared_length = 0.0
        for index, tensor in enumerate(tensors):
            whole_correction = whole_corrections.get(index)
            corrections = None if whole_correction is None else pieces(whole_correction)
            own_pieces = self._sent.own.pieces[index]
            for number, (piece, sent) in enumerate(zip(pieces(tensor), own_pieces, strict=True)):
                correction = corrections[number] if corrections else None
                is_measured = number % _MEASURED_EVERY == 0
                stands_for = min(_MEASURED_EVERY, len(own_pieces) - number)
                if is_measured:
                    squared_length += stands_for * squared_norm(sent)
                for neighbour, weight in enumerate(self._weights):
                    difference = self._differences[index][number]
                    torch.sub(self._their_piece(neighbour, index, number), sent, out=difference)
                    if is_measured:
                        squared_distance += stands_for * squared_norm(difference)
                    # The tensor may have been frozen, or replaced, since it was sent.
                    if self._tensors[index].requires_grad and not self._is_stale:
                        piece.add_(difference, alpha=weight)
                    step = multiplier_steps[neighbour, index]
                    if correction is not None and step:
                        correction.add_(difference, alpha=-step)
                if with_gradients:
                    self.gradients.correct_piece(index, number, correction)

        self.disagreement = math.sqrt(ratio(squared_distance / len(self._weights), squared_length))

    def _their_piece(self, neighbour: int, index: int, number: int) -> torch.Tensor:
        """Return a piece of a neighbour's new s. Call it once for each, since it may decode."""
        values = self._sent.theirs[neighbour].pieces[index][number]
        if self._codec:
            change, _, flat, _ = self._changes[values.shape]
            self._codec.decode(self._messages.theirs[neighbour].encoded[index][number], flat)
            values.add_(change)
        return values

    # Starting again

    def restart(self, same_everywhere: bool) -> None:
        self._restart_from(self._staging.download(self._tensors), same_everywhere)

    def _restart_from(self, values: Sequence[torch.Tensor], same_everywhere: bool) -> None:
        """Go on with these values as s, and with no exchange under way."""
        self.drop()
        self._hops = 0
        messages = [self._sent.own]
        if self._codec and same_everywhere:
            messages += self._sent.theirs
        for message in messages:
            for sent, tensor in zip(message.tensors, values, strict=True):
                sent.copy_(tensor)
        if self._codec and not same_everywhere:  # changes need values to be added to
            wait = self._sent.post()
            wait()

    def snapshot(self) -> state.Packed:
        """An exchange that is under way is sent again on resuming."""
        saved = {"hops": self._hops, "sent": self._sent.own.tensors, "in_flight": self.in_flight}
        return super().snapshot() | state.pack(saved)

    def restore(self, saved: state.Packed) -> None:
        super().restore(saved)
        self._restart_from(saved["sent"], same_everywhere=False)
        self._hops = saved["hops"]
        if saved["in_flight"]:
            if self._codec:  # the neighbours have just been given s whole
                for change in chain.from_iterable(self._messages.own.encoded):
                    change.numbers.zero_()
            # `finish` leaves no exchange under way, so this one came from a training step.
            self._write_header(busy=True, holds_multipliers=False)
            self._wait = self._messages.post()


def _edge_stiffness(own: np.void, theirs: np.void) -> np.ndarray:
    """Return the smaller r of each tensor. An end that has no r yet takes the other's."""
    if own["holds_multipliers"] or theirs["holds_multipliers"]:
        return np.zeros_like(own["stiffness"])
    smaller = np.minimum(own["stiffness"], theirs["stiffness"])
    larger = np.maximum(own["stiffness"], theirs["stiffness"])
    return np.where(smaller > 0, smaller, larger)


def _scratch_for(tensors: Sequence[Sequence[torch.Tensor]]) -> list[list[torch.Tensor]]:
    """Make a tensor like each piece. All are views of one small buffer, which stays in cache."""
    largest = max(piece.nbytes for parts in tensors for piece in parts)
    memory = torch.empty(largest, dtype=torch.uint8, device="cpu")
    return [
        [memory[: piece.nbytes].view(piece.dtype).view(piece.shape) for piece in parts]
        for parts in tensors
    ]
