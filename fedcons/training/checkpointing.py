"""When to take a checkpoint: at intervals, and before stopping for a signal."""

import signal
import time
from dataclasses import replace

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.stopping import Request
from fedcons.recipe.schema import Checkpoint
from fedcons.saved.checkpoints import Checkpoints
from fedcons.solving.solver import Solver


class Interrupted(Exception):
    """Every agent has stopped, with a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class Checkpointer:
    """Clocks and signals differ between agents, so they only ask, and all act on the answer."""

    def __init__(self, solver: Solver, checkpoints: Checkpoints, every: Checkpoint) -> None:
        self._solver, self._checkpoints, self._every = solver, checkpoints, every
        self._saved_at, self._signal = time.monotonic(), 0
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)

    def _note(self, number: int, frame: object) -> None:
        self._signal = self._signal or number

    def save(self) -> None:
        solver = self._solver
        traffic = replace(solver.network.traffic)
        with solver.unmetered() as seconds:
            self._checkpoints.save(solver.optimizer.steps, solver.snapshot(traffic, seconds))
        self._saved_at = time.monotonic()

    def after_step(self) -> None:
        solver, every, step = self._solver, self._every, self._solver.optimizer.steps
        if solver.optimizer.converged:
            return
        if solver.iteration.agreed >= Request.CHECKPOINT or (
            every.steps and step % every.steps == 0
        ):
            self.save()
        if solver.iteration.agreed == Request.STOP:
            advice = f"go on with resume=true out={self._checkpoints.run}"
            message = f"stopped with a checkpoint at step {step:,}; {advice}"
            raise Interrupted(message, int(solver.network.max(Purpose.CONTROL, self._signal)[0]))
        late = 0 < every.seconds < time.monotonic() - self._saved_at
        wish = Request.CHECKPOINT if late else Request.CONTINUE
        solver.iteration.request = Request.STOP if self._signal else wish
