"""The papers' figures beside ours."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.harness import SETTINGS, ours, table

#: PPCM's steps and then WAGM's, by the number of agents.
LEAST_SQUARES = {
    "ring": (
        [30, 28, 44, 52, 78, 123, 208, 309, 425],
        [216, 249, 307, 338, 411, 483, 545, 617, 703],
    ),
    "complete": (
        [30, 28, 34, 41, 52, 67, 69, 74, 107],
        [216, 249, 241, 227, 213, 197, 201, 218, 234],
    ),
}
FIRST_VERSION = [50, 60, 78, 81, 90], [230, 254, 232, 218, 211]
_PPCM = ["optimizer.published=true", "stop.tol=1e-3"]
_WAGM = ["optimizer={name: wagm, published: true, lr: 1.0e-4}", "stop.tol=1e-6"]


def _steps(words: list[str], agents: int) -> Any:
    outcome = ours(words, agents)[0]
    return outcome.steps if outcome.status == "converged" else outcome.status


def _table(
    problem: list[str], sizes: range, published: Any, ppcm: list[str], default: bool
) -> None:
    def rows() -> Iterator[list[Any]]:
        for name, words, theirs in (("PPCM", ppcm, published[0]), ("WAGM", _WAGM, published[1])):
            yield [f"{name}, paper", *theirs]
            yield [f"{name}, published form", *(_steps([*problem, *words], n) for n in sizes)]
        if default:
            yield ["PPCM, default", *(_steps(problem, n) for n in sizes)]

    table(" | ".join([f"`{' '.join(problem)}`", *map(str, sizes)]), rows())


def _compare(*words: str) -> tuple[Path, dict[str, Any]]:
    out = Path(tempfile.mkdtemp(dir="."))
    subprocess.run(
        [sys.executable, "-m", "fedcons", "compare", *words, f"out={out}"],
        check=True,
        capture_output=True,
    )
    return out, json.loads((out / "compare.json").read_text())


def _first(run: Path, cost: str, error: float) -> Any:
    """The cost at which the distance to the optimum first fell to `error`."""
    events = (
        EventAccumulator(str(run / "tensorboard")).Reload().Scalars(f"log10_distance/by_{cost}")
    )
    return next((event.step for event in events if 10**event.value <= error * 1.0001), "-")


def _comparison(words: list[str], cost: str, error: float | None) -> None:
    out, rows = _compare(*words)
    goal = error or next(iter(rows.values()))["error"]
    keys = "status", "steps", "rounds", "error"
    cells = [
        (label, *map(row.get, keys), _first(out / label, cost, goal)) for label, row in rows.items()
    ]
    table(f"`{words[0]}` | Status | Steps | Rounds | Error | {cost.title()} to {goal:.0e}", cells)


def small() -> None:
    for topology, published in LEAST_SQUARES.items():
        _table(
            ["paper_least_squares", f"topology={topology}"], range(2, 11), published, _PPCM, True
        )
    first = [*_PPCM, "optimizer.first_version=true"]
    _table(["paper_least_squares_v1"], range(2, 11, 2), FIRST_VERSION, first, True)
    _comparison(["paper_least_squares", "agents=10"], "rounds", None)
    _comparison(["paper_logistic"], "steps", None)
    _comparison(["paper_svm"], "steps", None)
    letters = f"data.file={SETTINGS.data}/letter/letter-recognition.data"
    _comparison(["paper_extend_music", letters, "agents=50", "data.rows=1500"], "rounds", 0.1)
    _comparison(["paper_dpmm_1", "agents=20"], "steps", 1e-5)
    _comparison(["paper_dpmm_2", "agents=20"], "steps", 1e-5)


def full() -> None:
    for topology, published in LEAST_SQUARES.items():
        problem = [
            "paper_least_squares",
            f"topology={topology}",
            "data.rows=63000",
            "data.features=4000",
        ]
        _table(problem, range(2, 11), published, _PPCM, False)
