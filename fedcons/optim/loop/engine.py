"""The iteration of docs/methods.md's "Round any optimizer"."""

import logging
import math
from dataclasses import dataclass, field

import numpy as np
import torch

from fedcons.errors import DivergedError
from fedcons.optim import state
from fedcons.optim.exact.iteration import Progress
from fedcons.optim.loop import local
from fedcons.optim.loop.gradients import Forces
from fedcons.optim.loop.neighbours import Links, squared_norm
from fedcons.optim.loop.proximal import Extras
from fedcons.optim.loop.statistics import Gauge
from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica

#: The range of c, the multipliers' step. The longer pays only where disagreement fades fast.
_PULLS = 0.04, 0.1
#: Steps in a row that may be skipped. A GradScaler skips one for each halving of its scale.
_PATIENCE, SCALER_PATIENCE = 10, 50
#: A header starts with three values whose largest every agent learns.
_BUSY, _FAULT, _RESIDUAL, _FLAGS = range(4)


@dataclass(frozen=True)
class Form:
    """What tells the four methods apart, and the arguments that they share."""

    multipliers: bool = True
    #: K·E/r, for a pull K(x − y) towards the latest mix y.
    proximal: float = 0.0
    #: lr is divided by (step + 1) to this power.
    decay: float = 0.0
    local_steps: int = 1
    compress: str | None = None
    match_ddp: bool = True


@dataclass
class _Tally:
    #: Exchanges since the flags were last set afresh.
    age: int = 0
    flags: np.ndarray = field(default_factory=lambda: np.zeros(_FLAGS))
    #: How many times in a row gradients and parameters were not finite, and whether too many.
    skipped: int = 0
    undone: int = 0
    failed: bool = False
    disagreement: float = 0.0


