"""Keeping the right stepper at work for an optimizer, as its groups and its kind of step change."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.membership.terms import Terms
from fedcons.network.study import FEWEST_MASKED, Study
from fedcons.optim.arguments import UsageError
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.stepper import FORMAT_VERSION as EXACT_STATE_VERSION
from fedcons.optim.exact.stepper import ExactStepper, require_own_state
from fedcons.optim.loop.agent import LoopSetup
from fedcons.optim.loop.clipping import GradientWatch
from fedcons.optim.loop.combinations import is_one_sum, require_consent_to_show_model
from fedcons.optim.loop.engine import Engine
from fedcons.optim.loop.group.elastic.group import ElasticGroup
from fedcons.optim.loop.group.elastic.kept import Stateful
from fedcons.optim.loop.group.fixed import FixedGroup
from fedcons.optim.loop.local import is_wrapped
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.loop.state import FORMAT_VERSION as LOOP_STATE_VERSION
from fedcons.optim.migrations import states
from fedcons.optim.numerics.parameters import Group, Parameters
from fedcons.optim.progress import Progress
from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.state import Packed

Stepper = ExactStepper | Engine


@dataclass(frozen=True)
class Copied:
    """Stands in for the stepper of a copied or unpickled optimizer, until that opens its links."""

    state: Packed
    #: The number of agents that the original had links to, itself included.
    size: int
    #: Opens a network like the original's, over the agents that there are now.
    connect: Callable[[], Network]
    disagreement: float = 0.0

    def snapshot(self) -> Packed:
        return self.state


@dataclass(frozen=True)
class Method:
    """What the steppers need to know of an optimizer's class and arguments."""

    name: str
    #: Its name in recipes and results.
    label: str
    #: The settings on which all agents must agree, by the names that an error uses.
    settings: Mapping[str, object]
    shares_model: bool
    takes_private_sets: bool
    #: How it steps on mini-batches, or None if it has only exact steps.
    loop: LoopSettings | None
    #: The terms of its run, if it has `min_agents` and is not alone.
    terms: Terms | None
    make_iteration: Callable[[Setup], Iteration]
    #: Says whether a step without a closure would now be a mini-batch step.
    steps_on_mini_batches: Callable[[], bool]


