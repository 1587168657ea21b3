"""What every method offers its users, and the choice between two kinds of step."""

import contextlib
import os
import weakref
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, ClassVar, TypedDict, TypeVar

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from fedcons.errors import AgentLostError, ConvergenceError, InputError
from fedcons.network.exchange import Network, Traffic
from fedcons.network.graph import Topology
from fedcons.network.liveness.calls import within
from fedcons.network.membership import joining
from fedcons.network.membership.terms import Terms
from fedcons.network.opening import open_network
from fedcons.network.study import ConsentError
from fedcons.optim import arguments
from fedcons.optim.contract import TorchContract
from fedcons.optim.eager import never_compiled
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.stepper import ExactStepper
from fedcons.optim.loop.engine import Engine
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.group.elastic.kept import Stateful, require_stateful
from fedcons.optim.loop.inner import members
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.local import BuiltinSGD, is_wrapped, require_wrappable
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.parameters import Group, Parameters
from fedcons.optim.numerics.problem import Closure
from fedcons.optim.progress import Progress
from fedcons.optim.replica import groups, sharing, unshared
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.model import WholeModel
from fedcons.optim.running.batches import Batches
from fedcons.optim.running.monitor import Exchanged, Monitor
from fedcons.optim.signals import held_signals
from fedcons.optim.state import Packed, pack
from fedcons.optim.steppers import Copied, Method, Steppers

Batch = TypeVar("Batch")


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
    tensorboard: str | os.PathLike[str] | None


