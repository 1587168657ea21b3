"""Summing a list of tensors over the agents, a span at a time, as they are or through a codec."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.model_sum.pipeline import Piece, PieceMessages
from fedcons.optim.loop.codecs.base import Codec
from fedcons.optim.loop.codecs.feedback import CodedSum
from fedcons.optim.loop.codecs.masked import MaskedSum, coded_sum_for, is_one_piece
from fedcons.optim.loop.mixing import spans
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.gradients.flat import FlatTensors
from fedcons.optim.loop.mixing.means import RoundedMean

#: Fewer values than this go in one span, since more messages would cost more than they save.
_FEW_VALUES = 2**12
_NO_UNITS = torch.zeros(0, device="cpu")


@dataclass(frozen=True)
class Total:
    """One span's total as it came, and any units that the agents agreed on for it."""

    words: np.ndarray
    units: torch.Tensor


@dataclass
class _Exchange:
    """What all the spans work on during one exchange."""

    agents: int = 1
    #: This agent's terms are these vectors times `factor`. None stands for zeros.
    sources: list[torch.Tensor] | None = None
    factor: float = 1.0
    #: What the mean is multiplied by.
    scale: float = 1.0
    #: The totals that are to be decoded later, or None if each is decoded as it comes.
    held: dict[Piece, Total] | None = None


