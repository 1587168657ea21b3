"""The arguments of the four methods that can also step on mini-batches."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.network.study import has_masks
from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.eager import never_compiled
from fedcons.optim.loop import local
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.combinations import is_one_sum, require_workable
from fedcons.optim.loop.engine import Engine
from fedcons.optim.loop.inner.members import member_of
from fedcons.optim.loop.methods import METHODS
from fedcons.optim.loop.mixing import MIXINGS
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.parameters import Group
from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.personal import Choice, Personal, checked_choices
from fedcons.optim.steppers import Copied, Steppers

ParamsOrOptimizer = ParamsT | torch.optim.Optimizer
ONLY_EXACT_STEPS = (
    "published forms, step_length and coupled constraints take no wrapped optimizer, "
    "momentum, model, mixing, local_steps, compress, min_agents or match_ddp"
)
#: The arguments that a wrapped optimizer has settings of its own for, or that it cannot use.
_ONLY_WITH_PARAMETERS = (
    "lr",
    "momentum",
    "weight_decay",
    "l1",
    "bounds",
    "project",
    "curvature",
    "tol",
)


class StepOptions(Options, total=False):
    """`WrappingOptions` but for `local_steps`, which ExtendMUSIC names itself."""

    momentum: float
    model: torch.nn.Module | None
    personal: Iterable[Choice] | None
    mixing: str | None
    compress: str | None
    rank: int
    match_ddp: bool
    min_agents: int | None


class WrappingOptions(StepOptions, total=False):
    """The keyword arguments of a `WrappingOptimizer`."""

    local_steps: int


class WrappingOptimizer(Optimizer):
    """The base of the methods whose local steps any torch optimizer can take.

    It only turns the arguments below into `LoopSettings` and a local optimizer. The steps
    themselves begin at `Optimizer.step`. A method adds `_loop_settings`.

    Args:
        params: A torch optimizer, or parameters. Those and `lr` stand for `torch.optim.SGD`.
        momentum: That SGD's momentum.
        model: The module. All agents then start from agent 0's frozen weights and buffers too, and
            the buffers stay equal, unless the agents mix with their neighbours.
        personal: Classes or names of submodules, or names of tensors, in `model`. They stay each
            agent's own: trained on its own gradient, never sent, and never overwritten.
        mixing: "gradients" has every agent step along the mean gradient, as under DDP. That is
            the default when PPCM wraps an optimizer and `local_steps` is 1. "all" gives every agent
            the mean model at each exchange, and "neighbours" mixes over one hop.
        local_steps: Steps from one exchange to the next.
        compress: "bf16", "int8" or "int4" rounds the messages. "lowrank" sends a projection of each
            large gradient, and later what that has left out.
        rank: The rank of those projections.
        match_ddp: Lengthen the local steps of Adam and its kin to what DDP would take at this lr.
        min_agents: Go on while so many agents are left, and wait for no slow one. None needs every
            agent.
    """

    def __init__(
        self,
        params: ParamsOrOptimizer,
        lr: float | None = None,
        **options: Unpack[WrappingOptions],
    ) -> None:
        wraps = isinstance(params, torch.optim.Optimizer)
        rest: Group = {"lr": lr, **options}
        for name in _ONLY_WITH_PARAMETERS:
            if wraps and rest.get(name) is not None:
                raise InputError(
                    f"{name} goes with parameters, not with an optimizer, "
                    "which has its own settings"
                )
        self._momentum = arguments.number("momentum", rest.pop("momentum", 0))

        method = self._loop_settings()
        default = method or LoopSettings()
        mixing = rest.pop("mixing", None)
        usual_steps = 1 if mixing == "gradients" else default.local_steps
        local_steps = arguments.count("local_steps", rest.pop("local_steps", usual_steps))
        match_ddp = arguments.flag("match_ddp", rest.pop("match_ddp", True))
        min_agents = _checked_min_agents(rest.pop("min_agents", None), rest)
        if mixing is None:
            mixing = _default_mixing(default.method, wraps, local_steps, min_agents)
        arguments.choice("mixing", mixing, MIXINGS)
        compress = rest.pop("compress", None)
        if compress is not None:
            arguments.choice("compress", compress, CODECS)
        rank = arguments.count("rank", rest.pop("rank", default.rank))
        if rank != default.rank and compress != "lowrank":
            raise InputError('rank goes with compress="lowrank"')
        if mixing == "gradients" and rest.get("project") is not None:
            raise InputError(
                'a set of one agent\'s own, in project, cannot take mixing="gradients"'
            )
        self._module = rest.pop("model", None)
        if not isinstance(self._module, torch.nn.Module | None):
            raise InputError(f"model must be a torch.nn.Module, not {type(self._module).__name__}")
        personal = checked_choices(rest.pop("personal", None), self._module)
        self._personal = Personal(self._module, personal)  # until the replica takes it over
        if personal:
            _refuse_exact_options(rest, beside="personal")

        # An exact step could honour none of these. It has no use for match_ddp, and ignores it.
        self._is_for_mini_batches = (
            wraps
            or bool(personal)
            or mixing != default.mixing
            or compress is not None
            or local_steps != default.local_steps
        )
        needs_mini_batches = self._is_for_mini_batches or self._momentum > 0
        if method is not None:
            self._loop = replace(
                method,
                mixing=mixing,
                local_steps=local_steps,
                compress=compress,
                rank=rank,
                match_ddp=match_ddp,
                min_agents=min_agents,
            )
            require_workable(self._loop)
        elif needs_mini_batches or not match_ddp or min_agents or self._module is not None:
            raise InputError(ONLY_EXACT_STEPS)

        super().__init__(params, **rest)  # type: ignore[arg-type]
        if self._loop is not None:
            self._options |= {
                "model": self._module,
                "personal": personal,
                "mixing": mixing,
                "local_steps": local_steps,
                "compress": compress,
                "rank": rank,
                "match_ddp": match_ddp,
                "min_agents": min_agents,
            }
        if needs_mini_batches and not wraps and None in groups.lrs(self.param_groups):
            raise InputError(
                "momentum, personal, mixing, local_steps, compress and min_agents need lr, or a "
                "wrapped optimizer"
            )

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """The optimizer that takes the local steps."""
        return self._local

    @never_compiled
    def synchronize(self) -> None:
        """Put the agents' mean gradient in `.grad` now, as for clipping it by its norm.

        Call it on every agent, after the last `backward()` of a step. The `step()` that follows
        then sums nothing. It does nothing unless `mixing` is "gradients".
        """
        if not (self.sums_gradients and groups.have_trainable(self.param_groups)):
            return
        if local.is_under_opacus(p for group in self.param_groups for p in group["params"]):
            raise arguments.UsageError(
                "synchronize() would send the gradients before Opacus has added its noise"
            )
        with self._uninterrupted("synchronize()"):
            self._steppers.catch_up()
            with self._steppers.thawed():
                self._steppers.for_mini_batches().synchronize()

    if not TYPE_CHECKING:  # or a type checker would pass every misspelt name

        def __getattr__(self, name: str) -> Any:
            """Find what the wrapper lacks, such as `train` and `eval`, on the wrapped optimizer."""
            if name.startswith("_") or not hasattr(self._local, name):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return member_of(self._local, name)

    # For the frameworks. None of it is public.

    @property
    def sums_gradients(self) -> bool:
        """Whether `synchronize` has anything to do."""
        has_others = self._terms is not None or self._steppers.size > 1
        return has_others and self._loop is not None and self._loop.mixing == "gradients"

    def set_up_for_mini_batches(self) -> bool:
        """Take a closure to cover one mini-batch, as a framework's does. Says whether it can."""
        self._is_for_mini_batches = True
        return self._is_mini_batch_step(closure=None)

    def leave_unscaling_to_caller(self) -> None:
        """Look like a plain optimizer to a `GradScaler`, which then skips `step` at an overflow."""
        self._unscales_gradients = False

    def step_after_overflow(self) -> None:
        """Take part in the exchange of a step that a `GradScaler` has skipped."""
        self.found_inf = True  # as the scaler itself would say it
        try:
            self.step()
        finally:
            del self.found_inf

    @property
    def leaves_one_model(self) -> bool:
        """Whether the latest step is known to have left all agents with the same whole model."""
        loop = self._loop
        if loop is None or self._terms is not None or self._module is None:
            return False
        return is_one_sum(loop.mixing) and self.steps % loop.local_steps == 0

    # For `make_private`. None of it is public.

    @property
    def loop_settings(self) -> LoopSettings | None:
        return self._loop

    @property
    def replica(self) -> Replica:
        return self._replica

    @property
    def hides_sums(self) -> bool:
        """Whether its sums are masked."""
        return self._replica.network.hides_sums if self._terms is None else has_masks()

    @property
    def has_stepped(self) -> bool:
        """Whether it has taken a step itself, and has not only loaded the state of some."""
        stepper = self._steppers.current
        return stepper.has_stepped if isinstance(stepper, Engine) else self.steps > 0

    # For the methods

    def _loop_settings(self) -> LoopSettings | None:
        """Say how the method steps on mini-batches, or None if this form of it cannot."""
        raise NotImplementedError

    def _method_settings(self) -> dict[str, object]:
        """Return the method's own arguments, on which all agents must agree."""
        raise NotImplementedError

    def _shared_settings(self) -> dict[str, object]:
        wrapped = type(self._local).__name__ if local.is_wrapped(self._local) else None
        loop = asdict(self._loop or LoopSettings())
        return {**loop, **self._method_settings(), "wrapped": wrapped}

    def _make_steppers(self, copied: Copied | None) -> Steppers:
        self._replica.set_personal(vars(self).pop("_personal"))
        return super()._make_steppers(copied)

    def _make_local(self, params: ParamsOrOptimizer, defaults: Group) -> torch.optim.Optimizer:
        if isinstance(params, torch.optim.Optimizer):
            if decentralised_within(params) is not None:
                name = type(params).__name__
                raise InputError(f"{name} is decentralised already; wrap a torch one")
            local.require_wrappable(params, self._loop)
            return params
        if self._loop is not None:
            defaults = {**defaults, **local.SGD_DEFAULTS, "momentum": self._momentum}
        return super()._make_local(params, defaults)


def decentralised_within(optimizer: torch.optim.Optimizer) -> Optimizer | None:
    """Return the optimizer if it is one of fedcons's, or else any such that it wraps."""
    return next((found for found in local.nested(optimizer) if isinstance(found, Optimizer)), None)


def _default_mixing(method: str, wraps: bool, local_steps: int, min_agents: int | None) -> str:
    if wraps and method == "ppcm" and local_steps == 1:
        return "gradients"
    return "all" if min_agents or (wraps and METHODS[method].has_multipliers) else "neighbours"


def _checked_min_agents(min_agents: object, options: Group) -> int | None:
    if min_agents is None:
        return None
    _refuse_exact_options(options, beside="min_agents")
    return arguments.count("min_agents", min_agents)


def _refuse_exact_options(options: Group, beside: str) -> None:
    for name in ("project", "curvature", "tol"):
        if options.get(name) is not None:
            raise InputError(
                f"{name} is for an exact answer, which needs every agent and one model; "
                f"drop {beside}"
            )
