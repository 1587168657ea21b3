"""A live line on a terminal, and a plain line now and then in a log."""

import math
import sys
import time
from dataclasses import dataclass
from typing import Any, Self

from fedcons.report import console


@dataclass
class Reading:
    step: int
    objective: float
    residual: float
    disagreement: float
    step_size: float
    rounds: int
    bytes_sent: int

    def by_tag(self) -> dict[str, float]:
        traffic = {
            "traffic/rounds": self.rounds,
            "traffic/bytes_sent_by_one_agent": self.bytes_sent,
        }
        names = "objective", "residual", "disagreement", "step_size"
        return {**{f"train/{name}": getattr(self, name) for name in names}, **traffic}

    def __str__(self) -> str:
        figures = {"objective": ".8g", "residual": ".1e", "disagreement": ".1e"}
        known = {name: value for name in figures if math.isfinite(value := getattr(self, name))}
        return "  ".join(f"{name} {value:{figures[name]}}" for name, value in known.items())


def is_logged(step: int) -> bool:
    """Every step at first, then 64 for each doubling, so that logs stay small."""
    return step % (1 << max(0, step.bit_length() - 7)) == 0


class Progress:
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

    def show(self, reading: Reading) -> None:
        if not self.is_due():
            return
        self._shown_at = time.monotonic()
        line = f"{self._label}step {reading.step:,} of at most {self._max_steps:,}  {reading}"
        if self._live is None:
            console.say(line.rstrip())
        else:
            from rich.text import Text

            self._live.update(Text(line, "cyan", no_wrap=True), refresh=True)