class _SpanSum(Piece):
    """Sums one span of float32 or float64 terms as they are."""

    def __init__(self, span: spans.Span, exchange: _Exchange, means: FlatTensors) -> None:
        self.span = span
        self._exchange = exchange
        self._means = means.flats
        self.words = math.ceil(span.length * span.dtype.itemsize / 8)

    def _view(self, words: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(words).view(self.span.dtype)[: self.span.length]

    def add(self, messages: PieceMessages) -> None:
        sources, factor = self._exchange.sources, self._exchange.factor
        total, branches = self._view(messages.own_sum), map(self._view, messages.partial_sums)
        if sources is None:
            total.zero_()
        else:
            first = next(branches, None)
            for segment in self.span.segments:
                values, out = sources[segment.index][segment.in_tensor], total[segment.in_span]
                if first is None:
                    torch.mul(values, factor, out=out)
                else:
                    torch.add(first[segment.in_span], values, alpha=factor, out=out)
        for branch in branches:
            total.add_(branch)

    def take_total(self, messages: PieceMessages) -> None:
        exchange = self._exchange
        if exchange.held is None:
            self.decode(Total(messages.total, self._units()), exchange.agents, exchange.scale)
        else:
            exchange.held[self] = Total(messages.total.copy(), self._units().clone())

    def _units(self) -> torch.Tensor:
        return _NO_UNITS

    def decode(self, total: Total, agents: int, scale: float) -> None:
        """Write this span of the means."""
        values = self._view(total.words)
        for segment in self.span.segments:
            out = self._means[segment.index][segment.in_tensor]
            torch.mul(values[segment.in_span], scale / agents, out=out)


class _RoundedSpanSum(_SpanSum):
    """Sums one span through a codec."""

    #: Where it writes what this agent has put into the sum, if anywhere.
    shares: list[torch.Tensor] | None = None

    def __init__(
        self, span: spans.Span, exchange: _Exchange, means: FlatTensors, coded_sum: CodedSum
    ) -> None:
        super().__init__(span, exchange, means)
        self.coded_sum, self.words = coded_sum, coded_sum.words
        #: A total may be decoded on the loop's thread, while the next sum has other units.
        self._reader = copy.copy(coded_sum)
        self._wide = torch.promote_types(span.dtype, torch.float32)

    def _scratch(self, rows: int) -> list[torch.Tensor]:
        return [torch.empty(self.span.length, dtype=self._wide, device="cpu") for _ in range(rows)]

    def term(self) -> torch.Tensor:
        """Return this agent's term, with what it still owes from rounding."""
        (term,), sources = self._scratch(1), self._exchange.sources
        if sources is None or self.span.has_padding:
            term.zero_()
        if sources is not None:
            self.span.read(sources, term)
        if sources is not None and self._exchange.factor != 1:
            term.mul_(self._exchange.factor)
        if self.coded_sum.errors is not None:
            self.coded_sum.add_errors(term, *self._scratch(1))
        return term

    def add(self, messages: PieceMessages) -> None:
        put_in, spare = self._scratch(2)
        self.coded_sum.add(self.term(), messages, put_in, spare)
        if self.shares is not None:
            self.span.write(put_in, self.shares)

    def _units(self) -> torch.Tensor:
        return self.coded_sum.agreed_units

    def decode(self, total: Total, agents: int, scale: float) -> None:
        (mean,), self._reader.agreed_units = self._scratch(1), total.units
        self._reader.decode_mean(total.words, agents, mean)
        self.span.write(mean if scale == 1 else mean.mul_(scale), self._means)


class TermSum:
    """One agent's part in the sums of tensors of fixed forms. A `ModelSum` moves its `pieces`."""

    def __init__(
        self,
        like: Sequence[torch.Tensor],
        codec: Codec | None,
        form: GroupForm,
        longest: int,
        gives_shares: bool = False,
    ) -> None:
        """`longest` is the most values in a span.

        With `gives_shares`, the caller makes up for rounding. After a sum, `terms` then holds what
        this agent has really put in.
        """
        is_narrow = any(tensor.element_size() < 4 for tensor in like)
        pads = codec is not None or (form.is_masked and is_narrow)
        self.means = self.terms = FlatTensors(like, pads)
        # In a fixed group, a span's term has been sent by the time that its total comes.
        if gives_shares or form.fixed_network is None:
            self.terms = FlatTensors(like, pads)
        self.exchange = _Exchange()

        flats = self.means.flats
        if codec or is_narrow or form.is_masked:
            longest = min(longest, RoundedMean.longest)
        values = sum(map(len, flats))
        is_small = is_one_piece(values) if form.is_masked else values <= _FEW_VALUES
        agents = 1 if is_small else form.size
        self.pieces: list[_SpanSum] = []
        self._rounded: list[_RoundedSpanSum] = []
        for span in spans.cut(flats, range(len(flats)), agents, longest, pads or form.is_masked):
            if not (codec or form.is_masked or span.dtype.itemsize < 4):
                self.pieces.append(_SpanSum(span, self.exchange, self.means))
                continue
            keeps_errors = codec is not None and not gives_shares
            sites = form.size if form.is_masked else None
            coded_sum = coded_sum_for(codec, span.dtype, span.length, keeps_errors, sites)
            piece = _RoundedSpanSum(span, self.exchange, self.means, coded_sum)
            piece.shares = self.terms.flats if gives_shares else None
            self.pieces.append(piece)
            self._rounded.append(piece)

    def masked_terms(self) -> dict[MaskedSum, Callable[[], torch.Tensor]]:
        return {p.coded_sum: p.term for p in self._rounded if isinstance(p.coded_sum, MaskedSum)}

    def take_held(self) -> list[Total] | None:
        held, self.exchange.held = self.exchange.held, None
        return None if held is None else [held[piece] for piece in self.pieces]

    def decode(self, totals: Sequence[Total], agents: int, scale: float) -> None:
        for piece, total in zip(self.pieces, totals, strict=True):
            piece.decode(total, agents, scale)

    def drop_errors(self) -> None:
        for piece in self._rounded:
            piece.coded_sum.drop_errors()

    def errors(self) -> list[torch.Tensor]:
        """Return a copy of what this agent owes, in the order of the spans."""
        owed = [piece.coded_sum.errors for piece in self._rounded]
        return [errors.clone() for errors in owed if errors is not None]

    def take_errors(self, errors: Sequence[torch.Tensor]) -> None:
        """Undo `errors`, wherever the spans ended then."""
        rest = torch.cat([*errors, _NO_UNITS]).cpu()
        for piece in self._rounded:
            if (own := piece.coded_sum.errors) is not None:
                own.copy_(rest[: len(own)])
                rest = rest[len(own) :]
