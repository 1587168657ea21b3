"""The bytes that each host sends until the slow-link MLP reaches its accuracy, and a plot of them.

Each method runs on new seeds, with the setting that needed the fewest bytes when it was tuned.
"""

import itertools
import math
import sys
from dataclasses import astuple, dataclass
from pathlib import Path
from statistics import mean

from benchmarks.candidates import (
    AGENTS,
    METHODS,
    MOST_STEPS,
    NEVER,
    OURS,
    RACING_SEEDS,
    SPLITS,
    TARGET,
    Lap,
    as_agent,
    finalists,
    run_to_target,
    tuning,
)
from benchmarks.harness import SETTINGS, table
from benchmarks.links import report, run_on_hosts
from benchmarks.tasks import Letter

PLOT = "bytes.png"


@dataclass(frozen=True)
class Runs:
    """A method's laps on one kind of shard, with a list for each seed."""

    split: str
    method: str
    setting: str
    laps: list[list[Lap]]

    @property
    def steps(self) -> float:
        return mean(laps[-1].step for laps in self.laps)

    @property
    def megabytes(self) -> float:
        return mean(laps[-1].megabytes for laps in self.laps)

    def curve(self) -> tuple[list[float], list[float]]:
        """Return the mean megabytes and accuracy at each lap. A run that has ended stays there."""
        seeds = [[lap for lap in laps if lap.step < NEVER.step] for laps in self.laps]
        points = [
            [laps[min(index, len(laps) - 1)] for laps in seeds]
            for index in range(max(map(len, seeds)))
        ]
        megabytes = [mean(lap.megabytes for lap in point) for point in points]
        return megabytes, [mean(lap.accuracy for lap in point) for point in points]


def _run_all(tasks: dict[str, Letter], tuned: str) -> None:
    for split, method in itertools.product(SPLITS, METHODS):
        if trials := finalists(tuned, method, split):
            leanest = trials[0].candidate
            seeds = [
                run_to_target(tasks[split], leanest, seed, 2 * MOST_STEPS, first_scored=0)
                for seed in RACING_SEEDS
            ]
            report(split, method, str(leanest), [list(map(astuple, laps)) for laps in seeds])


def _plot(all_runs: list[Runs], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = dict(zip(SPLITS, figure.subplots(1, 2, sharex=True, sharey=True), strict=True))
    lines = {}
    for runs in all_runs:
        style = {
            "color": f"C{list(METHODS).index(runs.method)}",
            "linestyle": "-" if runs.method.startswith("PPCM") else "--",
            "linewidth": 2.5 if runs.method == OURS else 1.2,
        }
        (lines[runs.method],) = panels[runs.split].plot(*runs.curve(), **style)
    for split, panel in panels.items():
        panel.axhline(TARGET, color="black", linewidth=0.5)
        panel.set(title=f"{split} shards", xlabel="MB sent by each host", xscale="log")
        panel.set_ylim(TARGET - 0.28, TARGET + 0.02)
    figure.supylabel("held-out accuracy", fontsize="medium")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(file, dpi=150)


def compare() -> None:
    """A method that no setting brought to the target on a kind of shard has no row for that."""
    all_runs = [
        Runs(*names, [[Lap(*lap) for lap in laps] for laps in seeds])
        for *names, seeds in run_on_hosts(AGENTS, None, __name__, SETTINGS.data, tuning())
    ]
    ours = {runs.split: runs.megabytes for runs in all_runs if runs.method == OURS}
    rows = []
    for runs in sorted(all_runs, key=lambda runs: (runs.split, runs.megabytes)):
        times = runs.megabytes / ours.get(runs.split, math.nan)
        rows.append([runs.split, runs.method, runs.setting, runs.steps, runs.megabytes, times])
    table("Shards | Method | Setting | Steps | MB | Times ours", rows)
    _plot(all_runs, SETTINGS.plots / PLOT)
    print(f"\nThe plot is {SETTINGS.plots / PLOT}")


if __name__ == "__main__":
    with as_agent(sys.argv[1]) as own_tasks:
        _run_all(own_tasks, sys.argv[2])
