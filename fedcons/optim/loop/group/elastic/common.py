"""The model that all members have in common, and a sum of moves that can be given up half-way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.model_sum.pipeline import ModelSum, PieceMessages
from fedcons.network.model_sum.routes import Routes
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.codecs import masked
from fedcons.optim.loop.codecs.base import CODECS, Codec, SmallFloats
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.mixing import spans
from fedcons.optim.loop.mixing.lending import Lender
from fedcons.optim.loop.mixing.means import Exchange, RoundedMean
from fedcons.optim.loop.mixing.summary import SummaryPiece
from fedcons.optim.loop.multipliers import Multipliers
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.verdict import ratio
from fedcons.optim.state import Packed

#: The memory that a sum's messages may take at once.
_WAVE_WORDS = 2**21
#: A model of at most so many values goes in one piece, since more would cost more than they save.
_SMALL_MODEL = 2**16


@dataclass(frozen=True)
class Part:
    """One agent's part in an exchange."""

    #: Whether its loop is waiting. If not, it only passes sums on, and follows the mean.
    is_present: bool
    #: What its move is multiplied by. It is 0 if there is no move.
    trust: float


class _HeldMean(RoundedMean):
    """Holds its span's total back, until the whole sum has come."""

    def __init__(self, span: spans.Span, exchange: Exchange, codec: Codec, keeps_errors: bool):
        super().__init__(span, exchange, codec, keeps_errors)
        self._own_term, self._total = np.zeros(self.kept_words), np.zeros(self.words)
        self.kept_words = 0
        self.trust = 0.0
        self._movers = 0
        #: The mean of the moves, if it has been summed again without rounding.
        self._exact_mean: torch.Tensor | None = None

    def add(self, messages: PieceMessages) -> None:
        super().add(replace(messages, kept=self._own_term))

    def _write_moves(self, moves: torch.Tensor) -> None:
        moves.zero_()
        if self.trust:
            self.span.read(self._exchange.parameters, moves)
            moves.sub_(self.base).mul_(self.trust)

    def take_total(self, messages: PieceMessages) -> None:
        self._total[:] = messages.total
        self._exact_mean = None

    def add_up_exactly(self, network: Network) -> None:
        """Sum the moves again, in a form that rounds nothing and so leaves no error to make up."""
        moves = self._view(self._own_term)
        self._write_moves(moves)
        total = network.rough_sum(Purpose.MODEL, moves.double().numpy())
        self._exact_mean = torch.from_numpy(total / network.size).to(moves.dtype)
        if self.errors is not None:
            self.errors.zero_()

    def commit(self, movers: int, is_present: bool) -> None:
        """Move by the mean of the agents that have moved."""
        self._movers = movers
        move = self._decoded(self._total) if self._exact_mean is None else self._exact_mean
        self._share_among_movers(move, movers)
        distance = self._view(self._own_term)
        if self.trust:
            distance.sub_(move)
        self._move_base(move, distance)
        if is_present:
            self._move_agent(move, distance)

    def _share_among_movers(self, move: torch.Tensor, movers: int) -> torch.Tensor:
        agents = self._exchange.agents
        return move if movers == agents else move.mul_(agents / movers if movers else 0)

    def last_move(self, most_bytes: float) -> Packed | None:
        """Return what another agent needs to repeat the last commit, if that takes so few bytes."""
        if self._exact_mean is not None or self._total.nbytes > most_bytes:
            return None
        return {"total": self._total.copy(), "movers": self._movers, "of": self._exchange.agents}

    def repeat_move(self, move: Packed, values: torch.Tensor) -> None:
        """Move a copy of another agent's base to the very bits that its commit gave."""
        self._exchange.agents = move["of"]  # the next view sets it again
        values.add_(self._share_among_movers(self._decoded(move["total"]), move["movers"]))


class _HeldMaskedMean(_HeldMean, masked.MaskedMean):
    """The same, for a study's masked sums, whose totals are in units that change with each."""

    def last_move(self, most_bytes: float) -> Packed | None:
        move = super().last_move(most_bytes)
        return move and {**move, "units": self._codec.units.clone()}

    def repeat_move(self, move: Packed, values: torch.Tensor) -> None:
        self._codec.units.copy_(move["units"])
        super().repeat_move(move, values)


