"""What an agent agrees on with the others when its optimizer is made, or gains parameters."""

import gc
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.agreement import digest, require_same
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.parameters import Group, Parameters
from fedcons.optim.numerics.problem import Closure, Problem
from fedcons.optim.replica import groups, sharing


@dataclass
class Membership:
    network: Network
    weight: float
    given_tol: float | None
    project: groups.Project | None
    curvature: Closure | None
    # What `join` finds.
    tol: float = 0.0
    scale: float = 1.0
    private: bool = False
    layout: list[object] = field(default_factory=list)
    #: The checksum of each parameter when the agents first had it in common.
    first: dict[torch.Tensor, int] = field(default_factory=dict)
    #: Those that are trained or have been, in which alone agents differ.
    trained: dict[torch.Tensor, int] = field(default_factory=dict)
    #: The values that agent 0's then replaced, until the first step.
    replaced: dict[torch.Tensor, torch.Tensor] = field(default_factory=dict)

    def join(
        self, settings: Sequence[Group], own: Mapping[str, object], shares_model: bool
    ) -> None:
        """Agree on the problem, and adopt agent 0's values of the parameters that are new."""
        eps, network = Parameters(settings).eps, self.network
        default = 1e-7 if eps < 1e-10 else max(1e-5, 10 * eps)
        self.tol = default if self.given_tol is None else self.given_tol
        described = {**own, **(groups.describe(settings) if shares_model else {})}
        described |= {"tol": self.tol, "whether curvature is given": bool(self.curvature)}
        if self.first:  # schedulers may have parted them since
            described = {key: value for key, value in described.items() if key[:2] != "lr"}
        new = [p for g in settings for p in g["params"] if shares_model and p not in self.first]
        sums = [sharing.checksum(p) for p in new]
        marks = np.array([int(digest(part)[:12], 16) for part in (described, sums)])
        peaks, total_weight = network.max_and_sum(
            Purpose.PARAMETERS, np.r_[marks, -marks, self.project is not None], self.weight
        )
        (same_settings, same_values), self.private = peaks[:2] == -peaks[2:4], bool(peaks[4])
        if not same_settings:
            require_same(network.gather(Purpose.SETTINGS, described))
        if total_weight == 0:
            raise InputError("weight is 0 on every agent")
        if not same_values:
            if network.rank and not self.first:
                self.replaced = {p: p.detach().to("cpu", copy=True) for p in new}
            sharing.adopt(network, new)
            sums = [sharing.checksum(p) for p in new]
        self.trained |= groups.trainable(settings) if shares_model else {}
        self.first.update(zip(new, sums, strict=True))
        self.scale, self.layout = self.weight * network.size / total_weight, groups.layout(settings)

    def pose(self, settings: Sequence[Group]) -> Problem:
        parameters = Parameters(settings)
        decay = parameters.spread([group["weight_decay"] for group in settings])
        decay /= groups.units_of(settings, parameters) ** 2
        penalty = groups.penalty_of(settings, parameters, self.project)
        return Problem(parameters, self.scale, decay, penalty, self.private, self.curvature)

    def give_back(self, wanted: Mapping[torch.Tensor, int]) -> None:
        """Undo `join` for the parameters that the user had loaded, known by their checksums."""
        for tensor, values in self.replaced.items():
            if sharing.checksum(values) == wanted.get(tensor) and self._is_untouched(tensor):
                tensor.detach().copy_(values)

    def _is_untouched(self, tensor: torch.Tensor) -> bool:
        return sharing.checksum(tensor) == self.first[tensor]

    def adopt_loaded(self, own: Mapping[torch.Tensor, int]) -> bool:
        """Take the values that agent 0 has loaded since `join`, where this agent has loaded none.

        `own` has the checksums from its own checkpoint. Returns whether anything changed here.
        """
        tensors, sums = list(self.first), {t: sharing.checksum(t) for t in self.first}
        changed = np.array([sums[t] != self.first[t] for t in tensors])
        loaded = changed | [sums[t] == own.get(t) for t in tensors]
        offered, lacking = self.network.max(
            Purpose.PARAMETERS, changed & (self.network.rank == 0), ~loaded
        )
        chosen = [k for k in range(len(tensors)) if offered[k] and lacking[k]]
        sharing.adopt(
            self.network, [tensors[k].clone() if loaded[k] else tensors[k] for k in chosen]
        )
        self.replaced = {}
        return not all(loaded[k] for k in chosen)

    def warn_of_ddp(self) -> None:
        """Parameters do not know their wrapper, so look among the instances of its class."""
        base = torch.nn.parallel.DistributedDataParallel
        for found in gc.get_referrers(base, *base.__subclasses__()):
            # DDP within a part of the agents, such as one host, is a fair thing to do.
            whole = (
                issubclass(type(found), base) and found.process_group.size() == self.network.size
            )
            if whole and any(p in self.first for p in found.parameters()):
                warnings.warn(
                    "the model is wrapped in DistributedDataParallel, which goes on all-reducing "
                    "every gradient. Remove that wrapper: the fedcons optimizer does its job",
                    stacklevel=5,
                )
                return
