"""A framework's collectives, made of `fedcons.all_reduce`.

So they keep to the graph's links, are masked in a study, and outlive an agent under `min_agents`.
There, every branch between two sums depends only on totals, since an agent may be given a total
that it had no part in.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from fedcons.errors import AgentLostError
from fedcons.network.gloo.wires.directory import ProcessInfo
from fedcons.network.pooling.all_reduce import all_reduce
from fedcons.network.study import FEWEST_MASKED, Study
from fedcons.optim.replica.sharing import checksum

#: Bytes travel as whole numbers of this many bytes, which every sum keeps exact.
_WORD_BYTES = 4
#: A large tensor is handed over in pieces of so many values.
_PIECE = 2**18


class Spread(NamedTuple):
    """What the agents may know of a whole number that each has."""

    largest: int
    are_equal: bool


class Agents:
    """This process's place among the agents of one run. All must make the same calls."""

    def __init__(self, options: Mapping[str, Any], has_begun: bool = True) -> None:
        """`options` are the method's. Until its run `has_begun`, a process counts as alone."""
        #: How the agents meet for a sum, until an optimizer has been made.
        self._meeting = {
            n: options[n] for n in ("topology", "min_agents", "timeout") if n in options
        }
        self.is_in_study = Study.current is not None
        self.rank, self.size = 0, 1
        if has_begun and Study.current is not None:
            self.rank, self.size = Study.current.links.rank, len(Study.current.sites)
        elif has_begun and (process := ProcessInfo.of_this_process()):
            self.rank, self.size = process.rank, process.size
        #: Whether agents may come and go.
        self.is_elastic = self.size > 1 and options.get("min_agents") is not None

    # Sums

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        return all_reduce(tensor.detach(), **self._meeting)

    def add(self, *numbers: float) -> list[float]:
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def mean(self, tensor: torch.Tensor) -> torch.Tensor:
        values = tensor.detach().flatten().cpu().double()
        totals = self.sum(torch.cat([values, values.new_ones(1)]))
        dtype = tensor.dtype if tensor.is_floating_point() else torch.get_default_dtype()
        return (totals[:-1] / totals[-1]).view(tensor.shape).to(tensor.device, dtype)

    def any(self, is_so: bool) -> bool:
        return self.add(is_so)[0] > 0

    def all(self, is_so: bool) -> bool:
        return not self.any(not is_so)

    def barrier(self) -> None:
        self.add(0)

    def spread(self, number: int) -> Spread:
        """Find the largest by bisection, which does not show whose it is, or any other."""
        total, count = map(round, self.add(number, 1))
        low, high = -(-total // count), total
        if not self.any(number > low):
            return Spread(low, are_equal=low * count == total)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.any(number > middle) else (low, middle)
        return Spread(high, are_equal=False)

    def hides(self, count: float) -> bool:
        """Say whether a total over so many agents may leave, as in a study it needs three."""
        study = Study.current
        if study is None or count >= FEWEST_MASKED:
            return True
        if not study.objectors:
            study.unmask("fewer than three sites have a score")
        return not study.objectors

    # Values of single agents

    def gather(self, tensor: torch.Tensor, remedy: str = "") -> list[torch.Tensor]:
        """Return the tensors of the agents that are there, whatever their shapes.

        A study needs every site's consent. `remedy` is a sentence that says how to do without.
        """
        if Study.current is not None:
            Study.current.unmask("every site would see the others' own values", remedy)
        forms = self.announce([str(tensor.dtype).removeprefix("torch."), tensor.shape])
        dtypes = {rank: getattr(torch, name) for rank, (name, _) in forms.items()}
        sizes = {rank: math.prod(forms[rank][1]) * dtypes[rank].itemsize for rank in forms}
        found = self._exchange(_bytes_of(tensor), sizes)
        return [
            data.view(dtypes[rank]).view(forms[rank][1]).to(tensor.device)
            for rank, data in found.items()
        ]

    def announce(self, value: object) -> dict[int, Any]:
        """Return each agent's plain value, by rank. It must hold nothing of a site's own rows."""
        own = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        sizes = self.add(*(len(own) * (rank == self.rank) for rank in range(self.size)))
        found = self._exchange(own, {rank: round(size) for rank, size in enumerate(sizes) if size})
        return {rank: json.loads(data.numpy().tobytes()) for rank, data in found.items()}

    def share(self, tensors: Sequence[torch.Tensor], claim: int) -> bool:
        """Give all agents the values of the one with the highest claim. 0 is no claim.

        Those must be a common model's. If that agent is lost meanwhile, the next takes its place.
        Returns False if no agent is left that has a claim.
        """
        while True:
            own = [claim, [checksum(tensor) for tensor in tensors] if claim else None]
            claims = self.announce(own)
            source = max(claims, key=lambda rank: claims[rank][0])
            highest, wanted = claims[source]
            if not highest:
                return False
            differing = [
                tensor
                for index, tensor in enumerate(tensors)
                if any(not sums or sums[index] != wanted[index] for _, sums in claims.values())
            ]
            if not all(self._copy_from(source, tensor) for tensor in differing):
                continue
            if self.rank not in claims and [checksum(tensor) for tensor in tensors] != wanted:
                raise AgentLostError("this agent came too late for the model that the others took")
            return True

    def _copy_from(self, source: int, tensor: torch.Tensor) -> bool:
        """Returns False if the source was lost."""
        pieces = []
        for piece in tensor.detach().flatten().split(_PIECE):
            found = self._exchange(_bytes_of(piece), {source: piece.nbytes})
            if not found:
                return False
            pieces.append(found[source].view(tensor.dtype))
        tensor.detach().copy_(torch.cat(pieces).view(tensor.shape))
        return True

    def _exchange(self, own: torch.Tensor, sizes: Mapping[int, int]) -> dict[int, torch.Tensor]:
        """Each of these ranks writes so many bytes in a place of its own, and says that it has."""
        places = {
            rank: torch.zeros(1 + -(-size // _WORD_BYTES), dtype=torch.int32, device="cpu")
            for rank, size in sizes.items()
        }
        if sizes.get(self.rank) == len(own):
            places[self.rank][0] = 1
            places[self.rank][1:].view(torch.uint8)[: len(own)] = own
        totals = self.sum(torch.cat([*places.values()])).split([*map(len, places.values())])
        return {
            rank: total[1:].to(torch.int32).view(torch.uint8)[: sizes[rank]]
            for rank, total in zip(sizes, totals, strict=True)
            if total[0]
        }


def _bytes_of(tensor: torch.Tensor) -> torch.Tensor:
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
    return flat.copy_(tensor.detach().flatten()).view(torch.uint8)