class CommonModel:
    """Keeps the trained tensors' last mean on the CPU, apart from the agent's own parameters.

    `add_up` changes neither, and `commit` sends nothing. So an exchange counts here in full or not
    at all. Both run on the communicator's thread, perhaps while the loop is stepping.
    """

    def __init__(
        self,
        local_step: LocalStep,
        multipliers: Multipliers,
        settings: LoopSettings,
        size: int,
        is_masked: bool,
    ) -> None:
        """`size` is the number of agents, present or not."""
        self._local_step = local_step
        self._tensors = tensors = local_step.tensors
        self._corrections = []
        if settings.multipliers:
            self._corrections = [multipliers.allocate(index) for index in range(len(tensors))]
        is_small = local_step.values <= _SMALL_MODEL
        compress, groups = settings.compress, local_step.group_indices
        pads = masked.needs_blocks(tensors, compress, is_masked)
        found = list(spans.cut(tensors, groups, 1 if is_small else size, RoundedMean.longest, pads))
        self._exchange = exchange = Exchange(size, np.zeros((2, max(s.length for s in found))))
        self._means: list[_HeldMean] = []
        for span in found:
            if is_masked:
                fixed_point = masked.FixedPoint(span, compress, size)
                self._means.append(_HeldMaskedMean(span, exchange, fixed_point, bool(compress)))
            else:
                codec = CODECS[compress] if compress else SmallFloats(span.dtype)
                self._means.append(_HeldMean(span, exchange, codec, bool(compress)))
        for measured in self._means[:: RoundedMean.measured_every]:
            measured.is_measured = True
        self._lender = Lender(self._exchange)
        self._sum: ModelSum | None = None
        self.disagreement = 0.0

    # Between exchanges

    def begin_view(self, network: Network) -> None:
        self._exchange.agents = network.size
        self._sum = None  # which frees its memory first
        routes = Routes(network.graph)
        for_one_wave = routes.messages_held * sum(mean.words for mean in self._means)
        self._sum = ModelSum(network, routes, self._means, min(for_one_wave, _WAVE_WORDS))
        for mean in self._means:
            if mean.errors is not None:  # a sum that was given up has spoilt them
                mean.errors.zero_()

    def zero_multipliers(self) -> None:
        for correction in self._corrections:
            correction.zero_()

    def take_own_parameters(self) -> None:
        with self._lender.on_cpu(self._tensors):
            for mean in self._means:
                mean.span.read(self._exchange.parameters, mean.base)

    def values(self) -> list[torch.Tensor]:
        return [mean.base for mean in self._means]

    def last_mean(self) -> list[torch.Tensor]:
        """Return a copy of `values`, in the shapes of the trained tensors."""
        return spans.by_tensor((mean.span for mean in self._means), self.values(), self._tensors)

    def take_values(self, values: Sequence[torch.Tensor]) -> None:
        """Take another agent's `values`, and give them to the parameters too."""
        with self._lender.on_cpu(self._tensors):
            for mean, base in zip(self._means, values, strict=True):
                mean.span.write(mean.base.copy_(base), self._exchange.parameters)

    def last_move(self, index: int, most_bytes: float) -> Packed | None:
        """Describe the last exchange's change to one of `values`, if that takes so few bytes."""
        return self._means[index].last_move(most_bytes)

    def repeat_move(self, index: int, move: Packed, values: torch.Tensor) -> None:
        self._means[index].repeat_move(move, values)

    # An exchange

    def add_up(self, network: Network, header: SummaryPiece[Any], part: Part) -> None:
        """Sum the members' moves, and the header."""
        if self._sum is None:
            raise RuntimeError("no view has begun")
        for mean in self._means:
            mean.trust = part.trust
        with self._lender.on_cpu(self._tensors if part.trust else []):
            masked.run_sum(network, self._sum, self._means, header)

    def add_up_exactly(self, network: Network, part: Part) -> None:
        """Follow `add_up` if a move has a reload in it, which is too long to round like a step."""
        with self._lender.on_cpu(self._tensors if part.trust else []):
            for mean in self._means:
                mean.add_up_exactly(network)

    def commit(self, part: Part, movers: int, multiplier_steps: np.ndarray) -> None:
        exchange = self._exchange
        exchange.multiplier_steps = multiplier_steps.tolist()
        exchange.squared_distance = exchange.squared_length = 0.0
        tensors = self._tensors if part.is_present else []
        momenta = self._local_step.momenta() if part.trust else {}
        # An absent agent's multipliers move only by what it has rounded off the others' sums. Its
        # loop may be reading them, and either value will do for that.
        with self._lender.on_cpu(tensors, self._corrections, momenta):
            for mean in self._means:
                mean.commit(movers, part.is_present)
        if part.trust:
            self.disagreement = math.sqrt(ratio(exchange.squared_distance, exchange.squared_length))

    def was_finite(self) -> bool:
        """Say whether no parameter has had to be put back since the last call."""
        return self._exchange.take_was_finite()
