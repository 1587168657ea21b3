"""Keeping a model's buffers the same at every agent, by the rule in replica/buffer_kinds.py."""

import math
import zlib
from collections.abc import Mapping
from itertools import compress

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.optim.loop.mixing.staging import Staging
from fedcons.optim.numerics.parameters import flatten
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.buffer_kinds import is_statistic
from fedcons.optim.replica.followers import Followers
from fedcons.optim.replica.pieces import is_dense

#: The most words that ride on an exchange. Any other buffers go after it, in hops of their own.
_MOST_RIDING = 2**18
#: Two halves of a checksum and the sum of their squares, or under masks, a tag and two zeros.
_CHECK_WORDS = 3


class CommonBuffers:
    """Gives each buffer one value at every exchange, from the agents that have moved.

    A statistic takes their mean, and any other buffer takes the value that their *leader* has.
    Only a checksum is sent of the buffers that have never differed, such as masks. One that does
    differ is sent after that exchange, and from then on its values ride on the exchange itself.
    An agent that has no move stands for the buffers that all last had in common.
    """

    def __init__(self, replica: Replica, keeps_means: bool) -> None:
        """`keeps_means` is for a group in which an agent may miss an exchange."""
        self._replica = replica
        self._keeps_means = keeps_means
        self._staging = Staging()
        #: The buffers that have differed in form, and so are each agent's own.
        self.own: set[str] = set()
        #: The latest mean or leader's value of each buffer that has had one, dense and on the CPU.
        self.means: dict[str, torch.Tensor] = {}

    def use_network(self, network: Network) -> None:
        self._network = network
        #: The statistics that ride, with the shapes that all agents leave room for.
        self._riding: dict[str, torch.Size] = {}
        self._followers = Followers(network)
        self.own = set()
        buffers = self._replica.shared_buffers() if self._keeps_means else {}
        #: The checksums of the last common buffers, which an agent with no move gives for its own.
        self._checksums = {name: sharing.checksum(buffer) for name, buffer in buffers.items()}

    @property
    def riding(self) -> list[str]:
        """The names of the buffers that ride. They are part of the saved state."""
        return [*self._riding, *self._followers.riding]

    @riding.setter
    def riding(self, names: list[str]) -> None:
        buffers = self._replica.shared_buffers()
        statistics, others = self._by_kind({n: buffers[n] for n in names if n in buffers})
        self._riding = {name: buffer.shape for name, buffer in statistics.items()}
        self._followers.let_ride(others, room=_MOST_RIDING)

    def _by_kind(self, buffers: Mapping[str, torch.Tensor]) -> list[dict[str, torch.Tensor]]:
        """Part the statistics from the other buffers."""
        model = self._replica.model
        statistics = {n: b for n, b in buffers.items() if model and is_statistic(model.module, n)}
        return [statistics, {n: b for n, b in buffers.items() if n not in statistics}]

    # An exchange

    def outgoing(self, has_moved: bool, is_training: bool = True) -> np.ndarray:
        """Return this agent's words, which are to be summed over the agents.

        `is_training` is false if it has only waited in `finish` since the last exchange.
        """
        if self._replica.model is None:
            return np.zeros(0)
        shared = self._replica.shared_buffers()
        self._buffers = {name: b for name, b in shared.items() if name not in self.own}
        dense = {name: buffer for name, buffer in self._buffers.items() if is_dense(buffer)}
        stand_ins = self._staging.download(list(dense.values()))
        readable = self._buffers | dict(zip(dense, stand_ins, strict=True))

        riders = []
        for name, shape in self._riding.items():
            still_fits = name in dense and dense[name].shape == shape
            # A sum that is not finite has every agent look at its buffers one by one.
            riders.append(
                readable[name] if still_fits else torch.full(shape, math.nan, device="cpu")
            )
        values = flatten(riders)
        riding = set(self.riding)
        self._compare({name: b for name, b in readable.items() if name not in riding}, has_moved)
        checksum = zlib.crc32(np.array(list(self._compared.values()), np.uint32).data)
        return np.r_[
            self._check_words(checksum),
            values if has_moved else np.zeros_like(values),
            self._followers.outgoing(readable, has_moved, is_training),
        ]

    def _compare(self, buffers: Mapping[str, torch.Tensor], has_moved: bool) -> None:
        """Note the checksums that this agent gives for these buffers."""
        self._compared = {
            name: sharing.checksum(buffer) if has_moved else self._checksums.get(name, 0)
            for name, buffer in buffers.items()
        }

    def _check_words(self, checksum: int) -> list[float]:
        if self._network.masks:  # a tag's total is 0 if the checksums are equal
            return [*self._network.masks.tags([checksum]), 0, 0]
        high, low = divmod(checksum, 2**16)
        return [high, low, high**2 + low**2]

    @property
    def _statistic_words(self) -> int:
        return sum(shape.numel() for shape in self._riding.values())

    def add_up(self, total: np.ndarray, movers: int, has_moved: bool) -> None:
        """Work out the new values, and change no buffer. It may send more, so all must call it."""
        self._new_means: dict[str, torch.Tensor] = {}
        if self._replica.model is None or not movers:
            self._compared = {}
            return
        checks, sums, led = np.split(total, [_CHECK_WORDS, _CHECK_WORDS + self._statistic_words])
        high, low, squares = map(int, checks)
        others_are_equal = self._network.size * squares == high**2 + low**2  # their variance is 0
        means = sums / movers

        is_finite = np.isfinite(means).all()
        if is_finite and self._riding:
            rounded = sharing.round_integers([self._buffers[n] for n in self._riding], means)
            parts = torch.from_numpy(rounded).split([s.numel() for s in self._riding.values()])
            for (name, shape), part in zip(self._riding.items(), parts, strict=True):
                self._new_means[name] = part.view(shape)
        leaders = self._followers.read(led)
        if is_finite and others_are_equal and leaders is not None:
            self._new_means |= leaders
        else:
            self._send_those_that_differ(has_moved)

    def _send_those_that_differ(self, has_moved: bool) -> None:
        """The riding followers are sent again, so that all followers come from one leader."""
        common = sharing.in_common(self._network, self._buffers)
        self.own |= self._buffers.keys() - common.keys()
        self._riding = {name: common[name].shape for name in self._riding if name in common}

        resent = [name for name in self._followers.riding if name in common]
        settled = {*self._new_means, *resent}
        self._compare({n: b for n, b in common.items() if n not in settled}, has_moved)
        differ = sharing.checksums_differ(self._network, list(self._compared.values()))
        values = {
            name: common[name].detach().to_dense().to("cpu", copy=True)
            for name in (*resent, *compress(self._compared, differ))
        }
        means, followers = self._by_kind(values)
        sharing.take_means(self._network, list(means.values()), counts=has_moved)
        self._followers.take_leaders(list(followers.values()))
        self._new_means |= values

        room = _MOST_RIDING - self._statistic_words
        for name, mean in means.items():
            can_ride = is_dense(common[name]) and _fits_float64(mean) and mean.numel() <= room
            if can_ride and name not in self._riding:
                self._riding[name] = mean.shape
                room -= mean.numel()
        self._followers.let_ride({name: common[name] for name in followers}, room)

    def commit(self, is_present: bool) -> None:
        for name, checksum in self._compared.items():
            if name in self._new_means:
                checksum = sharing.checksum(self._new_means[name])
            if checksum != self._checksums.get(name):
                self.means.pop(name, None)  # which is out of date, if all have changed it alike
            self._checksums[name] = checksum
        self.means |= self._new_means
        self._new_means = {}
        if is_present and self.means:
            self.write_means()
        if not self._keeps_means:
            self.means = {}

    def write_means(self) -> None:
        fitting = {
            buffer: self.means[name]
            for name, buffer in self._replica.shared_buffers().items()
            if name in self.means and buffer.shape == self.means[name].shape
        }
        dense = list(filter(is_dense, fitting))
        stand_ins = dict(zip(dense, self._staging.download(dense), strict=True))
        for buffer, mean in fitting.items():
            sharing.overwrite(stand_ins.get(buffer, buffer), mean)
        self._staging.upload(dense)


def _fits_float64(values: torch.Tensor) -> bool:
    """Say whether a sum of them in float64 does them justice."""
    if values.is_complex():
        return False
    return values.is_floating_point() or bool(np.abs(flatten([values])).max() < 2**32)
