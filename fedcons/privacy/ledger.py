"""The record of the steps that a site's rows have gone into, which outlasts its process."""

import contextlib
import fcntl
import json
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.state import Packed
from fedcons.privacy.accounting import History, Mechanism
from fedcons.privacy.plan import Plan

FORMAT_VERSION = 1


class Ledger:
    """Counts steps before they leave. No count ever goes down, whatever is loaded."""

    def __init__(self, plan: Plan, path: Path | None) -> None:
        """Without a `path`, it lasts only in this process and in checkpoints."""
        self.path = path
        self._plan = plan
        self._history: Counter[Mechanism] = Counter()
        #: The steps of other mechanisms when it last looked, and how many of the plan's fit beside.
        self._others: History = {}
        self._allowed = plan.steps
        with self._opened():  # so that a file that cannot be used is refused at once
            pass

    def epsilon(self) -> float:
        with self._opened():
            history = self._history.copy()
        return self._plan.budget.cost(history)

    def steps_left(self) -> int:
        """Say how many more of the plan's steps the budget covers."""
        with self._opened():
            return self._steps_left()

    def _steps_left(self) -> int:
        plan = self._plan
        others = {other: n for other, n in self._history.items() if other != plan.mechanism}
        if others != self._others:
            self._allowed = plan.budget.steps_within(plan.mechanism, plan.steps, others)
            self._others = others
        return max(0, self._allowed - self._history[plan.mechanism])

    def spend(self) -> None:
        """Count one step. It is on the disk when this returns."""
        with self._opened():
            if not self._steps_left():
                raise InputError(f"another process has spent the rest of the budget in {self.path}")
            self._history[self._plan.mechanism] += 1

    def count_run(self, steps: int) -> None:
        """Count at least so many steps in all, for a site that may have lost its record of them."""
        with self._opened():
            missing = min(steps - self._history.total(), self._steps_left())
            if missing > 0:
                self._history[self._plan.mechanism] += missing

    def state_dict(self) -> Packed:
        with self._opened():
            return _packed(self._history)

    def load_state_dict(self, state: Packed) -> None:
        with self._opened():
            self._history |= _unpacked(state, "this optimizer's state")

    @contextlib.contextmanager
    def _opened(self) -> Iterator[None]:
        """Take in the file, and write back any change. It is locked, since runs may share it."""
        if self.path is None:
            yield
            return
        try:
            with open(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX)
                stored = _read(file.read(), self.path)
                self._history |= stored
                yield
                if self._history != stored:  # one small write, which a kill cannot cut short
                    file.seek(0)
                    file.write(json.dumps(_packed(self._history)).encode() + b"\n")
                    file.truncate()
                    os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"cannot keep the privacy ledger in {self.path}: {error.strerror or error}. Pass "
                "ledger=, with a file that can be written and that outlasts a restart"
            ) from None


def _packed(history: History) -> Packed:
    spent = [{**asdict(mechanism), "steps": steps} for mechanism, steps in history.items()]
    return {"format_version": FORMAT_VERSION, "spent": spent}


def _read(data: bytes, path: Path) -> Counter[Mechanism]:
    try:
        packed = json.loads(data) if data else _packed({})
    except ValueError:
        packed = None
    return _unpacked(packed, str(path))


def _unpacked(packed: Any, source: str) -> Counter[Mechanism]:
    history: Counter[Mechanism] = Counter()
    try:
        is_later = packed["format_version"] > FORMAT_VERSION
        for entry in () if is_later else packed["spent"]:
            noise = arguments.number("noise_multiplier", entry["noise_multiplier"], positive=True)
            rate = arguments.number("sample_rate", entry["sample_rate"], positive=True)
            history[Mechanism(noise, rate)] += arguments.count("steps", entry["steps"])
    except (InputError, KeyError, TypeError):
        raise InputError(
            f"{source} does not hold a privacy ledger that can be read, so what has been spent is "
            "not known; restore it from a copy"
        ) from None
    if is_later:
        raise InputError(f"{source} is from a later fedcons; upgrade to load it")
    return history
