"""One optimizer's run on a task: its steps, how it ended, and what it cost."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

from fedcons.errors import DivergedError, NoOptimumError, StalledError
from fedcons.network.exchange import Network, Traffic
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.iteration import Iteration, Progress
from fedcons.optim.state import Packed
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Stop
from fedcons.solving.task import Measurement, Task


@dataclass
class Outcome:
    status: str
    #: Why it is not converged, or why `converged` is less than usual.
    reason: str | None
    verified: bool
    optimizer: str
    steps: int
    rounds: int
    bytes_sent: int
    seconds: float
    survey: Measurement
    #: The optimizer found that no optimum exists.
    unbounded: bool


class Solver:
    """Counts time and traffic from the optimizer's creation. All agents make the same calls."""

    def __init__(
        self, task: Task, method: Method, stop: Stop, network: Network | None = None
    ) -> None:
        self.task, self.stop, self.network = task, stop, network or task.network
        self.method = task.choose_method() if method.name == "auto" else method
        self.network.traffic, self._began = Traffic(), time.perf_counter()
        self.optimizer, self._closure = task.make_optimizer(self.network, self.method, stop.tol)
        if not self.iteration.only_sums:
            self.network.unmask(f"{self.method.name} shows a site's own model to its neighbours")
        self.iteration.problem.use(self._closure)  # a survey may come before any step

    @property
    def iteration(self) -> Iteration:
        return self.optimizer.iteration

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @contextlib.contextmanager
    def unmetered(self) -> Iterator[float]:
        """Work inside is no part of the method's cost. Yields the slowest agent's seconds."""
        with self.network.unmetered():
            (seconds,) = self.network.max(Purpose.CONTROL, self.seconds)
            yield seconds
        self._began = time.perf_counter() - seconds

    def progress(self) -> Progress:
        """What this agent knows without a further message."""
        known = self.iteration.progress
        return replace(known, objective=known.objective * self.task.objective_scale)

    def snapshot(self, traffic: Traffic, seconds: float) -> Packed:
        cost = {"traffic": asdict(traffic), "seconds": seconds}
        return {"optimizer": self.optimizer.snapshot(), **cost}

    def restore(self, state: Packed) -> None:
        self.optimizer.restore(state["optimizer"])
        self._restore_cost(state)

    def _restore_cost(self, state: Packed) -> None:
        self.network.traffic = Traffic(**state["traffic"])
        self._began = time.perf_counter() - state["seconds"]

    def restore_counts(self, state: Packed) -> None:
        """Keep only the steps and the cost of a state whose coordinates are not the task's."""
        self.iteration.progress.steps = state["optimizer"]["records"]["progress"]["steps"]
        self.iteration.reset()
        self._restore_cost(state)

    def run(self, watchers: Sequence[Callable[[], None]] = ()) -> Outcome:
        """Step to the end, and call the watchers after each step."""
        optimizer, reason, unbounded = self.optimizer, None, False
        try:
            while not optimizer.converged and optimizer.steps < self.stop.max_steps:
                optimizer.step(self._closure)
                for watcher in watchers:
                    watcher()
            status = "converged" if optimizer.converged else "max_steps"
        except (DivergedError, StalledError) as error:
            status = "stalled" if isinstance(error, StalledError) else "diverged"
            reason, unbounded = str(error), isinstance(error, NoOptimumError)
        with self.unmetered() as seconds:
            (sent,) = self.network.sum(Purpose.CONTROL, optimizer.bytes_sent)
            survey = self.task.measure(self.iteration)
        if status != "diverged" and not abs(survey.objective) < self._hopeless(status):
            status, reason = "diverged", f"the objective has grown to {survey.objective:.3g}"
        verified = status == "converged" and self.iteration.verifies
        if status == "max_steps":
            reason = f"stop.max_steps={self.stop.max_steps} was reached"
        elif status == "converged" and not verified:
            reason = "it stopped by the paper's residual, and its optimality is not verified"
        cost = optimizer.steps, optimizer.rounds, int(sent), seconds
        return Outcome(status, reason, verified, self.method.name, *cost, survey, unbounded)

    def _hopeless(self, status: str) -> float:
        """An objective so far above the first that the method is on its way to infinity."""
        if status == "converged":
            return math.inf
        with self.network.unmetered():
            return 1e4 * (abs(self.task.initial_objective()) + 1)
