"""The base of the methods that can also take their local steps by any torch optimizer."""

from dataclasses import asdict, replace

import torch
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.purposes import Purpose
from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.iteration import UsageError
from fedcons.optim.exact.stepper import Exact
from fedcons.optim.loop import local
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.engine import Engine
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.parameters import Group
from fedcons.optim.numerics.problem import Closure
from fedcons.optim.replica import groups, sharing
from fedcons.optim.state import Packed, pack

#: Version 1 is an `Exact` run's, which mini-batch loops also saved at first.
FORMAT_VERSION = 3
Trained = ParamsT | torch.optim.Optimizer
_UNWRAPPED = ("lr", "momentum", "weight_decay", "l1", "bounds", "project", "curvature", "tol")


class StepOptions(Options, total=False):
    momentum: float
    compress: str | None
    match_ddp: bool


class WrapperOptions(StepOptions, total=False):
    local_steps: int


class Wrapper(Optimizer):
    """Steps without a closure go to the mini-batch `Engine`, as do all of a wrapped optimizer's.

    Args:
        params: A torch optimizer, or parameters. Those and `lr` stand for `torch.optim.SGD`.
        momentum: That SGD's.
        local_steps: Steps from one exchange to the next.
        compress: "bf16" or "int8" shrinks the messages.
        match_ddp: Lengthen the steps of Adam and its kin to what DDP would take at this lr.
    """

    #: The method's form on mini-batches, or None if it has only its `Iteration`.
    _form: LoopSettings | None = LoopSettings()
    #: A GradScaler sets these two during a step.
    grad_scale: torch.Tensor | None
    found_inf: torch.Tensor

    def __init__(
        self, params: Trained, lr: float | None, **options: Unpack[WrapperOptions]
    ) -> None:
        self._wraps = isinstance(params, torch.optim.Optimizer)
        given: Packed = {"lr": lr, **options}
        if self._wraps and (key := next((k for k in _UNWRAPPED if given.get(k) is not None), "")):
            raise InputError(
                f"{key} goes with parameters, not with an optimizer, which has its own settings"
            )
        self._momentum = arguments.number("momentum", given.pop("momentum", 0))
        asked = {k: given.pop(k) for k in ("local_steps", "compress", "match_ddp") if k in given}
        form = replace(self._form or LoopSettings(), **asked)
        arguments.count("local_steps", form.local_steps)
        arguments.flag("match_ddp", form.match_ddp)
        if form.compress is not None:
            arguments.choice("compress", form.compress, CODECS)
        #: Whether even a step with a closure is a mini-batch step.
        self._only_batches = self._wraps or form != (self._form or LoopSettings())
        if self._form is None and (self._only_batches or self._momentum):
            raise InputError(
                "published forms, step_length and coupled constraints take no wrapped optimizer, "
                "momentum, local_steps or compress"
            )
        self._form = self._form and replace(form, local_steps=int(form.local_steps))
        inner = type(params).__name__ if self._wraps else None
        self._settings = {
            **asdict(self._form or LoopSettings()),
            **self._settings,
            "wrapped": inner,
        }
        self._engine: Engine | None = None
        #: What was loaded, which all agents must discuss before the next step.
        self._loaded: Packed = {}
        self._settled = False
        super().__init__(params, **given)  # type: ignore[arg-type]
        if (self._only_batches or self._momentum) and None in groups.lrs(self.param_groups):
            raise InputError("momentum, local_steps and compress need lr, or a wrapped optimizer")

    @property
    def optimizer(self) -> torch.optim.Optimizer:
        """The optimizer that takes the local steps."""
        return self._local

    @property
    def disagreement(self) -> float:
        return self._engine.disagreement if self._engine else super().disagreement

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A GradScaler then calls `step` even when it overflows, so the exchanges go on."""
        return self._takes_batches()

    def use_batches(self) -> bool:
        """For a framework that passes a closure at every mini-batch. Returns whether it can."""
        self._only_batches = True
        return self._takes_batches()

    def _takes_batches(self) -> bool:
        return self._form is not None and None not in groups.lrs(self.param_groups)

    def _make_local(self, params: Trained, defaults: Group) -> torch.optim.Optimizer:
        if not isinstance(params, torch.optim.Optimizer):
            sgd = {**local.SGD_DEFAULTS, "momentum": self._momentum} if self._form else {}
            return super()._make_local(params, defaults | sgd)
        if isinstance(params, Optimizer):
            raise InputError(f"{type(params).__name__} is decentralised already; wrap a torch one")
        local.require_wrappable(params)
        return params

    def _check(self, group: Group) -> None:
        if self._wraps:
            local.require_wrappable(self._local)
        else:
            super()._check(group)

    def _begin(self) -> None:
        if not self._takes_batches():
            super()._begin()
        elif not self._wraps and any(group["bounds"] for group in self.param_groups):
            self._member.problem(self.param_groups)  # which checks them
        if (old := self._engine) is not None:  # the groups have changed, and the multipliers stay
            self._engine = None
            with torch.no_grad():
                old.complete_exchange()
                if self._takes_batches():
                    self._engine = self._new_engine()
                    self._engine.inherit(old)
                    self._engine.restart(same_everywhere=False)

    def _new_engine(self) -> Engine:
        return Engine(self._local, self._member, self._progress, self._form or LoopSettings())

    def _run(self) -> Exact:
        if self._engine is not None:
            self._engine.restart(same_everywhere=False)
            self._engine, self._settled = None, False
        self._loaded = {}
        return super()._run()

    def _step(self, closure: Closure | None) -> object:
        momentum = any(group.get("momentum") for group in self.param_groups)
        if not self._takes_batches() or (closure and not (self._only_batches or momentum)):
            return super()._step(closure)
        if self._member.project and len({*groups.lrs(self.param_groups)}) > 1:
            raise UsageError("with project, every parameter group needs the same lr")
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            engine, stale = self._settle()
            engine.step(LossScaling.of(self), use_gradients=not stale)
        return loss

    def _finish(self) -> None:
        if not self._takes_batches():
            return super()._finish()
        with torch.no_grad():
            return self._settle()[0].finish()

    def _average(self, buffers: list[torch.Tensor]) -> None:
        engine = self._settle()[0] if self._takes_batches() and not self._exact else None
        if engine:
            engine.drop_exchange()
        super()._average(buffers)
        if engine:
            engine.restart(same_everywhere=True)

    def _settle(self) -> tuple[Engine, bool]:
        """The engine, and whether this agent's gradient was taken at weights that it no longer has.

        Only the agents together can tell whether each has loaded its own state of one step. If
        not, the multipliers start again from 0, since they must add up to that.
        """
        if self._engine and self._settled:
            return self._engine, False
        if self._engine:
            self._engine.drop_exchange()
        member, network, loaded = self._member, self._member.network, self._loaded
        own = self._is_own(loaded)
        stale = member.take_weights_loaded_by_agent_0(self._checksums(loaded) if own else {})
        engine, steps = self._new_engine(), self._progress.steps
        resumable = own and loaded.get("engine") is not None and engine.fits(loaded["engine"])
        pull = self._exact.iteration.pull() if self._exact else None
        values = digest([sharing.checksum(tensor) for tensor in engine.tensors])
        latest, earliest, afresh, unpulled = network.max(
            Purpose.CONTROL, steps, -steps, not resumable, pull is None
        )
        if latest == -earliest and not afresh:
            engine.restore(loaded["engine"])
        else:
            engine.restart(
                same_everywhere=bool(
                    network.merge(Purpose.PARAMETERS, values, lambda a, b: a * (a == b))
                )
            )
            if pull is not None and latest == -earliest and not unpulled:
                engine.set_multipliers(pull)
        self._progress.steps, self._exact, self._loaded = int(latest), None, {}
        self._engine, self._settled = engine, True
        return engine, stale

    # Saved states.

    def _identity(self) -> Packed:
        network = self._member.network
        who = {"optimizer": type(self).__name__, "agent": network.rank}
        return {
            **who,
            "graph": digest(network.graph.edges),
            "form": asdict(self._form or LoopSettings()),
        }

    def _is_own(self, snapshot: Packed) -> bool:
        return all(snapshot.get(key) == value for key, value in self._identity().items())

    def _checksums(self, snapshot: Packed) -> dict[torch.Tensor, int]:
        return dict(zip(self._member.first_checksums, snapshot["checksums"], strict=False))

    def snapshot(self) -> Packed:
        if self._copied or self._exact or not self._takes_batches():
            return super().snapshot()
        tensors, running = (
            list(self._member.first_checksums),
            self._engine if self._settled else None,
        )
        saved = {"format_version": FORMAT_VERSION, **self._identity(), "steps": self.steps}
        saved["checksums"] = [sharing.checksum(tensor) for tensor in tensors]
        resumed = self._loaded.get("engine") if self._is_own(self._loaded) else None
        saved["engine"] = running.snapshot() if running else resumed
        if not self._wraps:
            trained = self._member.trained
            saved["values"] = pack([tensor if tensor in trained else None for tensor in tensors])
        return saved

    def _check_saved(self, snapshot: Packed, settings: list[Group]) -> None:
        version = snapshot.get("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise InputError("this state is from a later fedcons; upgrade to load it")
        if self._wraps and version == 1:
            raise InputError(
                "this state is of an optimizer that was given parameters, not of a wrapped one"
            )
        if version == 1 or self._form is None:
            super()._check_saved(snapshot, settings)

    def restore(self, snapshot: Packed) -> None:
        if snapshot.get("format_version") == 1:
            return super().restore(snapshot)
        self._member.accept_loaded_lrs(self.param_groups)
        self._exact = self._failure = None
        self._loaded, self._settled = _upgraded(snapshot), False
        self._progress.steps, self._progress.converged = snapshot.get("steps", 0), False
        if self._is_own(snapshot):
            self._member.restore_overwritten(self._checksums(snapshot))
            for tensor, saved in zip(
                self._member.first_checksums, snapshot.get("values", ()), strict=False
            ):
                if saved is not None and not self._wraps:
                    tensor.detach().copy_(saved)
        return None

    def __getstate__(self) -> Packed:
        return {**super().__getstate__(), "_engine": None, "_settled": False}


def _upgraded(snapshot: Packed) -> Packed:
    """Translate a state of version 2, whose engine kept its counts and news in one record."""
    old = snapshot.get("engine")
    if snapshot.get("format_version") != 2 or old is None:
        return snapshot
    tally = old["tally"]
    busy, one_past_failed_agent, residual = tally["flags"].tolist()
    failed_agent = int(one_past_failed_agent) - 1 if one_past_failed_agent else None
    engine = {
        "faults": {key: tally[key] for key in ("skipped", "undone", "failed")},
        "statistics": old["readings"],
        "status": {"busy": bool(busy), "failed_agent": failed_agent, "residual": residual},
        "hops": tally["age"],
        "disagreement": tally["disagreement"],
    }
    for key in ("anchors", "corrections", "used", "sent", "in_flight"):
        if key in old:
            engine[key] = old[key]
    return {**snapshot, "format_version": FORMAT_VERSION, "engine": engine}