class Optimizer(TorchContract):
    """The base of the decentralised optimizers. Every agent creates one, and steps it in turn.

    It hands each step to one of its `Steppers`, as `_is_mini_batch_step` says. A method
    adds its arguments and `_make_iteration`.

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
        tensorboard: A folder, within which each agent logs its bytes, its waiting and who is there.
    """

    #: Its name in recipes and results.
    label: ClassVar[str]
    #: Whether it reaches the optimum of a smooth problem.
    exact: ClassVar[bool] = True
    #: Whether it takes `project`.
    takes_private_sets: ClassVar[bool] = True
    #: For a baseline, the argument that `compare.tune` searches.
    step_argument: ClassVar[str | None] = None
    #: Whether agents hold one model. If not, each has variables of its own.
    shares_model = True
    #: How it steps on mini-batches, or None if it has only exact steps.
    _loop: LoopSettings | None = None
    #: Whether it was set up for mini-batches, so that a closure is taken to cover only one.
    _is_for_mini_batches = False
    #: The `model` argument, of the methods that take one.
    _module: torch.nn.Module | None = None
    #: The terms of its run, if that can go on without some agents. Its replica then has no links.
    _terms: Terms | None = None
    #: Whether a `GradScaler` leaves the scaled gradients, and any overflow, to `step`.
    _unscales_gradients = True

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
        tensorboard: str | os.PathLike[str] | None = None,
    ) -> None:
        self._monitor, self._batches = Monitor(tensorboard), Batches()
        weight = arguments.number("weight", weight)
        tol = arguments.optional_number("tol", tol)
        self._timeout = timeout = arguments.number("timeout", timeout, positive=True)
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1, "bounds": bounds}
        super().__init__(self._make_local(params, defaults))

        graph = topology.graph.edges if isinstance(topology, Network) else topology
        self._options = {
            "topology": graph,
            "weight": weight,
            "project": project,
            "curvature": curvature,
            "tol": tol,
            "timeout": timeout,
            "tensorboard": None if tensorboard is None else os.fspath(tensorboard),
        }
        min_agents = self._loop.min_agents if self._loop else None
        if isinstance(topology, Network):
            network = topology
        elif min_agents is not None and self._has_others(min_agents):
            network, self._terms = Network(None), Terms(topology, min_agents, timeout, settings={})
        elif self._original is not None:
            network = Network(None)
        else:
            with within("the making of an optimizer"):
                network = open_network(topology, timeout)
        self._kept: list[Stateful] = []
        model = None if self._module is None else WholeModel(self._module)
        self._replica = Replica(
            network, weight, tol, project, curvature, model, meets_elsewhere=self._terms is not None
        )
        self._progress = Progress()
        #: A failure to converge, or a lack of consent, is raised again by every later step.
        self._failure: Exception | None = None
        copied = None if self._original is None else self._take_over(self._original)
        self._steppers = self._make_steppers(copied)

    @never_compiled
    def step(self, closure: Closure | None = None, **keywords: object) -> Any:
        """Take one step on every agent, and return the closure's loss.

        Any keywords go to the `step` of the optimizer that this one wraps.

        Raises:
            DivergedError, StalledError: On every agent at the same step.
            AgentLostError: If another agent was killed, froze, was cut off or raised. Under
                `min_agents`, only once too few have been left for `timeout` seconds.
        """
        if keywords:
            with members.with_step_arguments(self._local, keywords):
                return self._step_on_mini_batch(closure)
        if self._is_mini_batch_step(closure):
            return self._step_on_mini_batch(closure)
        with self._while_others_wait(call=""):  # the advice for loops does not fit exact steps
            self._steppers.catch_up()
            loss = self._steppers.for_exact_steps().step(closure)
        self._log_exchange()
        return loss

    def _step_on_mini_batch(self, closure: Closure | None) -> Any:
        """The closure runs before any message, so an error in it leaves the run as it was."""
        # A model that is frozen whole keeps its stepper, and steps only if it still has gradients.
        is_frozen = not groups.have_trainable(self.param_groups)
        if not is_frozen and self._steppers.must_catch_up:
            with self._uninterrupted("step(), after a change to its parameter groups"):
                self._steppers.catch_up()
        evaluation = None if closure is None else Evaluation.of(closure)

        if not is_frozen or groups.have_gradients(self.param_groups):
            with self._uninterrupted("step()"), self._steppers.thawed():
                self._steppers.for_mini_batches().step(evaluation, LossScaling.of(self))
            self._log_exchange()
        return None if evaluation is None else evaluation.loss

    def _is_mini_batch_step(self, closure: Closure | None) -> bool:
        """Choose between the two kinds of step, by the rule in docs/python.md.

        A step is a mini-batch step if the optimizer has an lr, and either gets no closure or was
        set up for mini-batches. Any other step is an exact one.
        """
        if is_wrapped(self._local) and self._loop and self._loop.mixing == "gradients":
            return True  # whose lr may be the optimizer's own affair
        if self._loop is None or None in groups.lrs(self.param_groups):
            return False
        # A scheduler can give the groups a momentum at any time.
        set_up = self._is_for_mini_batches or groups.have_momentum(self.param_groups)
        return closure is None or set_up

    @never_compiled
    def finish(self) -> None:
        """Keep exchanging, with no gradient, until every agent has called `finish`.

        Call it after a `backward(); step()` loop whose length may differ between agents.
        Unless they mix with their neighbours, all then hold one model. Training can go on.
        """
        with self._uninterrupted("finish()"), self._outside_a_step():
            self._steppers.catch_up()
            if self._is_mini_batch_step(closure=None):
                self._steppers.for_mini_batches().finish()
            else:
                self._steppers.for_exact_steps().finish()
        self._log_exchange()

    @never_compiled
    def average(self, model: torch.nn.Module | None = None) -> None:
        """Replace the parameters, and `model`'s buffers, by their means over all agents.

        Call it on every agent, before saving or evaluating models that may differ. `model` is by
        default the one that the optimizer was given. If it was given one, only the statistics of
        normalisation layers take a mean. Other buffers take agent 0's values, but in a study they
        stay as they are. Integer buffers take the rounded mean.

        Raises:
            InputError: After it has averaged the rest, if the optimizer was not given `model`, and
                a part of that was never the same at all agents.
        """
        model = self._module if model is None else model
        with held_signals(self._timeout), self._timed("average()"), self._outside_a_step():
            stepper = self._steppers.catch_up()
            network, is_shared = self._replica.network, self._module is not None
            buffers, followers, found = unshared.buffers_to_average(network, model, is_shared)
            with torch.no_grad():
                stepper.average(buffers)
                sharing.follow(network, followers)
        self._log_exchange()
        unshared.report(found)

    def batches(self, loader: Iterable[Batch], steps: int) -> Iterator[Batch]:
        """Yield batches, epoch after epoch, until `self.steps` reaches `steps`. Then `finish`.

        It calls any `set_epoch` of the loader's sampler, and after `load_state_dict` it goes on
        from the batch that the steps had reached. A loop that breaks must call `finish` itself.
        """
        if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
            raise InputError(f"batches takes a loader first, not {type(loader).__name__}")
        return self._batches_until(loader, arguments.count("steps", steps))

    def _batches_until(self, loader: Iterable[Batch], last: int) -> Iterator[Batch]:
        yield from self._batches.until(loader, last, lambda: self.steps)
        # A script may call this for each epoch. An agent that has jumped past the end of one must
        # not wait in `finish` while the others train.
        is_at_new_end = self.steps == last and self._batches.finished_at != last
        if is_at_new_end or not self.is_elastic:
            self.finish()
            self._batches.finished_at = self.steps

    def keep_in_step(self, *objects: Stateful) -> None:
        """Name a scheduler, or anything else with `state_dict` and `load_state_dict`.

        Under `min_agents`, an agent that returns or lags takes their states from another agent,
        along with `steps`. Every agent must name the same ones, in the same order. One whose state
        differs between agents at the first step, as a sampler's may, stays each agent's own.
        """
        for kept in objects:
            require_stateful(kept, is_sent=self._terms is not None)
        self._kept += [kept for kept in objects if not any(kept is k for k in self._kept)]

    @property
    def agents(self) -> list[int]:
        """The ranks that trained in the last exchange. Without `min_agents`, they are all."""
        return self._steppers.agents

    @property
    def masked(self) -> bool:
        """Whether masks have covered all that this site has sent since `fedcons.join`."""
        return self._steppers.masked

    @property
    def converged(self) -> bool:
        """True from the step at which the common model was verified, on every agent alike."""
        return self._progress.converged

    @property
    def steps(self) -> int:
        """The run's steps. Under `min_agents`, it jumps at an agent that returns or lags."""
        return self._progress.steps

    @property
    def rounds(self) -> int:
        """Sequential neighbour hops so far, tree sums included."""
        return self._replica.network.traffic.rounds

    @property
    def bytes_sent(self) -> int:
        """The bytes that this agent has sent so far."""
        return self._replica.network.traffic.bytes_sent

    @property
    def seconds_waiting(self) -> float:
        """The time that its calls have spent so far in waiting for other agents."""
        return self._monitor.seconds_waiting

    @property
    def disagreement(self) -> float:
        """This agent's relative distance from the others, just before the last exchange."""
        return self._steppers.current.disagreement

    # The rest of the torch.optim contract

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A GradScaler then calls `step` even when it overflows, so the exchanges go on."""
        return self._unscales_gradients and self._is_mini_batch_step(closure=None)

    @never_compiled
    def zero_grad(self, set_to_none: bool = True) -> None:
        if isinstance(self._steppers.current, Engine):
            self._steppers.current.forget_mean()
        # Some optimizers' `zero_grad` is older than that argument, so a default is not passed on.
        if set_to_none:
            self._local.zero_grad()
        else:
            self._local.zero_grad(False)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, on every agent at the same step. All take agent 0's values for it."""
        self._steppers.require_changeable_groups()
        self._local.add_param_group(param_group)
        try:
            if is_wrapped(self._local):
                require_wrappable(self._local, self._loop)
            else:
                groups.check(self.param_groups[-1])
        except InputError:
            self.param_groups.pop()
            raise
        with within("add_param_group()"):
            self._steppers.catch_up()

    def _own_state(self) -> Packed:
        per_step = self._batches.per_step or 1
        return self.snapshot() | ({"batches_per_step": per_step} if per_step > 1 else {})

    def _load(self, local_state: Packed, own_state: Packed) -> None:
        snapshot = dict(own_state)
        batches_per_step = snapshot.pop("batches_per_step", None)
        with self._outside_a_step():
            self._steppers.require_loadable(snapshot)
        self._load_local(local_state)
        self.restore(snapshot)
        self._batches.start_again(batches_per_step)

    # For the rest of fedcons. None of it is public.

    @property
    def iteration(self) -> Iteration:
        """The mathematics and the state of the exact steps, to which this turns the optimizer."""
        return self._steppers.for_exact_steps().iteration

    @property
    def is_elastic(self) -> bool:
        """Whether it has `min_agents` and other agents, so that its `steps` may jump."""
        return self._terms is not None

    def snapshot(self) -> Packed:
        """Return the part of the state that is fedcons's own."""
        return self._steppers.current.snapshot()

    def restore(self, snapshot: Packed) -> None:
        """Go on from a snapshot, with the kind of step that saved it."""
        self._failure = None
        self._steppers.restore(snapshot)

    # For the methods

    def _make_iteration(self, setup: Setup) -> Iteration:
        """Make the method's exact iteration."""
        raise NotImplementedError

    def _shared_settings(self) -> dict[str, object]:
        """Return the method's own arguments, on which all agents must agree."""
        return {}

    def _make_local(self, params: ParamsT, defaults: Group) -> torch.optim.Optimizer:
        """Make the torch optimizer that holds the groups, and takes any mini-batch steps."""
        if isinstance(params, torch.optim.Optimizer):
            raise InputError("only PPCM, WAGM, ExtendMUSIC and DPMM can wrap an optimizer")
        local = BuiltinSGD(params, defaults)
        if self._original is None:  # a scheduler may have put any value in the original's groups
            for group in local.param_groups:
                groups.check(group)
        return local

    def _constraint_multipliers(self) -> torch.Tensor:
        """Return the multipliers of any coupled constraints, which are empty until a step."""
        found = np.zeros(0)
        if isinstance(self._steppers.current, ExactStepper):
            found = self._steppers.current.iteration.multipliers
        return torch.tensor(found, dtype=Parameters(self.param_groups).dtype, device="cpu")

    # Copies

    def _state_for_copy(self) -> Packed:
        failure = self._failure
        state = {
            "snapshot": self.snapshot(),
            "progress": pack(self._progress),
            "traffic": pack(self._replica.network.traffic),
            "replica": self._replica.state_for_copy(),
            "agents": self._steppers.size,
            "has_terms": self._terms is not None,
            "kept": self._kept,
            "failure": InputError(str(failure)) if isinstance(failure, ConsentError) else failure,
            "is_for_mini_batches": self._is_for_mini_batches,
            "unscales_gradients": self._unscales_gradients,
        }
        if not is_wrapped(self._local):
            state["builtin"] = {"defaults": self.defaults, "state": self.state}
        return state

    def _take_over(self, original: Packed) -> Copied:
        """Take up the original's state, and return the part that must wait for the links."""
        if "builtin" in original:
            self.defaults = original["builtin"]["defaults"]
            self.state = original["builtin"]["state"]
        self._progress = Progress(**original["progress"])
        self._replica.network.traffic = Traffic(**original["traffic"])
        self._replica.take_over(original["replica"])
        self._kept = list(original["kept"])
        self._failure = original["failure"]
        self._is_for_mini_batches = original["is_for_mini_batches"]
        self._unscales_gradients = original["unscales_gradients"]
        connect = partial(open_network, self._options["topology"], self._timeout)
        return Copied(original["snapshot"], original["agents"], connect)

    def _has_others(self, min_agents: int) -> bool:
        """Say whether other agents take part. A copy may be opened where none has been launched."""
        if self._original is not None:
            return bool(self._original["has_terms"])
        return not joining.is_alone(min_agents)

    # Handing the work over

    def _make_steppers(self, copied: Copied | None) -> Steppers:
        # With no strong reference back, `del optimizer` frees its memory at once.
        cls, optimizer = type(self), weakref.proxy(self)
        method = Method(
            name=cls.__name__,
            label=cls.label,
            settings={"the optimizer": cls.__name__, **self._shared_settings()},
            shares_model=self.shares_model,
            takes_private_sets=self.takes_private_sets,
            loop=self._loop,
            terms=self._terms,
            make_iteration=partial(cls._make_iteration, optimizer),
            steps_on_mini_batches=partial(cls._is_mini_batch_step, optimizer, closure=None),
        )
        return Steppers(method, self._local, self._replica, self._progress, self._kept, copied)

    @contextlib.contextmanager
    def _outside_a_step(self) -> Iterator[None]:
        """Surround a call that may come from evaluation code, and must leave state fit to train."""
        with torch.inference_mode(False), self._steppers.thawed():
            yield

    @contextlib.contextmanager
    def _timed(self, call: str) -> Iterator[None]:
        """Surround a call that may exchange, to name it in errors and to time its waits."""
        with within(call), self._monitor.timing_waits():
            yield

    def _log_exchange(self) -> None:
        """Log any exchange since the last call. That of `synchronize` goes under its step."""
        traffic = self._replica.network.traffic
        if self._monitor.is_due(traffic):
            exchanged = Exchanged(
                rank=self._steppers.rank,
                steps=self.steps,
                traffic=traffic,
                disagreement=self.disagreement,
                agents=self.agents,
                listed_agents=joining.count_agents() if self.is_elastic else 0,
            )
            self._monitor.log(exchanged)

    @contextlib.contextmanager
    def _uninterrupted(self, call: str) -> Iterator[None]:
        """As `_while_others_wait`, but Ctrl-C waits until the agents could finish and save."""
        with held_signals(self._timeout), self._while_others_wait(call):
            yield

    @contextlib.contextmanager
    def _while_others_wait(self, call: str) -> Iterator[None]:
        """Surround work in which the other agents wait for this one, and must hear if it fails."""
        if self._failure is not None:
            raise self._failure
        try:
            with np.errstate(all="ignore"), self._timed(call):
                yield
        except (ConvergenceError, ConsentError) as error:  # all agents raise these together
            self._failure = error
            raise
        except (AgentLostError, arguments.UsageError):
            raise
        except BaseException as error:
            self._replica.network.abandon(f"it raised {type(error).__name__} in step()")
            raise
