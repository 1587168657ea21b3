"""An agent's memory, as Linux counts it."""

import contextlib
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import torch.distributed as dist
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks.harness import table, timed
from benchmarks.pooling import correlated
from fedcons import spawn
from fedcons.cli.launching.here import run_command_at_agent
from fedcons.network.opening import open_network
from fedcons.recipe.reading import load_job
from fedcons.report.events import TensorBoardLog
from fedcons.saved.run_folder import RunLocation
from fedcons.training.reading import roles_of
from fedcons.training.site import load_site


def megabytes(field: str) -> float:
    return (
        int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


def _train(out: str, *words: str) -> tuple[float, float, int]:
    """Resident at the start and at the peak, and the exit status, of a whole `fedcons train`."""
    before = megabytes("VmRSS")
    with contextlib.redirect_stdout(io.StringIO()):
        status = run_command_at_agent(
            "train", load_job(words).recipe, RunLocation(Path(out), False, "", dist.get_rank() == 0)
        )
    return before, megabytes("VmHWM"), status


def _prepare(path: str) -> tuple[float, float]:
    before = megabytes("VmRSS")
    recipe = load_job([f"data.files={path}"]).recipe
    roles = roles_of(recipe)
    _, seconds = timed(lambda: load_site(open_network(), recipe.data, roles, 0))
    return seconds, megabytes("VmHWM") - before


def reading() -> None:
    x, y = correlated(1_000_000, 20)
    frame = (
        pd.DataFrame(x.round(4)).add_prefix("x").assign(ward=np.array(list("abcde"))[y * 2], y=y)
    )
    rows = []
    for count in (100_000, 1_000_000):
        frame[:count].to_csv("site.csv", index=False)
        seconds, peak = np.median([spawn(_prepare, 1, ["site.csv"])[0] for _ in range(3)], axis=0)
        rows.append((count, Path("site.csv").stat().st_size / 1e6, seconds, peak))
    table(
        "Rows | File, MB | Seconds | Peak, MB", [*rows, ("ratio", *np.divide(rows[1], rows[0])[1:])]
    )


def peak() -> None:
    x, y = correlated(1_000_000)
    for site in range(2):
        np.savez(f"site{site}.npz", X=x[site::2], y=y[site::2])
    rows, shard = [], x.nbytes / 2e6
    for name in ("auto", "ppcm"):
        before, most, status = max(
            spawn(_train, 2, [name, "data.files=site*.npz", f"optimizer={name}"])
        )
        rows.append(
            (f"1,000,000 × 100, 2 agents, {name}", status, shard, most, (most - before) / shard)
        )
    rng = np.random.default_rng(0)
    x = sparse.random_array((100_000, 100_000), density=5e-4, format="csr", rng=rng)
    y = (x @ rng.standard_normal(100_000) + rng.logistic(size=100_000) > 0).astype(int)
    for site in range(4):
        dump_svmlight_file(x[site::4], y[site::4], f"site{site}.svm", zero_based=False)
    _, most, status = max(spawn(_train, 4, ["sparse", "data.files=site*.svm"]), key=lambda r: r[1])
    rows.append(("100,000 × 100,000 sparse, 4 agents, auto", status, 12 * x.nnz / 4e6, most, "-"))
    table("Problem | Exit status | Shard, MB | Peak, MB | (Peak − start) / shard", rows)


def _watched_run() -> dict[int, float]:
    seen, scalars = {}, TensorBoardLog.scalars

    def watched(events: TensorBoardLog, step: int, values: dict[str, float]) -> None:
        seen[step] = megabytes("VmRSS")
        scalars(events, step, values)

    TensorBoardLog.scalars = watched
    _train("out", "breast_cancer", "stop.tol=0", "stop.max_steps=100000")
    return seen


def long_run() -> None:
    seen = spawn(_watched_run, 2)[0]
    steps = [
        min(seen, key=lambda step, near=near: abs(step - near)) for near in (2000, 10_000, 100_000)
    ]
    table(
        "Step | Resident, MB | Ratio",
        [(s, seen[s], f"{seen[s] / seen[steps[0]]:.4f}") for s in steps],
    )
