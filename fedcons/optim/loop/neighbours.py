"""The values that an agent and its neighbours last sent, and the messages that renew them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.transport import Buffer
from fedcons.optim.replica.pieces import pieces, squared_norm

CODECS = {"bf16": torch.bfloat16, "int8": torch.int8}
#: Distances are measured on every so many pieces of a tensor.
_MEASURED = 8
#: Takes a tensor's position, a piece's, and that piece of the correction.
Visit = Callable[[int, int, torch.Tensor | None], None]


class _Message:
    """A float64 header and typed tensors, in one buffer. Side 0 goes out, and the rest come in."""

    def __init__(
        self,
        network: Network,
        what: str,
        header: int,
        tensors: Sequence[torch.Tensor],
        dtype: torch.dtype | None,
    ) -> None:
        sizes = [t.numel() * (dtype or t.dtype).itemsize for t in tensors]
        # Each tensor starts at a multiple of 8 bytes, so that it can be viewed as any type.
        starts = np.cumsum([header, *(-(-size // 8) for size in sizes)]).tolist()
        self._network, self._what = network, f"{what} of {8 * starts[-1]} bytes"
        self._outbox = Buffer(network.neighbours, starts[-1], outgoing=True)
        self._inbox = Buffer(network.neighbours, starts[-1])
        self.header, self.headers = self._outbox.values[0, :header], self._inbox.values[:, :header]
        self.sides = [
            [
                row[start:].view(dtype or t.dtype)[: t.numel()].view(t.shape)
                for t, start in zip(tensors, starts, strict=False)
            ]
            for row in (*self._outbox.tensors, *self._inbox.tensors)
        ]
        self.pieces = [list(map(pieces, side)) for side in self.sides]

    def post(self) -> Callable[[], None]:
        return self._network.post(self._what, self._outbox, self._inbox)


class Links:
    """With `compress`, a message holds the rounded change of s, and both ends add those up."""

    def __init__(
        self,
        network: Network,
        what: str,
        tensors: Sequence[torch.Tensor],
        header: int,
        compress: str | None,
    ) -> None:
        self._weights, self._tensors, self._size = network.weights.tolist(), tensors, header
        self._values = self._message = _Message(network, what, header, tensors, None)
        self._compress = compress
        if compress:  # the header also has each piece's unit
            units = sum(map(len, self._values.pieces[0]))
            self._message = _Message(network, what, header + units, tensors, CODECS[compress])
        own = self._values.pieces[0]
        room = torch.empty(max(piece.nbytes for parts in own for piece in parts), dtype=torch.uint8)
        #: For each piece a view of the same small buffer, which stays in cache.
        self._room = [
            [room[: p.nbytes].view(p.dtype).view(p.shape) for p in parts] for parts in own
        ]
        self._wait: Callable[[], None] | None = None
        #: s, the values that this agent last sent, and what it sent with them.
        self.sent, self.header = self._values.sides[0], self._message.header[:header]
        #: Memory that is free from `combine` until `send`.
        self.spare = None if compress else self._values.sides[1]

    @property
    def in_flight(self) -> bool:
        return self._wait is not None

    def restart(self, sent: Sequence[torch.Tensor], shared: bool) -> None:
        """Go on from these values for s, which are `shared` if every agent has the same."""
        self.land()
        for side in self._values.sides if shared and self._compress else [self.sent]:
            for own, values in zip(side, sent, strict=True):
                own.copy_(values.cpu())
        if self._compress and not shared:
            self._values.post()()

    def resend(self) -> None:
        """Send s as it is."""
        for change in self._message.sides[0] if self._compress else ():
            change.zero_()
        self._wait = self._message.post()

    def take(self) -> bool:
        """Make the parameters s. A piece that is not finite goes back to s, and gives False."""
        finite, unit = True, self._size
        for k, tensor in enumerate(self._tensors):
            for piece, sent, out in zip(
                pieces(tensor), self._values.pieces[0][k], self._message.pieces[0][k], strict=True
            ):
                if not math.isfinite(squared_norm(values := piece.cpu())):
                    values, finite = piece.copy_(sent).cpu(), False
                if self._compress:
                    self._message.header[unit] = _encode(values - sent, out)
                    _add_decoded(sent, out, self._message.header[unit])
                    unit += 1
                else:
                    sent.copy_(values)
        return finite

    def send(self) -> None:
        self._wait = self._message.post()

    def land(self) -> np.ndarray:
        """Wait for the exchange, if there is one. Returns the neighbours' headers."""
        if self._wait is not None:
            self._wait()
            self._wait = None
        return self._message.headers[:, : self._size]

    def combine(
        self, corrections: Sequence[torch.Tensor | None], pulls: np.ndarray, then: Visit
    ) -> float:
        """x += Σ w_j (s_j − s), and each tensor's correction −= Σ pulls_j (s_j − s).

        `then` visits each piece when it is done. Returns the root-mean-square distance of the
        neighbours' s, relative to this agent's.
        """
        apart, size, unit, sides = 0.0, 0.0, self._size, self._values.pieces
        for k, (tensor, correction) in enumerate(zip(self._tensors, corrections, strict=True)):
            targets = () if correction is None else pieces(correction)
            for n, (piece, sent) in enumerate(zip(pieces(tensor), sides[0][k], strict=True)):
                share = 0 if n % _MEASURED else min(_MEASURED, len(sides[0][k]) - n)
                size += share and share * squared_norm(sent)
                difference = self._room[k][n]
                for j, weight in enumerate(self._weights):
                    theirs = sides[1 + j][k][n]
                    if self._compress:
                        change = self._message.pieces[1 + j][k][n]
                        _add_decoded(theirs, change, self._message.headers[j, unit])
                    torch.sub(theirs, sent, out=difference)
                    apart += share and share * squared_norm(difference)
                    pull = difference.to(tensor.device)
                    if tensor.requires_grad:  # it may have been frozen meanwhile
                        piece.add_(pull, alpha=weight)
                    if targets and pulls[j, k]:
                        targets[n].add_(pull, alpha=-pulls[j, k])
                then(k, n, targets[n] if targets else None)
                unit += 1
        return math.sqrt(apart / len(self._weights) / size) if size else math.inf if apart else 0.0


def _encode(change: torch.Tensor, out: torch.Tensor) -> float:
    """Round into `out`, and return the unit."""
    if out.is_floating_point():
        out.copy_(change)
        return 1.0
    change = change.float()
    unit = max(float(change.abs().max()) / 127, 1e-30)
    out.copy_(change.div_(unit).round_())
    return unit


def _add_decoded(values: torch.Tensor, change: torch.Tensor, unit: float) -> None:
    # Two operations, since a fused one would round differently on some hosts.
    values.add_(change.to(torch.float32, copy=True).mul_(unit))