class Engine:
    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        member: Replica,
        progress: Progress,
        form: Form,
        extras: Extras,
    ) -> None:
        network = member.network
        self._local, self._network, self._progress = optimizer, network, progress
        self._form, self._scale, self.extras = form, member.scale, extras
        places = groups.trainable(optimizer.param_groups)
        self.tensors, self._owners = list(places), list(places.values())
        self.gauge, self.tally, self._warned = Gauge(self.tensors), _Tally(), False
        self._pull = float(np.clip(network.graph.gap / 4 * (form.local_steps == 1), *_PULLS))
        self._anchors: list[torch.Tensor] = []
        header = _FLAGS + len(self.tensors) + len(self.gauge.readings.signs) // 8
        what = f"an exchange by optimizer {network.serial}"
        self.links, self.forces = None, Forces([], None)  # an agent that is alone needs neither
        if network.size > 1:
            self.links = Links(network, what, self.tensors, header, form.compress)
            self.forces = Forces(self.tensors, self.links.spare)

    def step(
        self, skip: bool, unscale: float = 1.0, overflowed: bool = False, patience: int = _PATIENCE
    ) -> None:
        """With `skip` the gradients are not used. The other arguments are a GradScaler's."""
        progress = self._progress
        progress.converged = False
        self.forces.begin(factor := unscale * self._scale)
        self._judge(self.combine())
        if not (skip or (progress.converged and self.links)):
            self._count(not overflowed and self._step_locally(factor), patience)
        progress.steps += 1
        if progress.steps % self._form.local_steps == 0 and not progress.converged:
            self._send(busy=True)

    def finish(self) -> None:
        """Only mix, until every agent has come here."""
        every, waited = self._form.local_steps, 0
        self.forces.begin(None)
        while self.links and ((flags := self.combine()) is None or flags[_BUSY]):
            self._judge(flags)
            # The multipliers stand in for this agent's gradient, but only for a short wait.
            drains = (waited := waited + 1) > 2 * self._network.graph.diameter + 2
            for k, r in enumerate(self.gauge.stiffness() * self._signs() * drains):
                if r and (correction := self.forces.corrections[k]) is not None:
                    self.tensors[k].add_(correction, alpha=-every / r)
            self.extras.apply(moved=False)
            self._progress.steps += every - self._progress.steps % every
            self._send(busy=False, pulls=drains)

    def _judge(self, flags: np.ndarray | None) -> None:
        if flags is not None and self.extras.is_optimal(flags[_RESIDUAL]):
            self._progress.converged = True
            self.restart(shared=True)

    def land(self) -> None:
        """Wait for any message, and drop it. Both ends do, so the multipliers still add up to 0."""
        if self.links:
            self.links.land()

    def close(self) -> None:
        if self.links and self.links.in_flight:
            self.forces.begin(None)
            self.combine()

    def inherit(self, old: "Engine") -> None:
        """Keep the multipliers and readings of the tensors that were trained before too."""
        before = {tensor: k for k, tensor in enumerate(old.tensors)}
        for k, tensor in enumerate(self.tensors):
            if tensor in before:
                self.gauge.readings.inherit(k, old.gauge.readings, before[tensor])
                if self.links and (held := old.forces.corrections[before[tensor]]) is not None:
                    self.forces.correction(k).copy_(held)

    def restart(self, shared: bool) -> None:
        """Go on from the parameters as they are, which are `shared` if all agents have the same."""
        self.tally.age, self._anchors = 0, []
        if self.links:
            self.links.restart(self.tensors, shared)

    def _step_locally(self, factor: float) -> bool:
        """Let the local optimizer step along g − μ. False, and no step, if that is not finite."""
        if self.links:
            forces, squares = self.forces.finish(), self.forces.squares
        else:
            given = [tensor.grad for tensor in self.tensors]
            forces = [g if g is None or factor == 1 else g * factor for g in given]
            squares = np.array([0 if force is None else squared_norm(force) for force in forces])
        if not math.isfinite(length := squares.sum()):
            return False
        if self._anchors:
            share = self._form.proximal / self._form.local_steps
            for k, r in enumerate(self.gauge.stiffness() * self._signs()):
                if (force := forces[k]) is not None:
                    force.add_(self.tensors[k] - self._anchors[k], alpha=share * r)
        shorter = 1 / (self._progress.steps + 1) ** self._form.decay
        with local.lengthened(self._local, shorter, self._lengthening()):
            if self.links:
                pushes = self.gauge.sample_forces(forces, squares)
                before = self.gauge.sample(self.tensors)
            local.step_along(self._local, self.tensors, forces)
            if self.links:
                lrs, inside, apart = local.rates(self._local)[self._owners].T[:, :, None]
                # Weight decay is either a part of the force, or no part of the move.
                moves = self.gauge.sample(self.tensors) - before + lrs * apart * before
                self.gauge.note(pushes + inside * before, moves, lrs[:, 0])
        self.extras.apply(moved=True, factor=shorter, slope=math.sqrt(length))
        return True

    def _signs(self) -> np.ndarray:
        """−1 for a tensor that the local optimizer moves along its gradient, not against it."""
        signs = [-1 if group.get("maximize") else 1 for group in self._local.param_groups]
        return np.array(signs)[self._owners]

    def _lengthening(self) -> float:
        if self.links and self._form.match_ddp and local.normalises(self._local):
            return self.gauge.lengthening(self._network.size)
        return 1.0

    def _count(self, finite: bool, patience: int) -> None:
        tally = self.tally
        tally.skipped = 0 if finite else tally.skipped + 1
        tally.failed |= tally.skipped >= patience
        if not finite and patience == _PATIENCE and not self._warned:
            self._warned, agent, step = True, self._network.rank, self._progress.steps + 1
            logging.getLogger("fedcons").warning(
                "agent %d skipped step %d, whose gradient was not finite", agent, step
            )

    def _send(self, busy: bool, pulls: bool = True) -> None:
        tally, links = self.tally, self.links
        tally.undone = tally.undone + 1 if links and not links.take() else 0
        tally.failed |= tally.undone >= _PATIENCE
        residual = self.extras.residual(tally.disagreement) if busy else math.inf
        if tally.age == 0:
            tally.flags = np.array([busy, tally.failed * (self._network.rank + 1), residual])
        if links:
            # r is negative to hold the multipliers still, and tiny for a tensor that is only used.
            r = np.where(pulls, np.maximum(self.gauge.stiffness(), 1e-300 * self.forces.used), -1)
            signs = self.gauge.readings.signs * np.int8(busy)
            np.concatenate([tally.flags, r, signs.view(np.float64)], out=links.header)
            links.send()

    def combine(self) -> np.ndarray | None:
        """Take in the exchange that is under way. Returns the flags when all agents have them."""
        tally, links, every = self.tally, self.links, self._form.local_steps
        if links and links.in_flight:
            count = len(self.tensors)
            headers = np.vstack([links.header, links.land()])
            tally.flags, r = headers[:, :_FLAGS].max(axis=0), headers[:, _FLAGS : _FLAGS + count]
            signs = np.ascontiguousarray(headers[:, _FLAGS + count :]).view(np.int8)
            self.gauge.compare(signs[0], signs[1:], every)
            self.forces.used |= (r > 0).any(axis=0)
            pulls = self._pull / every * self._network.weights[:, None] * _edge(r[0], r[1:])
            for k in np.flatnonzero(pulls.any(axis=0) & self._form.multipliers):
                self.forces.correction(int(k))
            pulls *= self._signs()
            tally.disagreement = links.combine(self.forces.corrections, pulls, self.forces.work_on)
            if self._form.proximal and every > 1:
                self._anchors = []  # which frees the last ones first
                self._anchors = [tensor.clone() for tensor in self.tensors]
            if age := (tally.age + 1) % self._network.graph.diameter:
                tally.age = age
                return None
            tally.age = 0
        elif links or not self._progress.steps:
            return None
        if agent := int(tally.flags[_FAULT]):
            raise DivergedError(
                f"agent {agent - 1} has had gradients or parameters that are not finite for "
                f"at least {_PATIENCE} steps in a row, by step {self._progress.steps}"
            )
        return tally.flags

    def snapshot(self) -> state.Packed:
        """It waits for nothing: the neighbours' messages are sent again on resuming."""
        tensors: state.Packed = {"corrections": self.forces.corrections, "anchors": self._anchors}
        packed = {"tally": self.tally, "readings": self.gauge.readings, "used": self.forces.used}
        if self.links:
            tensors["sent"] = list(self.links.sent)
            packed |= {"header": self.links.header, "in_flight": self.links.in_flight}
        return state.pack({**packed, **tensors})

    def fits(self, saved: state.Packed) -> bool:
        shapes = [values.shape for values in saved.get("sent", self.tensors)]
        count = len(saved["readings"]["lrs"])
        return count == len(shapes) and shapes == [tensor.shape for tensor in self.tensors]

    def restore(self, saved: state.Packed) -> None:
        """Every agent must restore a snapshot of the same step."""
        state.restore(self.tally, saved["tally"])
        state.restore(self.gauge.readings, saved["readings"])
        self.forces.used = state.unpack(saved["used"])
        for k, correction in enumerate(saved["corrections"]):
            if correction is not None:
                self.forces.correction(k).copy_(correction)
        anchors = zip(self.tensors, saved["anchors"], strict=False)
        self._anchors = [anchor.to(tensor.device, copy=True) for tensor, anchor in anchors]
        if self.links:
            self.links.restart(saved["sent"], shared=False)
            self.links.header[:] = state.unpack(saved["header"])
            if saved["in_flight"]:
                self.links.resend()


def _edge(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The smaller r, which both ends compute alike. An end that has no r yet takes the other's."""
    low, high = np.minimum(own, theirs), np.maximum(own, theirs)
    r = np.where(low > 1e-200, low, high)
    return np.where((low >= 0) & (r > 1e-200), r, 0)
