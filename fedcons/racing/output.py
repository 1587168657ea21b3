"""What agent 0 makes of a method's points: progress, TensorBoard's log, curves and a row."""

import contextlib
import math
from functools import cached_property
from pathlib import Path

from typing_extensions import Self

from fedcons.racing.ledger import Point
from fedcons.racing.plan import Plan
from fedcons.report import console
from fedcons.report.curves import COSTS, Curve
from fedcons.report.events import TensorBoardLog
from fedcons.report.progress import LiveLine
from fedcons.saved import comparison


class MethodOutput:
    """Shows and stores one method's run, as a context manager that closes what it has opened."""

    def __init__(self, plan: Plan, label: str, folder: Path) -> None:
        self._label = label
        self._folder = folder
        self._estimates = plan.links is not None
        self._heading = f"{label} ({list(plan.methods).index(label) + 1} of {len(plan.methods)})"
        #: By logged name, since each may be logged at steps of its own.
        self.curves: dict[str, Curve] = {}
        self._last_values: dict[str, float] = {}
        self._latest = Point()
        self._line = LiveLine()
        self._opened = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._opened.enter_context(self._line)
        return self

    def __exit__(self, *details: object) -> None:
        self._opened.close()

    @cached_property
    def _events(self) -> TensorBoardLog:
        """It is opened late, so that a loop that fails at once leaves nothing in the folder."""
        own = comparison.make_run_folder(self._folder, self._label)
        if own.name != self._label:
            console.say(f"the curves of {self._label!r} go to the folder {own.name}")
        return self._opened.enter_context(TensorBoardLog(own / "tensorboard"))

    def add(self, point: Point) -> None:
        self._latest = point
        self._last_values |= point.means
        figures = point.steps, point.rounds, point.bytes_sent, point.seconds
        costs = dict(zip(COSTS, figures, strict=True)) | self._estimate()
        for name, mean in point.means.items():
            if name not in self.curves:
                self.curves[name] = Curve(list(costs), [name])
            for step, scalars in self.curves[name].add(list(costs.values()), [mean]):
                self._events.scalars(step, scalars)

    def show_progress(self) -> None:
        self._line.show_text(self._describe("step"))

    def end(self, divergence: str | None, agents: int) -> comparison.Row:
        """Return the method's row. `divergence` is the reason for which any agent gave up."""
        # A method can pass over a few bad steps, so a short run may end before it gives up.
        if divergence is None and not math.isfinite(self._last_values.get("loss", 0)):
            divergence = "the last loss is not finite"
        status = "finished" if divergence is None else "diverged"
        point = self._latest
        costs = point.steps, point.rounds, point.bytes_sent, point.seconds
        row = comparison.make_row(status, *costs, self._estimate() | self._last_values)
        settings = {"label": self._label, "agents": agents, "status": status}
        # TensorBoard shows only the first few figures until it is asked for more.
        self._events.table_row(settings, self._last_values | comparison.figures_of(row))

        self._opened.close()
        console.say(self._describe(f"{status} at step"))
        if divergence is not None:
            console.say(f"  {divergence}")
        return row

    def _estimate(self) -> dict[str, float]:
        if not self._estimates:
            return {}
        return {"estimated_seconds": self._latest.seconds + self._latest.link_seconds}

    def _describe(self, before_step: str) -> str:
        values = "".join(f"  {name} {value:.4g}" for name, value in self._last_values.items())
        return f"{self._heading}  {before_step} {self._latest.steps:,}{values}"
