"""A live line on a terminal, and a plain line now and then in a log."""

import math
import sys
import time
from typing import Any

from typing_extensions import Self

from fedcons.network.exchange import Traffic
from fedcons.optim.exact.iteration import Progress
from fedcons.report import console

_FIGURES = {"objective": ".8g", "residual": ".1e", "disagreement": ".1e"}


def scalars_of(known: Progress, traffic: Traffic) -> dict[str, float]:
    names = "objective", "residual", "disagreement", "step_size"
    sent = {"traffic/rounds": traffic.rounds, "traffic/bytes_sent_by_one_agent": traffic.bytes_sent}
    return {**{f"train/{name}": getattr(known, name) for name in names}, **sent}


def is_logged(step: int) -> bool:
    """Every step at first, then 64 for each doubling, so that logs stay small."""
    return step % (1 << max(0, step.bit_length() - 7)) == 0


class ProgressLine:
    def __init__(self, max_steps: int, label: str = "") -> None:
        self._max_steps, self._label = max_steps, console.plain(label) + "  " * bool(label)
        self._live: Any = None
        self._pause = 10.0 if console.speaks() else math.inf
        self._shown_at = time.monotonic() if label or not console.speaks() else -math.inf

    def __enter__(self) -> Self:
        if console.speaks() and sys.stdout.isatty():
            from rich.live import Live

            self._live, self._pause = Live(transient=True, auto_refresh=False), 0.1
            self._live.start()
        return self

    def __exit__(self, *details: object) -> None:
        if self._live is not None:
            self._live.stop()

    def is_due(self) -> bool:
        return time.monotonic() - self._shown_at > self._pause

    def show(self, known: Progress) -> None:
        if not self.is_due():
            return
        self._shown_at = time.monotonic()
        line = f"{self._label}step {known.steps:,} of at most {self._max_steps:,}"
        for name, form in _FIGURES.items():
            if math.isfinite(value := getattr(known, name)):
                line += f"  {name} {value:{form}}"
        if self._live is None:
            console.say(line)
        else:
            from rich.text import Text

            self._live.update(Text(line, "cyan", no_wrap=True), refresh=True)
