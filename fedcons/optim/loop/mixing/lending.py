"""Lending an exchange's spans the tensors that they work on."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import torch

from fedcons.optim.loop.inner.momentum import Momentum
from fedcons.optim.loop.mixing.means import Exchange
from fedcons.optim.loop.mixing.staging import Staging


class Lender:
    """Puts tensors into an `Exchange`, flat and on the CPU, and takes their changes back."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._staging, self._read_only_staging = Staging(), Staging()

    @contextlib.contextmanager
    def on_cpu(
        self,
        parameters: Sequence[torch.Tensor],
        corrections: Sequence[torch.Tensor] = (),
        momenta: Mapping[int, Momentum] | None = None,
    ) -> Iterator[None]:
        momenta = momenta or {}
        tensors = [*parameters, *corrections, *(m.values for m in momenta.values())]
        stand_ins = self._staging.download(tensors)
        flat = [tensor.contiguous().view(-1) for tensor in stand_ins]
        all_squares = self._read_only_staging.download([m.squares for m in momenta.values()])

        exchange, lent = self._exchange, iter(flat)
        exchange.parameters = [next(lent) for _ in parameters]
        exchange.corrections = [next(lent) for _ in corrections]
        for (index, momentum), squares in zip(momenta.items(), all_squares, strict=True):
            exchange.momenta[index] = replace(momentum, values=next(lent), squares=squares.ravel())
        try:
            yield
        finally:
            exchange.parameters, exchange.corrections, exchange.momenta = [], [], {}

        for tensor, values in zip(stand_ins, flat, strict=True):
            if not tensor.is_contiguous():
                tensor.copy_(values.view(tensor.shape))
        self._staging.upload(tensors)
