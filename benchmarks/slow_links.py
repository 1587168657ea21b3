"""Time to a held-out accuracy on four hosts in network namespaces, whose links are slow.

On each link, a few steps of a method's tuned candidates show which is the quickest there, and that
one is raced on new seeds. The methods take turns, so that a slow minute falls on all.
"""

import contextlib
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from statistics import mean

from benchmarks.candidates import (
    AGENTS,
    METHODS,
    MOST_STEPS,
    OURS,
    RACING_SEEDS,
    SPLITS,
    TUNING_SEED,
    Candidate,
    Lap,
    Trial,
    as_agent,
    finalists,
    run_to_target,
    timed_laps,
    tuning,
)
from benchmarks.harness import SETTINGS, table
from benchmarks.links import Link, report, run_on_hosts
from benchmarks.tasks import Letter

LINKS = Link(10), Link(100)
#: A method is not raced if it would take more seconds than this.
TOO_LONG_TO_RACE = 40
#: A peer whose first race takes so many times the best peer's is not raced on the other seeds.
TOO_SLOW_TO_REPEAT = 1.5


class _Chooser:
    """Finds a method's quickest candidate on one link, and times no more of them than it must."""

    def __init__(self, task: Letter, mbits: float) -> None:
        self._task, self._mbits = task, mbits
        self._seconds_per_step: dict[str, float] = {}

    def _least_seconds(self, trial: Trial) -> float:
        """Return the time that the trial's bytes take on the link."""
        return 8 * trial.megabytes / self._mbits

    def quickest(self, trials: list[Trial]) -> tuple[Trial, float]:
        """Give it and its likely seconds. The trials must come with the fewest bytes first."""
        best, *others = trials
        if self._least_seconds(best) > TOO_LONG_TO_RACE:
            return best, self._least_seconds(best)
        for trial in others:
            if self._least_seconds(trial) < self._seconds(best):
                best = min(best, trial, key=self._seconds)
        return best, self._seconds(best)

    def _seconds(self, trial: Trial) -> float:
        """Time the second lap, since the first has steps that are not like the rest."""
        candidate = trial.candidate
        traffic = f"{candidate.method}, {candidate.setting | {'outer': None}}"
        if traffic not in self._seconds_per_step:
            with contextlib.closing(timed_laps(self._task, candidate, TUNING_SEED)) as laps:
                first, second = itertools.islice(laps, 2)
            seconds = (second.seconds - first.seconds) / (second.step - first.step)
            self._seconds_per_step[traffic] = seconds
        return trial.steps * self._seconds_per_step[traffic]


def _entrants(chooser: _Chooser, tuned: str) -> Iterator[tuple[str, Candidate]]:
    """Yield the candidates for each kind of shard, and report those that would take too long."""
    for split, method in itertools.product(SPLITS, METHODS):
        if trials := finalists(tuned, method, split):
            best, seconds = chooser.quickest(trials)
            if seconds > TOO_LONG_TO_RACE and method != OURS:
                report(split, method, str(best.candidate), 0, best.steps, seconds)
            else:
                yield split, best.candidate


def _race_all(tasks: dict[str, Letter], mbits: float, tuned: str) -> None:
    entrants = list(_entrants(_Chooser(tasks["sorted"], mbits), tuned))
    ends: dict[tuple[str, str], list[Lap]] = defaultdict(list)
    best_peer = dict.fromkeys(SPLITS, math.inf)
    for seed, (split, candidate) in itertools.product(RACING_SEEDS, entrants):
        own, is_peer = ends[split, candidate.method], not candidate.method.startswith("PPCM")
        if not (is_peer and own and own[0].seconds > TOO_SLOW_TO_REPEAT * best_peer[split]):
            own.append(run_to_target(tasks[split], candidate, seed, 2 * MOST_STEPS)[-1])
        if is_peer:
            best_peer[split] = min(best_peer[split], own[0].seconds)
    for split, candidate in entrants:
        own = ends[split, candidate.method]
        steps, seconds = mean(end.step for end in own), mean(end.seconds for end in own)
        report(split, candidate.method, str(candidate), len(own), steps, seconds)


def race() -> None:
    """With 0 seeds a method was not raced, and its seconds are an estimate."""
    for link in LINKS:
        runs = run_on_hosts(AGENTS, link, __name__, SETTINGS.data, link.mbits, tuning())
        ours = {split: seconds for split, method, *_, seconds in runs if method == OURS}
        runs.sort(key=lambda run: (run[0], run[-1]))
        rows = ([str(link), *run, run[-1] / ours.get(run[0], math.nan)] for run in runs)
        table("Link | Shards | Method | Setting | Seeds | Steps | Seconds | Times ours", rows)


if __name__ == "__main__":
    with as_agent(sys.argv[1]) as own_tasks:
        _race_all(own_tasks, float(sys.argv[2]), sys.argv[3])
