"""When to take a checkpoint, at intervals and before stopping for a signal, and how to resume."""

import signal
import time
from dataclasses import replace

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.stopping import Request
from fedcons.recipe.overrides import as_path_argument
from fedcons.recipe.schema import Checkpoint
from fedcons.saved.checkpoints import Checkpoints, ResumePoint
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver


class Interrupted(Exception):
    """Every agent has stopped with a checkpoint, because one of them had a signal."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class Checkpointer:
    """Takes a solver's checkpoints, at the same steps at all agents.

    Clocks and signals differ between agents, so an agent only asks for a checkpoint or a stop. The
    request travels with the optimizer's own messages, and all act on what was agreed. Making one
    takes over SIGINT and SIGTERM.
    """

    def __init__(self, solver: Solver, checkpoints: Checkpoints, every: Checkpoint) -> None:
        self._solver = solver
        self._checkpoints = checkpoints
        self._every = every
        self._saved_at = time.monotonic()
        self._first_signal: int | None = None
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: object) -> None:
        if self._first_signal is None:
            self._first_signal = number

    def save(self) -> None:
        solver = self._solver
        traffic = replace(solver.network.traffic)  # a copy, without the checkpoint's own messages
        with solver.unmetered() as seconds:
            self._checkpoints.save(solver.optimizer.steps, solver.snapshot(traffic, seconds))
        self._saved_at = time.monotonic()

    def after_step(self) -> None:
        """Act on what the agents have agreed, and make this agent's next request."""
        solver = self._solver
        if solver.optimizer.converged:
            return
        step = solver.optimizer.steps
        is_due = self._every.steps > 0 and step % self._every.steps == 0
        if is_due or solver.iteration.agreed_request >= Request.CHECKPOINT:
            self.save()
        if solver.iteration.agreed_request == Request.STOP:
            raise self._interruption(step)
        solver.iteration.request = self._own_request()

    def _own_request(self) -> Request:
        if self._first_signal is not None:
            return Request.STOP
        if 0 < self._every.seconds < time.monotonic() - self._saved_at:
            return Request.CHECKPOINT
        return Request.CONTINUE

    def _interruption(self, step: int) -> Interrupted:
        """Return the same exception at every agent, also at those that had no signal."""
        (number,) = self._solver.network.max(Purpose.CONTROL, self._first_signal or 0)
        advice = f"go on with resume=true {as_path_argument('out', self._checkpoints.run)}"
        return Interrupted(f"stopped with a checkpoint at step {step:,}; {advice}", int(number))


def resume_from(point: ResumePoint, solver: Solver) -> Solver:
    """Return a solver that stands at the checkpoint. It is `solver` itself, where that can be."""
    task = solver.task
    if point.format_version == 1 and isinstance(task, ModelTask) and task.prepared.balance:
        # Version 1 did not balance the columns, so its state is in other coordinates. Only its
        # model can be kept, as the start of a new optimizer.
        own_model = point.snapshot["optimizer"]["x"].numpy()
        (mean_model,) = task.network.mean(Purpose.MODEL, own_model)
        task.start = task.to_solver_coordinates(mean_model)
        solver = Solver(task, solver.method, solver.stop)
        solver.restore_counts(point.snapshot)
    else:
        solver.restore(point.snapshot)
    return solver