class Steppers:
    """Holds an optimizer's one stepper, which has the state of the run, and replaces it as needed.

    Exact steps have an `ExactStepper`, and mini-batch steps an `Engine`. An optimizer can go from
    either to the other, but for one with `min_agents`.
    """

    def __init__(
        self,
        method: Method,
        local: torch.optim.Optimizer,
        replica: Replica,
        progress: Progress,
        kept: Sequence[Stateful],
        copied: Copied | None,
    ) -> None:
        """Agree with the other agents, or for a copy, put that off until it is first used."""
        self._method = method
        self._local = local
        self._replica = replica
        self._progress = progress
        self._kept = kept
        #: A copy gets its engine only in its first step, too late to watch that backward pass.
        self._watch: GradientWatch | None = None
        if copied is None:
            self._agree()
        elif (copied.size > 1 or method.terms) and method.steps_on_mini_batches():
            self._watch = GradientWatch(list(groups.trainable(self._shared_groups)))
        self.current: Stepper | Copied = copied or self._new_stepper()

    @property
    def _shared_groups(self) -> Sequence[Group]:
        return self._replica.personal.shared_groups(self._local.param_groups)

    @property
    def agents(self) -> list[int]:
        """The ranks that trained in the last exchange."""
        if isinstance(self.current, Engine):
            return list(self.current.group.ranks)
        return list(range(self.size))

    @property
    def rank(self) -> int:
        return self.current.rank if isinstance(self.current, Engine) else self._replica.network.rank

    @property
    def size(self) -> int:
        """The number of agents in the replica's network, or in that of a copy's original."""
        return self.current.size if isinstance(self.current, Copied) else self._replica.network.size

    @property
    def masked(self) -> bool:
        if self._method.terms is None:
            return self._replica.network.masked
        return Study.current is not None and Study.current.masked  # each view has its own network

    # Getting a stepper

    def for_exact_steps(self) -> ExactStepper:
        stepper = self._connected()
        if not isinstance(stepper, ExactStepper):
            self._connected().stop()
            stepper = self.current = self._new_exact_stepper()
        return stepper

    def for_mini_batches(self) -> Engine:
        stepper = self._connected()
        if isinstance(stepper, ExactStepper):
            stepper = self.current = self._new_engine(stepper.iteration.loop_multipliers())
        return stepper

    def _connected(self) -> Stepper:
        """Return the stepper. A copy first opens links of its own, and takes up its state."""
        if isinstance(self.current, Copied):
            snapshot = self.current.state
            if self._method.terms is None:
                network = self.current.connect()
                network.traffic = self._replica.network.traffic
                self._replica.network = network
            self._agree()
            self.current = self._new_stepper()
            self.restore(snapshot)
        return self.current

    @property
    def must_catch_up(self) -> bool:
        """Whether `catch_up` has anything to do."""
        shared = self._shared_groups
        is_regrouped = groups.layout(shared) != self._replica.layout
        if is_regrouped and self._replica.personal:  # the loop may be training only those for now
            is_regrouped = groups.have_trainable(shared)
        return is_regrouped or isinstance(self.current, Copied)

    def catch_up(self) -> Stepper:
        """Return the stepper, after agreeing anew if the user has changed the parameter groups."""
        stepper = self._connected()
        if not self.must_catch_up:
            return stepper
        self.require_changeable_groups()
        self._agree()
        group = stepper.group if isinstance(stepper, Engine) else None
        if isinstance(group, FixedGroup) and self._method.steps_on_mini_batches():
            group.regroup()
        else:
            self._connected().stop()
            stepper = self.current = self._new_stepper()
        return stepper

    @contextlib.contextmanager
    def thawed(self) -> Iterator[None]:
        """Treat the parameters that were frozen since the agents last agreed as still trained.

        A network may be frozen when its loop ends, and the other agents may still be training it.
        """
        frozen = groups.frozen_since(self._replica.layout, self._shared_groups)
        try:
            for parameter in frozen:
                parameter.requires_grad_(True)
            yield
        finally:
            for parameter in frozen:
                parameter.requires_grad_(False)

    def require_changeable_groups(self) -> None:
        """Refuse under `min_agents`, since an agent returns with its script's first groups."""
        if self._method.terms is not None:
            raise UsageError(
                "under min_agents the parameters, and their requires_grad, dtype and device, must "
                "stay as they were when the optimizer was made"
            )

    # Saved states

    def require_loadable(self, snapshot: Packed) -> None:
        """Refuse a state before anything has been overwritten."""
        self._connected()
        if snapshot.get("format_version", 0) > LOOP_STATE_VERSION:
            raise InputError("this state is from a later fedcons; upgrade to load it")
        if not self._is_exact_state(snapshot):
            return  # a mini-batch loop can go on from any agent's state, or a plain optimizer's
        if self._method.terms is not None:
            raise InputError("this state is of exact steps, which min_agents does not take")
        if self._replica.personal:
            raise InputError("this state is of exact steps, which take no personal tensors")
        if is_wrapped(self._local):
            raise InputError(
                "this state is of an optimizer that was given parameters, not of a wrapped one"
            )
        parameters = Parameters(self._local.param_groups)
        require_own_state(snapshot, self._method.name, self._replica, parameters)

    def restore(self, snapshot: Packed) -> None:
        """Go on from a snapshot, with the kind of step that saved it."""
        self._replica.accept_loaded_lrs(self._local.param_groups)
        if self._is_exact_state(snapshot):
            self._connected().stop()
            self.current = self._new_exact_stepper()
            self.current.restore(snapshot)
        else:
            is_trained = [p in self._replica.trained for p in self._replica.first_checksums]
            self.for_mini_batches().restore(states.upgraded(snapshot, is_trained))

    def _is_exact_state(self, snapshot: Packed) -> bool:
        return self._method.loop is None or snapshot.get("format_version") == EXACT_STATE_VERSION

    # Replacing the stepper

    def _agree(self) -> None:
        method = self._method
        if method.loop is not None and not is_one_sum(method.loop.mixing):
            # It does so in both kinds of step.
            require_consent_to_show_model(self._replica.network, method.label)
        has_penalty = any(g.get("l1") or g.get("bounds") for g in self._local.param_groups)
        if self._replica.personal and has_penalty and not is_wrapped(self._local):
            raise InputError("l1 and bounds work on the whole model, and cannot go with personal")
        self._replica.agree(self._local.param_groups, method.settings, method.shares_model)
        if self._replica.has_private_sets and not method.takes_private_sets:
            raise InputError(f"{method.name} cannot take project; use PPCM or DPMM")
        self._progress.converged = False

    def _new_stepper(self) -> Stepper:
        """Make the stepper that a step without a closure would use."""
        if self._method.steps_on_mini_batches():
            return self._new_engine()
        return self._new_exact_stepper()

    def _new_exact_stepper(self) -> ExactStepper:
        method, replica = self._method, self._replica
        stepper = ExactStepper(
            method.name, method.make_iteration, self._local, replica, self._progress
        )
        if not stepper.iteration.sends_only_sums:
            require_consent_to_show_model(replica.network, method.label)
        with_weight = replica.network.size - replica.weightless_sites
        if replica.weightless_sites and with_weight < FEWEST_MASKED:
            replica.network.unmask(
                "fewer than three sites have a weight above 0, so a total would show their own",
                "Give three sites or more a weight",
            )
        return stepper

    def _new_engine(self, exact_multipliers: np.ndarray | None = None) -> Engine:
        method, local, replica = self._method, self._local, self._replica
        setup = LoopSetup(
            method.name, method.loop or LoopSettings(), local, replica, self._progress
        )
        watch, self._watch = self._watch, None
        if method.terms is None:
            return Engine(setup, FixedGroup(setup, exact_multipliers), watch)
        return Engine(setup, ElasticGroup(setup, method.terms, self._kept), watch)
