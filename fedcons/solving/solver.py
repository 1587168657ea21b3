"""One optimizer's run on a task: its steps, how it ended, and what it cost."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

from fedcons.errors import DivergedError, NoOptimumError, StalledError
from fedcons.network.exchange import Network, Traffic
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.progress import Progress
from fedcons.optim.state import Packed
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Stop
from fedcons.solving.task import Measurement, Task

#: An objective that has grown to this many times the first is on its way to infinity.
_DIVERGED_GROWTH = 1e4


@dataclass
class Outcome:
    """How a run ended and what it cost. `Solver.run` returns it at every agent."""

    #: This is "converged", "max_steps", "stalled" or "diverged".
    status: str
    #: Why it has not converged, or why "converged" means less than usual.
    reason: str | None
    #: Whether it converged, and the answer passed the test of optimality.
    verified: bool
    optimizer: str
    steps: int
    rounds: int
    #: The bytes are those of all agents, and the seconds are those of the slowest.
    bytes_sent: int
    seconds: float
    #: Where the agents ended.
    measurement: Measurement
    #: Whether the optimizer found that no optimum exists.
    unbounded: bool
    #: Whether the reason already names the terms that are at fault.
    names_terms: bool = False


class Solver:
    """Builds one optimizer for a task, and steps it until it converges or fails.

    It counts time and traffic from the optimizer's creation, so a new solver resets its network's
    counts. All agents must make the same calls. `network` is for running on another graph than
    the task's own.
    """

    def __init__(
        self, task: Task, method: Method, stop: Stop, network: Network | None = None
    ) -> None:
        self.task = task
        self.stop = stop
        self.network = network or task.network
        self.method = task.choose_method() if method.name == "auto" else method

        self.network.traffic = Traffic()
        self._began = time.perf_counter()
        self.optimizer, self._closure = task.make_optimizer(self.network, self.method, stop.tol)
        self.iteration.problem.use(self._closure)  # a measurement may come before any step

    @property
    def iteration(self) -> Iteration:
        return self.optimizer.iteration

    @property
    def seconds(self) -> float:
        """The time that the method has taken at this agent, without the unmetered work."""
        return time.perf_counter() - self._began

    @contextlib.contextmanager
    def unmetered(self) -> Iterator[float]:
        """Keep the work inside out of the method's time and traffic.

        It yields the slowest agent's seconds so far, from which every agent's clock then goes on.
        """
        with self.network.unmetered():
            (seconds,) = self.network.max(Purpose.CONTROL, self.seconds)
            yield seconds
        self._began = time.perf_counter() - seconds

    def progress(self) -> Progress:
        """Return what this agent knows of the run without a further message."""
        progress = self.iteration.progress
        return replace(progress, objective=progress.objective * self.task.objective_scale)

    def snapshot(self, traffic: Traffic, seconds: float) -> Packed:
        """Return what a checkpoint keeps: the optimizer's state, and the given cost so far."""
        return {
            "optimizer": self.optimizer.snapshot(),
            "traffic": asdict(traffic),
            "seconds": seconds,
        }

    def restore(self, snapshot: Packed) -> None:
        self.optimizer.restore(snapshot["optimizer"])
        self._restore_cost(snapshot)

    def restore_counts(self, snapshot: Packed) -> None:
        """Restore only the steps and the cost, of a snapshot that is in other coordinates."""
        self.iteration.progress.steps = snapshot["optimizer"]["records"]["progress"]["steps"]
        self.iteration.reset()
        self._restore_cost(snapshot)

    def _restore_cost(self, snapshot: Packed) -> None:
        self.network.traffic = Traffic(**snapshot["traffic"])
        self._began = time.perf_counter() - snapshot["seconds"]

    def run(self, callbacks: Sequence[Callable[[], None]] = ()) -> Outcome:
        """Step to the end, calling the callbacks after each step.

        A method that stalls or diverges raises nothing here: the outcome says so.
        """
        optimizer = self.optimizer
        failure: DivergedError | StalledError | None = None
        try:
            while not optimizer.converged and optimizer.steps < self.stop.max_steps:
                optimizer.step(self._closure)
                for callback in callbacks:
                    callback()
        except (DivergedError, StalledError) as error:
            failure = error.with_traceback(None)  # its frames would keep large arrays alive

        with self.unmetered() as seconds:
            (bytes_sent,) = self.network.sum(Purpose.CONTROL, optimizer.bytes_sent)
            measurement = self.task.measure(self.iteration)

        status, reason = self._status_and_reason(failure)
        if status != "diverged" and self._has_blown_up(measurement.objective, status):
            status = "diverged"
            reason = f"the objective has grown to {measurement.objective:.3g}"
        return Outcome(
            status=status,
            reason=reason,
            verified=status == "converged" and self.iteration.verifies,
            optimizer=self.method.name,
            steps=optimizer.steps,
            rounds=optimizer.rounds,
            bytes_sent=int(bytes_sent),
            seconds=seconds,
            measurement=measurement,
            unbounded=isinstance(failure, NoOptimumError),
        )

    def _status_and_reason(self, failure: Exception | None) -> tuple[str, str | None]:
        """Say how the run ended, by the optimizer's own account."""
        if isinstance(failure, StalledError):
            return "stalled", str(failure)
        if failure is not None:
            return "diverged", str(failure)
        if not self.optimizer.converged:
            return "max_steps", f"stop.max_steps={self.stop.max_steps} was reached"
        if not self.iteration.verifies:
            reason = "it stopped by the paper's residual, and its optimality is not verified"
            return "converged", reason
        return "converged", None

    def _has_blown_up(self, objective: float, status: str) -> bool:
        """Whether the objective is not finite or, short of convergence, far above the first."""
        if status == "converged":
            return not math.isfinite(objective)
        with self.network.unmetered():
            limit = _DIVERGED_GROWTH * (abs(self.task.initial_objective()) + 1)
        return not abs(objective) < limit  # written this way round, it also catches NaN
