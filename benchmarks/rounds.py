"""What matters between sites: sequential hops, with and without delay, and as agents multiply."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.harness import SETTINGS, adult, heart, ours, shards, table
from fedcons.network.graph import Graph

DELAY = 0.02
PEERS = Path(__file__).parent / "peers"


def _save_for_peers(words: list[str], agents: int) -> None:
    parts = shards(words, agents)
    x = np.concatenate([np.c_[part.features, np.ones(len(part))] for part in parts])
    y, owners = (
        np.concatenate([part.y for part in parts]),
        np.repeat(range(agents), list(map(len, parts))),
    )
    best = LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(x[:, :-1], y)
    np.savez("problem.npz", x=x, y=y, owners=owners, best=best.decision_function(x[:, :-1]))


def _peer(*words: Any) -> dict[str, Any]:
    quiet = {
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "OMP_NUM_THREADS": "1",
    }
    done = subprocess.run(
        list(map(str, words)), env=os.environ | quiet, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def rounds() -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for name, words, agents in (("heart", heart(), 4), ("adult", adult(), 8)):
            _save_for_peers(words, agents)
            hops = Graph("ring", agents).tree_hops
            torchrun = sys.executable, "-m", "torch.distributed.run", "--standalone"
            peer = _peer(
                *torchrun, f"--nproc-per-node={agents}", PEERS / "all_reduce.py", hops * DELAY
            )
            costs = peer["evaluations"] * hops, peer["seconds"], peer["delayed"]
            yield f"{name}, {agents}", "all-reduce L-BFGS", peer["evaluations"], *costs, 1.0
            for method in ("auto", "lbfgs", "ppcm", "dpmm"):
                quick, slow = (
                    ours([*words, f"optimizer={method}"], agents, d)[0] for d in (0, DELAY)
                )
                costs = quick.rounds, quick.seconds, slow.seconds
                yield "", method, quick.steps, *costs, slow.seconds / peer["delayed"]

    table("Data, agents | Method | Steps | Rounds | Seconds | With 20 ms links | Ratio", rows())


def peers() -> None:
    if not (python := SETTINGS.peers):
        print("skipped: --peers names no Python that has Flower and DISROPT")
        return
    _save_for_peers(heart(), 4)
    own = ours(heart(), 4)[0]
    rows = [("fedcons auto", "none", own.rounds, own.seconds, "verified")]
    tracking = _peer(python.parent / "mpiexec", "-n", 4, python, PEERS / "tracking.py")
    rows.append(("DISROPT gradient tracking", *tracking.values()))
    for steps in (1, 10):
        averaging = _peer(python, PEERS / "averaging.py", steps)
        rows.append((f"Flower FedAvg, {steps} local step(s)", *averaging.values()))
    table(
        "Method | Step size | Rounds | Seconds | Error | Rounds / ours",
        [(*r, r[2] / own.rounds) for r in rows],
    )


def _feature(method: str, graph: Graph) -> float:
    """Newton pays for a tree sum a step, and PPCM's steps grow as information spreads slower."""
    return graph.tree_hops if method == "newton" else graph.gap**-0.5


def scaling() -> None:
    """rounds = a · feature + b · hops, fitted on up to 32 agents and checked on 64."""
    sizes, words = (2, 4, 8, 16, 32, 64), ["data.dataset=make_classification", "data.rows=12800"]
    rows = []
    for method in ("newton", "ppcm"):
        for topology in ("ring", "exponential"):
            runs = [
                ours([*words, f"optimizer={method}", f"topology={topology}"], n)[0] for n in sizes
            ]
            assert all(run.status == "converged" for run in runs)
            graphs = [Graph(topology, n) for n in (*sizes, 1000)]
            design = np.array([[_feature(method, graph), graph.tree_hops] for graph in graphs])
            fitted = np.linalg.lstsq(design[:-2], [run.rounds for run in runs[:-1]])[0]
            model = [round(value) for value in (design @ fitted).tolist()]
            rows.append(
                (method, topology, *(run.rounds for run in runs), *model[-2:], model[-1] * DELAY)
            )
    headings = " | ".join(map(str, sizes))
    table(f"Method | Graph | {headings} | 64, model | 1,000, model | at 20 ms, s", rows)
