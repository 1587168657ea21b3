"""The mini-batch kind of step: starting the engine, resuming it, and saving its state."""

from collections.abc import Sequence
from dataclasses import asdict
from enum import IntEnum

import numpy as np
import torch

from fedcons.network.agreement import digest
from fedcons.network.liveness.calls import current_call, within
from fedcons.network.purposes import Purpose
from fedcons.optim.arguments import UsageError
from fedcons.optim.loop import local
from fedcons.optim.loop.engine import Engine
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.old_states import FORMAT_VERSION, upgraded
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.progress import Progress
from fedcons.optim.replica import groups, sharing
from fedcons.optim.replica.agreement import Checksums, Replica
from fedcons.optim.replica.buffer_copies import BufferCopies
from fedcons.optim.replica.model import NamedChecksums
from fedcons.optim.state import Packed, pack


class _Loss(IntEnum):
    """How much of a loaded state an agent cannot use. All do without the most that any must."""

    NOTHING = 0
    MIXING = 1
    EVERYTHING = 2


class LoopStepper:
    """Takes an optimizer's mini-batch steps, by an `Engine` that it starts when one is needed.

    The engine starts as late as the first step, because users load weights and states after they
    make the optimizer, and only the agents together can tell what was loaded where.
    """

    def __init__(
        self,
        name: str,
        settings: LoopSettings,
        optimizer: torch.optim.Optimizer,
        replica: Replica,
        progress: Progress,
        exact_multipliers: np.ndarray | None = None,
    ) -> None:
        """`name` is the method's class. `exact_multipliers` is the μ that exact steps have left."""
        self._name = name
        self._settings = settings
        self._optimizer = optimizer
        self._replica = replica
        self._progress = progress
        self._engine: Engine | None = None
        # What the next engine starts from, and the one that it replaces.
        self._exact_multipliers = exact_multipliers
        self._loaded: Packed = {}
        self._replaced_engine: Engine | None = None
        #: None unless the sums are masked. It is made now, before a batch changes the buffers.
        self._buffers: BufferCopies | None = None
        if replica.network.hides_sums and settings.mixing == "all":
            self._buffers = BufferCopies(replica.model.module if replica.model else None)
        self._check_bounds()

    @property
    def disagreement(self) -> float:
        return self._engine.disagreement if self._engine else 0.0

    def step(self, evaluation: Evaluation | None, scaling: LossScaling | None) -> None:
        """Step on the gradients in `.grad`. `evaluation` has any closure that they came from."""
        if self._replica.project and len(set(groups.lrs(self._optimizer.param_groups))) > 1:
            raise UsageError("with project, every parameter group needs the same lr")
        with torch.no_grad():
            engine, weights_changed = self._running_engine()
            # A gradient that was taken at weights that this agent has just given up is of no use.
            engine.step(evaluation, scaling, use_gradients=not weights_changed)

    def finish(self) -> None:
        with torch.no_grad():
            engine, _ = self._running_engine()
            engine.finish()

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        engine, _ = self._running_engine()
        engine.look_for_reload()
        engine.drop_exchange()
        engine.withhold_uncovered_moves()
        sharing.average(self._replica.network, list(self._replica.trained), buffers)
        engine.restart(same_everywhere=True)
        engine.note_common_model()

    def regroup(self) -> None:
        """Go on with the parameter groups as they now are, keeping the multipliers."""
        self._check_bounds()
        earlier, self._engine = self._engine, None
        if earlier is not None:
            with torch.no_grad():
                earlier.complete_exchange()
                earlier.withhold_uncovered_moves()
                self._engine = self._new_engine()
                self._engine.inherit(earlier)
                self._engine.restart(same_everywhere=False)

    def stop(self) -> None:
        """Leave no exchange under way, before exact steps take over."""
        for engine in (self._engine, self._replaced_engine):
            if engine is not None:
                engine.drop_exchange()

    def _check_bounds(self) -> None:
        """Refuse bounds that do not fit now, and not at the first step."""
        param_groups = self._optimizer.param_groups
        if not local.is_wrapped(self._optimizer) and any(g["bounds"] for g in param_groups):
            self._replica.problem(param_groups)

    # Starting

    def _running_engine(self) -> tuple[Engine, bool]:
        """Return the engine, and whether starting it has just changed this agent's weights."""
        if self._engine is not None:
            return self._engine, False
        is_after_loading = self._replaced_engine is not None
        with within(current_call() + (", after load_state_dict()" if is_after_loading else "")):
            return self._start()

    def _start(self) -> tuple[Engine, bool]:
        self.stop()
        # In mid-run, agent 0's weights may differ from the others' by its own steps.
        is_own = self._buffers is not None and self._replaced_engine is not None
        weights_changed = not is_own and self._take_loaded_by_agent_0()
        self._engine, is_behind = self._start_engine()
        self._exact_multipliers, self._loaded, self._replaced_engine = None, {}, None
        return self._engine, weights_changed or is_behind

    def _take_loaded_by_agent_0(self) -> bool:
        """Say whether that has changed this agent's model."""
        checksums = self._own_checksums(self._loaded)
        weights_changed = self._replica.take_weights_loaded_by_agent_0(checksums)
        if self._replica.model:
            weights_changed = self._replica.model.take_loaded_by_agent_0(
                self._replica.network, self._own_model_checksums(self._loaded), weights_changed
            )
        return weights_changed

    def _new_engine(self) -> Engine:
        return Engine(self._optimizer, self._replica, self._progress, self._settings, self._buffers)

    def _start_engine(self) -> tuple[Engine, bool]:
        """Resume if every agent has loaded its own state of one step, and else start afresh.

        Multipliers must add up to 0, so they are kept only if all agents have those of one step.
        They are kept even where the rest of the mixing's state is of no use.
        Also returns whether this agent has taken the model of one with more steps.
        """
        network, engine, steps = self._replica.network, self._new_engine(), self._progress.steps
        saved = self._own_engine_state(self._loaded)
        can_resume = saved is not None and engine.fits(saved)
        if not can_resume:
            loss = _Loss.EVERYTHING
        else:
            loss = _Loss.NOTHING if self._mixing_can_resume(engine) else _Loss.MIXING
        latest, minus_earliest, greatest_loss, any_lacks_multipliers = network.max(
            Purpose.CONTROL, steps, -steps, loss, self._exact_multipliers is None
        )
        at_one_step = latest == -minus_earliest
        self._progress.steps = int(latest)

        if saved is not None and at_one_step:
            if greatest_loss == _Loss.NOTHING:
                engine.restore(saved)
                return engine, False
            if greatest_loss == _Loss.MIXING:
                engine.keep_learnt(saved)
        takes_furthest = not (at_one_step or network.hides_sums)
        if takes_furthest:
            self._take_model_of(network.who(Purpose.CONTROL, steps == latest)[0])
        differing = sharing.differing(network, engine.tensors)
        if differing and self._buffers:
            self._replica.require_cover_for_mean(differing)
        engine.restart(same_everywhere=not differing)
        if self._exact_multipliers is not None and at_one_step and not any_lacks_multipliers:
            engine.set_multipliers(self._exact_multipliers)
        return engine, takes_furthest and steps < latest

    def _take_model_of(self, agent: int) -> None:
        """A mean with models that have less training behind them would spoil this one's."""
        network, model = self._replica.network, self._replica.model
        in_model = sharing.in_common(network, model.tensors()) if model else {}
        tensors = list(dict.fromkeys([*self._replica.first_checksums, *in_model.values()]))
        sharing.broadcast(network, sharing.differing(network, tensors), source=agent)

    def _mixing_can_resume(self, engine: Engine) -> bool:
        """Say whether the loaded state suits this way of mixing, and the present weights."""
        if self._loaded["mixing"] != self._settings.mixing:
            return False
        if not (engine.mixing and engine.mixing.needs_saved_weights):
            return True
        saved = self._own_checksums(self._loaded)
        trainable = groups.trainable(self._optimizer.param_groups)
        return all(sharing.checksum(tensor) == saved.get(tensor) for tensor in trainable)

    # Saved states

    def snapshot(self) -> Packed:
        """Pack this agent's state. It sends nothing, and waits for nothing."""
        tensors = list(self._replica.first_checksums)
        saved = {"format_version": FORMAT_VERSION, **self._identity()}
        saved["steps"] = self._progress.steps
        saved["checksums"] = [sharing.checksum(tensor) for tensor in tensors]
        saved["model_checksums"] = self._replica.model.checksums() if self._replica.model else {}
        saved["mixing"] = self._settings.mixing
        saved["engine"] = None
        if self._engine is not None:
            saved["engine"] = self._engine.snapshot()
        elif self._own_engine_state(self._loaded):  # no step has used it yet, so it is passed on
            saved |= {key: self._loaded[key] for key in ("engine", "mixing", "checksums")}
        if not local.is_wrapped(self._optimizer):
            trained = self._replica.trained
            saved["values"] = pack([tensor if tensor in trained else None for tensor in tensors])
        return saved

    def restore(self, snapshot: Packed) -> None:
        """Note a state for the next step to go on from. A plain optimizer's is empty."""
        self._replaced_engine = self._engine or self._replaced_engine
        self._engine, self._exact_multipliers = None, None
        self._loaded = snapshot = upgraded(snapshot)
        self._progress.steps = snapshot.get("steps", 0)
        self._progress.converged = False
        tensors = self._replica.first_checksums
        self._replica.restore_overwritten(
            dict(zip(tensors, snapshot.get("checksums", ()), strict=False))
        )
        if self._replica.model:
            self._replica.model.restore_overwritten(snapshot.get("model_checksums", {}))
        if self._is_own(snapshot) and not local.is_wrapped(self._optimizer):
            for tensor, values in zip(tensors, snapshot.get("values", ()), strict=False):
                if values is not None:
                    tensor.detach().copy_(values)

    def _identity(self) -> Packed:
        """Say whose state a snapshot is."""
        network, form = self._replica.network, asdict(self._settings)
        del form["mixing"]  # either way of mixing can go on from the other's state
        del form["min_agents"]  # which is None here, or 1 for an agent that is alone
        return {
            "optimizer": self._name,
            "agent": network.rank,
            "graph": digest(network.graph.edges),
            "form": form,
        }

    def _is_own(self, snapshot: Packed) -> bool:
        """Say whether this very agent saved it, with this method, graph and settings."""
        return all(snapshot.get(key) == value for key, value in self._identity().items())

    def _own_checksums(self, snapshot: Packed) -> Checksums:
        if not self._is_own(snapshot):
            return {}
        return dict(zip(self._replica.first_checksums, snapshot["checksums"], strict=False))

    def _own_model_checksums(self, snapshot: Packed) -> NamedChecksums:
        return snapshot["model_checksums"] if self._is_own(snapshot) else {}

    def _own_engine_state(self, snapshot: Packed) -> Packed | None:
        return snapshot.get("engine") if self._is_own(snapshot) else None
