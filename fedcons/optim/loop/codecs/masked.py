"""Summing the sites' moves under a study's masks, in as many bytes as the values themselves take.

Masks need whole numbers that wrap around, in units that all sites share. So two masked sums follow
an exchange's `MoveCount`. The first adds up the header, and the size of each site's largest move in
each block of the model. That total bounds the block's sum, and so gives its unit. The second adds
up the moves, in those units.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.masking.masks import ROUGH_RESOLUTION
from fedcons.network.model_sum.pipeline import ModelSum, PieceMessages
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.codecs.base import BLOCK
from fedcons.optim.loop.mixing.means import Exchange, RoundedMean
from fedcons.optim.loop.mixing.spans import Span
from fedcons.optim.loop.mixing.summary import SummaryPiece

#: The sites share one byte's range. With more than so many, each would have less than 4 bits of it.
_MOST_SITES_IN_A_BYTE = 16
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class FixedPoint:
    """A `Codec` that rounds each value to a whole number of its block's unit.

    The units are not in the message. `set_units` must give them before each sum.
    """

    def __init__(self, span: Span, compress: str | None, sites: int) -> None:
        self.width = span.dtype.itemsize
        if compress:
            fits_a_byte = compress != "bf16" and sites <= _MOST_SITES_IN_A_BYTE
            self.width = 1 if fits_a_byte else 2
        #: In 32 bits or more, one unit is fine enough for a whole span.
        self.block = BLOCK if self.width < 4 else span.length
        self._dtype = torch.promote_types(span.dtype, torch.float32)
        self.units = torch.ones(span.length // self.block, 1, dtype=self._dtype, device="cpu")

    def set_units(self, bounds: np.ndarray, sites: int) -> None:
        """Choose units in which no total wraps around, given a bound on each block's totals."""
        largest = 2.0 ** (8 * self.width - 1) - 1
        # Each site's rounding can add half a unit. Wider numbers are rounded as floats too.
        room = largest - sites / 2 if self.width < 4 else largest / 2
        self.units.copy_(torch.from_numpy(bounds / room)[:, None])

    def size(self, values: int) -> int:
        return values * self.width

    def encode(self, values: torch.Tensor, message: torch.Tensor, decoded: torch.Tensor) -> None:
        scaled = decoded.view(-1, self.block)
        torch.div(values.view(-1, self.block), self.units, out=scaled).round_()
        numbers = message.view(_INTEGERS[self.width])
        numbers[: len(values)] = decoded
        numbers[len(values) :] = 0  # the message's memory has held this site's gradients
        scaled.mul_(self.units)

    def decode(self, message: torch.Tensor, decoded: torch.Tensor) -> None:
        decoded.copy_(message.view(_INTEGERS[self.width])[: len(decoded)])
        decoded.view(-1, self.block).mul_(self.units)


class MaskedMean(RoundedMean):
    """Rounds only this site's own move. The partial sums are masked, and are added as they are."""

    _codec: FixedPoint
    #: What masks this span's next message.
    _hide: Callable[[np.ndarray], None]

    def __init__(
        self, span: Span, exchange: Exchange, codec: FixedPoint, keeps_errors: bool
    ) -> None:
        super().__init__(span, exchange, codec, keeps_errors)
        self._integer = np.dtype(f"<i{codec.width}")

    def largest_terms(self) -> np.ndarray:
        """Return the size of the largest of this site's terms in each block."""
        term, spare = self._scratch
        self._write_term(term, spare)
        return term.view(-1, self._codec.block).abs_().amax(dim=1).numpy()

    def begin_sum(self, bounds: np.ndarray, hide: Callable[[np.ndarray], None]) -> None:
        self._codec.set_units(bounds, self._exchange.agents)
        self._hide = hide

    def add(self, messages: PieceMessages) -> None:
        term, spare = self._scratch
        self._write_term(term, spare)
        self._round(term, messages.own_sum, self._view(messages.kept), shares=1)
        numbers = messages.own_sum.view(self._integer)
        self._hide(numbers)
        del self._hide  # so that no mask can be used twice
        for words in messages.partial_sums:
            numbers += words.view(self._integer)

    def _decoded(self, total: np.ndarray) -> torch.Tensor:
        return super()._decoded(total).div_(self._exchange.agents)


class _NoHeader:
    """Takes the header's place in the second sum."""

    words = kept_words = 0

    def add(self, messages: PieceMessages) -> None:
        pass

    def take_total(self, messages: PieceMessages) -> None:
        pass


def needs_blocks(tensors: Sequence[torch.Tensor], compress: str | None, is_masked: bool) -> bool:
    """Say whether spans must be made of whole blocks, each with a scale of its own."""
    return bool(compress) or (is_masked and any(tensor.element_size() < 4 for tensor in tensors))


def run_sum(
    network: Network, model_sum: ModelSum, means: Sequence[object], header: SummaryPiece[Any]
) -> None:
    """Sum the header and the means, which are `MaskedMean`s wherever the network has masks."""
    if network.masks is None:
        model_sum.run(header)
        return
    masked = [mean for mean in means if isinstance(mean, MaskedMean)]
    if len(masked) < len(means):
        raise RuntimeError("a span that cannot be masked was about to be sent in a masked sum")

    parts = [header.own_words, *(mean.largest_terms() for mean in masked)]
    totals = network.rough_sum(Purpose.MODEL, np.concatenate(parts))
    figures, *sizes = np.split(totals, np.cumsum([len(part) for part in parts[:-1]]))
    header.read_total(figures)

    hiders = network.masks.for_pieces(len(masked))
    for mean, size, hide in zip(masked, sizes, hiders, strict=True):
        mean.begin_sum(size + network.size * ROUGH_RESOLUTION, hide)
    model_sum.run(_NoHeader(), masked=True)
