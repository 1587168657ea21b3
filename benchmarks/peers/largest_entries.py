"""Sending only the largest entries, with error feedback, as DeMo and SparseLoCo do.

As in SparseLoCo, a value takes two bits. The entries are chosen from the whole model, not from each
tile of it, and their places take about the fewest bits possible. DeMo's cosine transform is left
out. Each agent chooses other places, so its message cannot be summed on the way, and goes to all.
"""

import math

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector


class LargestEntries:
    """Steps `inner`, and exchanges a `share` of the entries once in each `period` of steps.

    With a period of 1 they are entries of the gradient, and `inner` steps along their mean. With a
    longer one they are entries of the agent's own move, and the common model takes `outer` times
    their mean. What is left unsent shrinks by the factor `decay` at each exchange.
    """

    def __init__(
        self,
        inner: torch.optim.Optimizer,
        share: float,
        period: int = 1,
        decay: float = 0.95,
        outer: float = 1.0,
    ) -> None:
        self._inner, self._period, self._decay, self._outer = inner, period, decay, outer
        self._parameters = [p for group in inner.param_groups for p in group["params"]]
        self._common = parameters_to_vector(self._parameters).detach()
        self._unsent = torch.zeros_like(self._common)
        self._code = _Code(len(self._common), math.ceil(share * len(self._common)))
        self._steps = 0

    def zero_grad(self) -> None:
        self._inner.zero_grad()

    @torch.no_grad()
    def step(self) -> None:
        if self._period == 1:
            gradients = [parameter.grad for parameter in self._parameters]
            _fill(gradients, self._mean(parameters_to_vector(gradients)))
        self._inner.step()
        self._steps += 1
        if self._period > 1 and self._steps % self._period == 0:
            move = parameters_to_vector(self._parameters) - self._common
            _fill(self._parameters, self._common.add_(self._mean(move), alpha=self._outer))

    def _mean(self, term: torch.Tensor) -> torch.Tensor:
        own = self._code.encode(self._unsent.mul_(self._decay).add_(term))
        messages = [torch.empty_like(own) for _ in range(dist.get_world_size())]
        dist.all_gather(messages, own)
        mean = torch.zeros_like(term)
        for agent, message in enumerate(messages):
            places, values = self._code.decode(message)
            mean.index_add_(0, places, values / len(messages))
            if agent == dist.get_rank():
                self._unsent.index_add_(0, places, -values)
        return mean


def _fill(tensors: list[torch.Tensor], flat: torch.Tensor) -> None:
    for tensor, part in zip(tensors, flat.split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(part.view_as(tensor))


class _Code:
    """Writes the `kept` largest of `length` entries in a fixed number of bytes.

    A message opens with two sizes in float32. Each entry then has a bit for its sign, a bit for
    which size it takes, and the low bits of its place. The high bits of all places follow in unary,
    which is the code of Elias and Fano.
    """

    def __init__(self, length: int, kept: int) -> None:
        self._kept, self._low_bits = kept, int(math.log2(length / kept))
        self._unary_bits = kept + (length >> self._low_bits)

    def encode(self, vector: torch.Tensor) -> torch.Tensor:
        places = np.sort(np.argpartition(vector.abs().numpy(), -self._kept)[-self._kept :])
        values = vector.numpy()[places]
        magnitudes = np.abs(values)
        is_large = magnitudes > magnitudes.mean()
        sizes = np.float32([magnitudes[~is_large].mean(), magnitudes[is_large].mean()])
        low = (places >> np.arange(self._low_bits)[:, None]) & 1
        unary = np.zeros(self._unary_bits, bool)
        unary[(places >> self._low_bits) + np.arange(self._kept)] = True
        bits = np.concatenate([values < 0, is_large, low.astype(bool).ravel(), unary])
        return torch.from_numpy(np.concatenate([sizes.view(np.uint8), np.packbits(bits)]))

    def decode(self, message: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the places and the values."""
        sizes, packed = np.split(message.numpy(), [8])
        fields, unary = np.split(np.unpackbits(packed), [(2 + self._low_bits) * self._kept])
        is_negative, is_large, *low = fields.reshape(-1, self._kept).astype(np.int64)
        places = (np.flatnonzero(unary) - np.arange(self._kept)) << self._low_bits
        places += sum(bits << position for position, bits in enumerate(low))
        magnitudes = sizes.view(np.float32)[is_large]
        values = np.where(is_negative, -magnitudes, magnitudes)
        return torch.from_numpy(places), torch.from_numpy(values)
