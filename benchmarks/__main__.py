"""python -m benchmarks [NAME ...]: each prints a table of docs/benchmarks.md or docs/papers.md."""

import argparse
import contextlib
import os
import tempfile
from pathlib import Path

from benchmarks import (
    accuracy,
    bytes_needed,
    costs,
    ddp,
    estimates,
    harness,
    low_rank,
    many_agents,
    masked_loop,
    masking,
    memory,
    mixing,
    papers,
    pooling,
    private,
    rounds,
    screening,
    slow_agent,
    slow_links,
    slow_return,
    soak,
    stopping_alone,
)
from fedcons.network.spawn import warm_up

USUAL = {
    "ddp_step": ddp.step,
    "ddp_small_tensors": ddp.step_of_small_tensors,
    "ddp_memory": ddp.memory,
    "letter": accuracy.letter,
    "fine_tune": accuracy.fine_tune,
    "banking": accuracy.banking,
    "shakespeare": accuracy.shakespeare,
    "methods": accuracy.methods,
    "lowrank_short": low_rank.short_distilbert,
    "lowrank_long": low_rank.distilbert,
    "lowrank_held_out": low_rank.distilgpt2,
    "lowrank_narrow": low_rank.narrow,
    "bytes": bytes_needed.compare,
    "slow_links": slow_links.race,
    "estimates": estimates.against_slow_links,
    "many_agents": estimates.many_agents,
    "soak": soak.ours,
    "soak_torchft": soak.torchft,
    "slow_agent": slow_agent.compare,
    "absence": slow_agent.absence,
    "slow_return": slow_return.compare,
    "min_agents_cost": ddp.going_on,
    "min_agents_scale": many_agents.real,
    "min_agents_messages": many_agents.simulated,
    "mixing": mixing.compare,
    "logistic": pooling.logistic,
    "least_squares": pooling.least_squares,
    "hinge": pooling.hinge,
    "softmax": pooling.softmax,
    "sparse_l1": pooling.sparse_l1,
    "sparse_l2": pooling.sparse_l2,
    "rounds": rounds.rounds,
    "neighbours": rounds.neighbours,
    "peers": rounds.peers,
    "scaling": rounds.scaling,
    "screening": screening.rates,
    "study": masking.study,
    "masked_loop": masked_loop.compare,
    "masked_accuracy": masked_loop.accuracy,
    "private": private.compare,
    "gradient": costs.gradient,
    "step": costs.step,
    "start": costs.start,
    "reading": memory.reading,
    "peak": memory.peak,
    "long_run": memory.long_run,
}
PAPERS = {"papers_small": papers.small, "papers_full": papers.full, "papers_other": papers.others}
PAPERS |= {"papers_first": papers.first_version, "papers_alone": stopping_alone.count}


def main() -> None:
    known = USUAL | PAPERS
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"{', '.join(known)}; by default all but papers")
    parser.add_argument("--data", default=os.environ.get("FEDCONS_TEST_DATA"), help="public data")
    parser.add_argument("--peers", help="a Python that has benchmarks/peers/requirements.txt")
    parser.add_argument("--plots", default=".", help="the folder in which to save any plot")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown benchmark {min(unknown)}")
    if not arguments.data:
        parser.error("give --data, or set FEDCONS_TEST_DATA")
    harness.SETTINGS.data = Path(arguments.data).resolve()
    harness.SETTINGS.peers = arguments.peers and Path(arguments.peers).absolute()
    harness.SETTINGS.plots = Path(arguments.plots).resolve()
    warm_up(["fedcons.cli.compare", "sklearn.datasets", "benchmarks.ddp", "torch._dynamo"])
    for name in arguments.names or USUAL:
        print(f"\n## {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            known[name]()


if __name__ == "__main__":
    main()
