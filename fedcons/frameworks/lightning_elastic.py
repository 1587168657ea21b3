"""Lightning's loop under `min_agents`: its counters follow a jump, and all agents stop together."""

import contextlib
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, Timer

from fedcons.errors import InputError
from fedcons.frameworks.agents import Agents
from fedcons.frameworks.epochs import Position
from fedcons.frameworks.lightning_best import follow_ranking, hand_on_best, ranking_of
from fedcons.frameworks.lightning_metrics import StepValues
from fedcons.frameworks.optimizers import FrameworkOptimizers
from fedcons.frameworks.replacing import replacing
from fedcons.frameworks.scores import Verdicts, follow_plateau, plateau_state


def require_countable(trainer: Trainer) -> None:
    """Refuse a loop in which the number of steps does not say which batch and hook come next."""
    if len(trainer.optimizers) > 1:
        raise InputError(
            f"min_agents takes one optimizer, and there are {len(trainer.optimizers)}. Give one "
            "optimizer several parameter groups, or drop min_agents"
        )
    faults = {
        "manual optimization": not trainer.lightning_module.automatic_optimization,
        "reload_dataloaders_every_n_epochs": trainer.reload_dataloaders_every_n_epochs,
        "a val_check_interval that is a time": trainer._val_check_time_interval,  # noqa: SLF001
    }
    for name, is_there in faults.items():
        if is_there:
            raise InputError(
                f"min_agents cannot go with {name}, since an agent that returns must find its "
                "place in the epochs from the number of steps"
            )


class ElasticLoop:
    """Keeps one `fit` at the place that `optimizer.steps` gives."""

    def __init__(
        self, trainer: Trainer, agents: Agents, optimizers: FrameworkOptimizers, pooled: set[str]
    ) -> None:
        """`pooled` names the logged values that all agents have alike."""
        self._trainer, self._agents, self._optimizers = trainer, agents, optimizers
        self._pooled = pooled
        self._verdicts = Verdicts(agents)
        self._offset = 0
        #: Until its first step, an agent that returns is not where the others are.
        self.has_stepped = False
        #: Whether the batch at hand has ended with a step.
        self._is_after_step = False
        configs = trainer.lr_scheduler_configs
        self._plateaus = [config for config in configs if config.reduce_on_plateau]
        optimizers.keep_in_step(c.scheduler for c in configs if not c.reduce_on_plateau)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        trainer, step_values = self._trainer, StepValues(self._trainer, self._agents)
        fit, epoch = trainer.fit_loop, trainer.fit_loop.epoch_loop
        logs = trainer._logger_connector  # noqa: SLF001
        end_epoch, take_batch, end_batch = fit.on_advance_end, epoch.advance, logs.on_batch_end
        timers = [c for c in trainer.callbacks if isinstance(c, Timer)]
        has_time_limit = any(timer.time_remaining() is not None for timer in timers)

        def end_epoch_together() -> None:
            self.meet()
            end_epoch()
            self.vote_on_stopping()

        def pool_and_end_batch() -> None:
            every = trainer.log_every_n_steps
            if self._is_after_step and every and trainer.global_step % every == 0:
                step_values.pool()
            self._is_after_step = False
            end_batch()

        def take_batch_and_vote(fetcher: Any) -> None:
            step = trainer.global_step
            take_batch(fetcher)
            if has_time_limit and trainer.global_step != step:
                self.vote_on_stopping()

        with (
            replacing(fit, "on_advance_end", end_epoch_together),
            replacing(epoch, "advance", take_batch_and_vote),
            replacing(logs, "on_batch_end", pool_and_end_batch),
            step_values.held_back(),
        ):
            yield

    def begin(self) -> None:
        """Call it once any checkpoint is loaded, and the loaders are known."""
        trainer = self._trainer
        self._offset = trainer.global_step - self._optimizers.steps
        if trainer.num_training_batches == float("inf") and trainer.max_steps < 0:
            raise InputError(
                "under min_agents, a training loader without a length is started again for ever. "
                "Set max_steps"
            )

    def step(self, take_step: Callable[[], Any]) -> Any:
        output = take_step()
        self.has_stepped = self._is_after_step = True
        step = self._optimizers.steps + self._offset
        if step != self._trainer.global_step + 1:  # Lightning has yet to count this step
            _move_counters(self._trainer, step)
        return output

    def meet(self) -> None:
        """Before the callbacks judge a model, give all agents that model and the earlier scores."""
        if self.has_stepped:
            self._follow_verdicts()
            if self._optimizers.are_apart:
                self._optimizers.average()

    def end(self, trained: Collection[str]) -> None:
        """Call it after `finish`. `trained` names the tensors that training keeps alike."""
        for saver in self._follow_verdicts():
            hand_on_best(self._trainer, saver.best_model_path, trained, self._agents)

    def _follow_verdicts(self) -> list[ModelCheckpoint]:
        """Returns the callbacks that now have the same best checkpoint at every agent."""
        callbacks, pooled = self._trainer.callbacks, self._pooled
        stoppers = [callback for callback in callbacks if isinstance(callback, EarlyStopping)]
        savers = [callback for callback in callbacks if isinstance(callback, ModelCheckpoint)]
        # A score that was not pooled is a site's own, and stays with it.
        stopping = [_state_of(s) if s.monitor in pooled else None for s in stoppers]
        plateaus = [
            plateau_state(p.scheduler) if p.monitor in pooled else None for p in self._plateaus
        ]
        own = stopping, plateaus, [ranking_of(saver, pooled) for saver in savers]
        stopping, plateaus, rankings = self._verdicts.latest(own, self._trainer.global_step)
        for stopper, state in zip(stoppers, stopping, strict=True):
            if state is not None:
                stopper.wait_count, best = state
                stopper.best_score = torch.tensor(best, dtype=stopper.best_score.dtype)
        for plateau, numbers in zip(self._plateaus, plateaus, strict=True):
            follow_plateau(plateau.scheduler, numbers)
        for saver, ranking in zip(savers, rankings, strict=True):
            follow_ranking(saver, ranking)
        return [saver for saver, ranking in zip(savers, rankings, strict=True) if ranking]

    def vote_on_stopping(self) -> None:
        if self.has_stepped:
            self._trainer.should_stop = self._agents.any(self._trainer.should_stop)


def _state_of(stopper: EarlyStopping) -> tuple[int, float]:
    return stopper.wait_count, float(stopper.best_score)


def _move_counters(trainer: Trainer, step: int) -> None:
    """Set them as they stand in the middle of that step, when nothing is skipped."""
    fit, loop = trainer.fit_loop, trainer.fit_loop.epoch_loop
    length = int(min(trainer.num_training_batches, sys.maxsize))
    place = Position.after(step, length, trainer.accumulate_grad_batches)
    steps = loop.automatic_optimization.optim_progress.optimizer.step
    for tracker, begun in [
        (fit.epoch_progress.total, place.epoch + 1),
        (fit.epoch_progress.current, place.epoch + 1),
        (loop.batch_progress.total, place.epoch * length + place.batches),
        (loop.batch_progress.current, place.batches),
        (steps.total, step),
        (steps.current, place.steps),
    ]:
        for stage in vars(tracker):
            setattr(tracker, stage, begun if stage in ("ready", "started") else begun - 1)
    loop._batches_that_stepped = step - 1  # noqa: SLF001
    fetcher = fit._data_fetcher  # noqa: SLF001
    fetcher.fetched = place.batches
    fetcher.done = loop.batch_progress.is_last_batch = place.batches == length
