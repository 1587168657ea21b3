"""A live line on a terminal, and a plain line now and then in a log."""

import math
import sys
import time
from typing import Any

from typing_extensions import Self

from fedcons.network.exchange import Traffic
from fedcons.notes import plain
from fedcons.optim.progress import Progress
from fedcons.report import console

_SECONDS_BETWEEN_LOG_LINES = 10.0
_SECONDS_BETWEEN_REDRAWS = 0.1


def scalars_of(progress: Progress, traffic: Traffic) -> dict[str, float]:
    """Return what a training run logs for TensorBoard at one step, by tag."""
    return {
        "train/objective": progress.objective,
        "train/residual": progress.residual,
        "train/disagreement": progress.disagreement,
        "train/step_size": progress.step_size,
        "traffic/rounds": traffic.rounds,
        "traffic/bytes_sent_by_one_agent": traffic.bytes_sent,
    }


def is_logged(step: int) -> bool:
    """Whether to log a step: each of the first 128, then 64 per doubling, so logs stay small."""
    doublings_past_64 = max(0, step.bit_length() - 7)
    return step % 2**doublings_past_64 == 0


class LiveLine:
    """A line that keeps changing, as a context manager that removes it at the end.

    `show_text` may be called at every step. It redraws one line on a terminal, adds a line now and
    then if the output is a file, and does nothing at an agent that does not speak for its host.
    """

    def __init__(self, starts_at_once: bool = False) -> None:
        #: rich's display, while there is one.
        self._live: Any = None
        self._interval = _SECONDS_BETWEEN_LOG_LINES if console.speaks() else math.inf
        self._shown_at = -math.inf if starts_at_once and console.speaks() else time.monotonic()

    def __enter__(self) -> Self:
        if console.speaks() and sys.stdout.isatty():
            from rich.live import Live

            self._interval = _SECONDS_BETWEEN_REDRAWS
            self._live = Live(transient=True, auto_refresh=False)
            self._live.start()
            self._live.console.show_cursor()  # an agent that is killed could not bring it back
        return self

    def __exit__(self, *details: object) -> None:
        if self._live is not None:
            self._live.stop()

    def is_due(self) -> bool:
        """Whether a line would be printed now, so that a caller can skip gathering its figures."""
        return time.monotonic() - self._shown_at > self._interval

    def show_text(self, line: str) -> None:
        if not self.is_due():
            return
        self._shown_at = time.monotonic()
        if self._live is None:
            console.say(line)
        else:
            from rich.text import Text

            self._live.update(Text(plain(line), style="cyan", no_wrap=True), refresh=True)


class ProgressLine(LiveLine):
    """Shows how far a solve has come."""

    def __init__(self, max_steps: int, label: str = "") -> None:
        # A lone solve shows its first step at once. One with a label is one of many, and waits.
        super().__init__(starts_at_once=not label)
        self._max_steps = max_steps
        self._prefix = f"{label}  " if label else ""

    def show(self, progress: Progress) -> None:
        if self.is_due():
            self.show_text(self._describe(progress))

    def _describe(self, progress: Progress) -> str:
        """Give the step, and those of the figures that the method knows."""
        line = f"{self._prefix}step {progress.steps:,} of at most {self._max_steps:,}"
        if math.isfinite(progress.objective):
            line += f"  objective {progress.objective:.8g}"
        if math.isfinite(progress.residual):
            line += f"  residual {progress.residual:.1e}"
        if math.isfinite(progress.disagreement):
            line += f"  disagreement {progress.disagreement:.1e}"
        return line
