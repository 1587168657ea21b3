"""python -m benchmarks [NAME ...]: each prints a table of docs/benchmarks.md or docs/papers.md."""

import argparse
import contextlib
import os
import tempfile
from pathlib import Path

from benchmarks import costs, harness, memory, papers, pooling, rounds
from fedcons.network.spawn import warm_up

USUAL = {
    "logistic": pooling.logistic,
    "least_squares": pooling.least_squares,
    "svm": pooling.svm,
    "rounds": rounds.rounds,
    "peers": rounds.peers,
    "scaling": rounds.scaling,
    "gradient": costs.gradient,
    "step": costs.step,
    "start": costs.start,
    "reading": memory.reading,
    "peak": memory.peak,
    "long_run": memory.long_run,
}
PAPERS = {"papers_small": papers.small, "papers_full": papers.full, "papers_other": papers.others}


def main() -> None:
    known = USUAL | PAPERS
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"{', '.join(known)}; by default all but papers")
    parser.add_argument("--data", default=os.environ.get("FEDCONS_TEST_DATA"), help="public data")
    parser.add_argument("--peers", help="a Python that has benchmarks/peers/requirements.txt")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown benchmark {min(unknown)}")
    if not arguments.data:
        parser.error("give --data, or set FEDCONS_TEST_DATA")
    harness.SETTINGS.data = Path(arguments.data).resolve()
    harness.SETTINGS.peers = arguments.peers and Path(arguments.peers).absolute()
    warm_up(["fedcons.training.comparison", "sklearn.datasets", "benchmarks.harness"])
    for name in arguments.names or USUAL:
        print(f"\n## {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            known[name]()


if __name__ == "__main__":
    main()
