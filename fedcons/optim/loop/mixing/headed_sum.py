"""One sum of many pieces behind a header of figures, masked or not."""

from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from typing import Any, Generic

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.masking.masks import ROUGH_RESOLUTION
from fedcons.network.model_sum.pipeline import ModelSum, Piece, PieceMessages
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.codecs.masked import MaskedSum
from fedcons.optim.loop.mixing.words import Record, from_words, to_words


class HeaderPiece(Piece, Generic[Record]):
    """The `Piece` that carries a dataclass of figures. Its total comes before any other's."""

    def __init__(self, own: Record, on_total: Callable[[Record], None]) -> None:
        #: This agent's figures until the sum has come, and then all agents'.
        self.figures = own
        self._on_total = on_total
        self.own_words = to_words(own)
        self.words = len(self.own_words)

    def add(self, messages: PieceMessages) -> None:
        messages.own_sum[:] = sum(messages.partial_sums, self.own_words)

    def take_total(self, messages: PieceMessages) -> None:
        self.read_total(messages.total)

    def read_total(self, words: np.ndarray) -> None:
        self.figures = from_words(words, like=self.figures)
        self._on_total(self.figures)


def run_sum(
    network: Network,
    model_sum: ModelSum,
    header: HeaderPiece[Any],
    masked_terms: Mapping[MaskedSum, Callable[[], torch.Tensor]],
    bound: float | None = None,
) -> None:
    """Under masks, the header goes in a sum of its own, with the sizes that give the units.

    `masked_terms` must then have an entry for each piece, which works out this site's term.
    If all sites give the same `bound` on their terms' values, no size is sent.
    """
    if network.masks is None:
        model_sum.run(header)
        return
    if len(masked_terms) < model_sum.piece_count:
        raise RuntimeError("a span that cannot be masked was about to be sent in a masked sum")
    if bound is None:
        bounds = _measure_bounds(network, header, masked_terms)
    else:
        header.read_total(network.rough_sum(Purpose.MODEL, header.own_words))
        bounds = [np.array([network.size * bound])] * len(masked_terms)
    hiders = network.masks.for_pieces(len(masked_terms))
    for coded, of_piece, hide in zip(masked_terms, bounds, hiders, strict=True):
        coded.begin(of_piece, network.size, hide)
    model_sum.run(header=None, masked=True)


def _measure_bounds(
    network: Network,
    header: HeaderPiece[Any],
    masked_terms: Mapping[MaskedSum, Callable[[], torch.Tensor]],
) -> list[np.ndarray]:
    """Sum the header, and return for each piece a bound on the totals in each of its blocks.

    The units follow from these bounds alone. Each is the sum of the sites' largest terms there.
    """
    sizes = [coded.largest(term()) for coded, term in masked_terms.items()]
    totals = network.rough_sum(Purpose.MODEL, np.concatenate([header.own_words, *sizes]))
    header.read_total(totals[: header.words])
    bounds = totals[header.words :] + network.size * ROUGH_RESOLUTION
    ends = accumulate(map(len, sizes), initial=0)
    return [bounds[start:stop] for start, stop in pairwise(ends)]
