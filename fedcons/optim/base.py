"""The torch.optim contract, which every method shares."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, TypedDict

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from fedcons.errors import AgentLostError, ConvergenceError, InputError
from fedcons.network.exchange import Network, open_network
from fedcons.network.graph import Topology
from fedcons.optim import arguments
from fedcons.optim.exact.iteration import Iteration, Progress, UsageError
from fedcons.optim.exact.stepper import Exact
from fedcons.optim.exact.stopping import Request
from fedcons.optim.loop.local import BuiltinSGD
from fedcons.optim.numerics.parameters import Group
from fedcons.optim.numerics.problem import Closure
from fedcons.optim.replica import groups, sharing
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.ddp import warn_if_in_ddp
from fedcons.optim.state import Packed


class Options(TypedDict, total=False):
    """The keyword arguments that every optimizer takes. `Optimizer` describes them."""

    topology: Topology | Network
    weight: float
    weight_decay: float
    l1: float
    bounds: groups.Bounds | None
    project: groups.Project | None
    curvature: Closure | None
    tol: float | None
    timeout: float


class Optimizer(torch.optim.Optimizer):
    """The base of the decentralised optimizers. Every agent creates one, and steps it in turn.

    Args:
        params: Parameters or parameter groups. All agents start from agent 0's values.
        lr: The step size. Optional when `step` gets a closure.
        topology: "ring", "complete", "star", "line", "grid", "exponential", "erdos_renyi", or
            a list of edges.
        weight: This agent's share of the objective. With a mean loss, pass the number of rows.
        weight_decay: Adds weight_decay/2 · |x|² to the objective.
        l1: Adds l1 · |x|₁.
        bounds: (low, high), each a number, a tensor or None.
        project: Maps a flat tensor of all trainable values to the nearest point of a convex
            set that only this agent knows.
        curvature: Returns the Hessian of this agent's loss in those flat values, or its diagonal.
        tol: The relative error at which `converged` turns true: by default 1e-7 in float64 and
            1e-5 in float32. 0 never stops.
        timeout: Seconds of silence after which a neighbour counts as lost.
    """

    #: Its name in recipes and results.
    label: ClassVar[str]
    #: Whether it reaches the optimum of a smooth problem, and whether it takes `project`.
    exact: ClassVar[bool] = True
    takes_private_sets: ClassVar[bool] = True
    #: For a baseline, the argument that `compare.tune` searches.
    step_argument: ClassVar[str | None] = None
    #: Whether agents hold one model. If not, each has variables of its own.
    shares_model = True
    #: Makes the method's `Iteration` from that class's own fields.
    _start: Callable[..., Iteration]
    #: The method's own arguments, on which agents must agree.
    _settings: Mapping[str, object] = {}

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        topology: Topology | Network = "ring",
        weight: float = 1.0,
        weight_decay: float = 0.0,
        l1: float = 0.0,
        bounds: groups.Bounds | None = None,
        project: groups.Project | None = None,
        curvature: Closure | None = None,
        tol: float | None = None,
        timeout: float = 60.0,
    ) -> None:
        weight = arguments.number("weight", weight)
        tol = None if tol is None else arguments.number("tol", tol)
        wait = arguments.number("timeout", timeout, positive=True)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1, "bounds": bounds}
        #: It owns the groups and the state. Loading replaces those, so they are never kept here.
        self._local = self._make_local(params, defaults)
        torch.optim.Optimizer.__setstate__(self, {})  # which sets up the hooks
        network = topology if isinstance(topology, Network) else open_network(topology, wait)
        self._member = Replica(network, weight, tol, project, curvature)
        self._progress, self._looks_for_ddp = Progress(), network is not topology
        self._exact: Exact | None = None
        self._failure: Exception | None = None
        #: In a copy, the state to go on from.
        self._copied: Packed = {}
        self._join()

    @property
    def param_groups(self) -> list[Group]:
        return self._local.param_groups

    @param_groups.setter
    def param_groups(self, value: list[Group]) -> None:
        self._local.param_groups = value

    @property
    def state(self) -> Any:
        return self._local.state

    @state.setter
    def state(self, value: Any) -> None:
        self._local.state = value

    @property
    def defaults(self) -> Group:
        return self._local.defaults

    @defaults.setter
    def defaults(self, value: Group) -> None:
        self._local.defaults = value

    @property
    def converged(self) -> bool:
        """True from the step at which the common model was verified, on every agent alike."""
        return self._progress.converged

    @property
    def steps(self) -> int:
        return self._progress.steps

    @property
    def rounds(self) -> int:
        """Sequential neighbour hops so far, tree sums included."""
        return self._member.network.traffic.rounds

    @property
    def bytes_sent(self) -> int:
        """By this agent, so far."""
        return self._member.network.traffic.bytes_sent

    @property
    def disagreement(self) -> float:
        """This agent's relative distance from its neighbours at the last exchange."""
        return self._exact.iteration.disagreement if self._exact else 0.0

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, on every agent at the same step. All take agent 0's values for it."""
        self._local.add_param_group(param_group)
        try:
            self._check(self.param_groups[-1])
        except InputError:
            self.param_groups.pop()
            raise
        self._refresh()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._local.zero_grad(set_to_none)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step on every agent, and return the closure's loss.

        Raises:
            DivergedError, StalledError: On every agent at the same step.
            AgentLostError: If another agent was killed, froze, was cut off or raised.
        """
        with self._together():
            if self._looks_for_ddp and self._member.network.size > 1:
                self._looks_for_ddp = False
                warn_if_in_ddp(self._member.first_checksums, self._member.network.size)
            return self._step(closure)

    def finish(self) -> None:
        """Keep exchanging, with no gradient, until every agent has called `finish`.

        Call it after a `backward(); step()` loop whose length may differ between agents.
        Training can go on afterwards.
        """
        with self._together():
            self._finish()

    def average(self, model: torch.nn.Module | None = None) -> None:
        """Replace the parameters by their mean over all agents, with `model`'s buffers if given.

        Call it on every agent, before saving or evaluating. Integer buffers take the rounded mean.
        """
        self._refresh()
        with torch.no_grad():
            self._average([] if model is None else list(model.buffers()))

    def state_dict(self) -> Packed:
        """This agent's state. It sends nothing, so one agent may call it alone."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        saved = {**self._local.state_dict(), "fedcons": self.snapshot()}
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = after(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: Packed) -> None:
        """Call it on every agent."""
        saved = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            saved = before(self, saved) or saved
        self._attach()
        self._check_saved(snapshot := saved.pop("fedcons", {}), saved["param_groups"])
        self._local.load_state_dict(saved)
        for group in self.param_groups:  # a state from elsewhere may lack some options
            group.update({key: value for key, value in self.defaults.items() if key not in group})
        self.restore(snapshot)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> Packed:
        """As in torch, a copy has no hooks. It opens its links when it is first used."""
        kept = {k: v for k, v in vars(self).items() if k != "step" and not k.endswith("_hooks")}
        return {**kept, "_exact": None, "_copied": self.snapshot()}

    # For the rest of fedcons.

    @property
    def iteration(self) -> Iteration:
        return self._run().iteration

    def snapshot(self) -> Packed:
        return self._copied or self._run().snapshot()

    def restore(self, snapshot: Packed) -> None:
        self._exact = self._failure = None
        self._member.accept_loaded_lrs(self.param_groups)
        self._run().restore(snapshot)

    # What a method that also steps on mini-batches extends.

    def _make_local(self, params: ParamsT, defaults: Group) -> torch.optim.Optimizer:
        if isinstance(params, torch.optim.Optimizer):
            raise InputError("only PPCM, WAGM, ExtendMUSIC and DPMM can wrap an optimizer")
        local = BuiltinSGD(params, defaults)
        for group in local.param_groups:
            groups.check(group)
        return local

    def _check(self, group: Group) -> None:
        groups.check(group)

    def _check_saved(self, snapshot: Packed, settings: list[Group]) -> None:
        if not snapshot:
            raise InputError("this state dict was not saved by a fedcons optimizer")
        self._run().check(snapshot)

    def _join(self) -> None:
        own = {"the optimizer": type(self).__name__, **self._settings}
        self._member.agree(self.param_groups, own, self.shares_model)
        if self._member.has_private_sets and not self.takes_private_sets:
            raise InputError(f"{type(self).__name__} cannot take project; use PPCM or DPMM")
        self._exact, self._progress.converged = None, False
        self._begin()

    def _begin(self) -> None:
        self._run()

    def _run(self) -> Exact:
        if self._exact is None:
            name = type(self).__name__
            self._exact = Exact(name, self._start, self._member, self.param_groups, self._progress)
        return self._exact

    def _step(self, closure: Closure | None) -> object:
        self._member.overwritten = {}
        self._run().step(self.param_groups, closure)
        return None if closure is None else self.iteration.problem.first_loss

    def _finish(self) -> None:
        self.iteration.request = Request.IDLE
        try:
            self._step(None)
            while self.iteration.agreed != Request.IDLE:
                self._step(None)
        finally:
            self.iteration.request = Request.CONTINUE

    def _average(self, buffers: list[torch.Tensor]) -> None:
        sharing.average(self._member.network, list(self._member.trained), buffers)

    def _attach(self) -> None:
        if not self._member.network.attached:
            self._member.network, copied, self._copied = (
                self._member.network.attach(),
                self._copied,
                {},
            )
            self._join()
            self.restore(copied)

    def _refresh(self) -> None:
        """Catch up with whatever the user has done to the groups."""
        self._attach()
        if groups.layout(self.param_groups) != self._member.layout:
            self._join()

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        """Work in which the other agents wait for this one, and so must hear if it fails."""
        if self._failure is not None:
            raise self._failure
        try:
            with np.errstate(all="ignore"):
                self._refresh()
                yield
        except ConvergenceError as error:
            self._failure = error
            raise
        except (AgentLostError, UsageError):
            raise
        except BaseException as error:
            self._member.network.abandon(f"it raised {type(error).__name__} in step()")
            raise
