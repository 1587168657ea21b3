"""Six hosts train for ten minutes, while one after another is killed, frozen or cut off.

Run as a module, this is one host. It forks an agent, and another whenever that one dies, so that
the hosts which share this machine's cores do not pay for each other's imports.
"""

import contextlib
import itertools
import json
import os
import statistics
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import torch

from benchmarks.harness import SETTINGS, table
from benchmarks.links import built_hosts
from benchmarks.tasks import Letter
from fedcons.optim import PPCM
from tests.cli.launching.hosts import PORT, Hosts, address
from tests.commands import ROOT, shell

AGENTS, MIN_AGENTS, TIMEOUT, LR = 6, 4, 1.0, 0.02
#: Each step is drawn out by this, so that no agent gains from a core that another leaves free.
STEP_SECONDS = 0.1
#: `FEDCONS_SOAK_STEPS` shortens a trial.
STEPS = int(os.environ.get("FEDCONS_SOAK_STEPS", 5_400))
PERIOD = 10
#: How long each fault lasts. An agent that is cut off for over twice the timeout gives up.
AWAY = {"kill": 4.0, "freeze": 4.0, "cut": 1.8}


def _train_ours(task: Letter, rank: int) -> Iterator[int]:
    """Yield the run's steps after each of this agent's."""
    model = task.trained = task.model(seed=0)
    options = {"local_steps": 4, "min_agents": MIN_AGENTS, "timeout": TIMEOUT}
    optimizer = PPCM(task.optimizer(model, LR), model=model, **options)
    scheduler = task.scheduler(optimizer)
    optimizer.keep_in_step(scheduler)
    batches = task.batches(rank, seed=os.getpid())
    while optimizer.steps < task.steps:
        time.sleep(STEP_SECONDS)
        optimizer.zero_grad()
        task.loss(model, next(batches)).backward()
        optimizer.step()
        scheduler.step()
        yield optimizer.steps
    optimizer.finish()


def _be_agent(method: str, task: Letter, rank: int) -> None:
    Path("pid").write_text(str(os.getpid()))
    if method == "torchft":
        from benchmarks.peers.replicas import train

        lighthouse = f"http://{address(AGENTS)}:{PORT}"
        steps = train(task, rank, lighthouse, MIN_AGENTS, TIMEOUT, LR, STEP_SECONDS)
    else:
        steps = _train_ours(task, rank)
    with Path("steps").open("a", buffering=1) as log:
        for step in steps:
            print(time.time(), step, file=log)
    Path("accuracy").write_text(json.dumps(task.score(task.trained)))
    time.sleep(TIMEOUT)  # so that its last messages leave


def _be_host(method: str, data: str) -> None:
    torch.set_num_threads(1)
    task = Letter(Path(data), AGENTS, skewed=True)
    task.steps = STEPS
    task.optimizer(task.model(seed=0), LR)  # which imports much
    if method == "torchft":
        import torchft  # noqa: F401
    while not Path("accuracy").exists():
        if os.fork() == 0:
            try:
                _be_agent(method, task, int(os.environ["RANK"]))
            except BaseException:
                traceback.print_exc()
            os._exit(0)
        if os.WIFSIGNALED(os.wait()[1]):
            time.sleep(AWAY["kill"])


@dataclass
class _Run:
    """One run, as its controller sees it."""

    hosts: Hosts
    folders: list[Path]
    #: Each fault's time, kind and agent.
    faults: list[tuple[float, str, int]] = field(default_factory=list)
    #: Each process's threads, descriptors and megabytes, just before each fault.
    samples: dict[int, list[tuple[int, int, float]]] = field(default_factory=dict)

    def agent(self, rank: int) -> psutil.Process:
        return psutil.Process(int((self.folders[rank] / "pid").read_text()))

    def timeline(self, rank: int) -> list[tuple[float, int]]:
        path = self.folders[rank] / "steps"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [(float(at), int(step)) for at, step in map(str.split, lines)]

    def progress(self) -> int:
        return max(step for rank in (0, 1) for _, step in self.timeline(rank)[-1:] or [(0, 0)])

    def sample(self) -> None:
        for rank in range(AGENTS):
            with contextlib.suppress(psutil.Error):
                agent = self.agent(rank)
                figures = agent.num_threads(), agent.num_fds(), agent.memory_info().rss / 2**20
                self.samples.setdefault(agent.pid, []).append(figures)

    def disturb(self, kind: str, rank: int) -> None:
        self.faults.append((time.time(), kind, rank))
        with contextlib.suppress(psutil.NoSuchProcess):
            agent, port = self.agent(rank), ("ip", "-n", self.hosts.switch, "link", "set")
            if kind == "kill":
                agent.kill()
            elif kind == "freeze":
                agent.suspend()
                time.sleep(AWAY[kind])
                agent.resume()
            else:  # the host itself sees nothing of this
                shell(*port, f"port{rank}", "nomaster")
                time.sleep(AWAY[kind])
                shell(*port, f"port{rank}", "master", "hub")

    def speed(self) -> float:
        """Return the steps in a second, from the 40th to the last."""
        moments = sorted(at for rank in range(AGENTS) for at in self.timeline(rank))
        began, first = next(moment for moment in moments if moment[1] >= 40)
        ended, last = max(moments, key=lambda moment: (moment[1], -moment[0]))
        return (last - first) / (ended - began)

    def stalls(self, kind: str) -> list[float]:
        """For each such fault, find the longest that any other agent went without a new step."""
        timelines, found = [self.timeline(rank) for rank in range(AGENTS)], []
        for at, _, victim in filter(lambda fault: fault[1] == kind, self.faults):
            gaps = [
                end - start
                for rank, timeline in enumerate(timelines)
                for (start, _), (end, _) in itertools.pairwise(timeline)
                if rank != victim and end > at and at - 1 < start < at + PERIOD - 1
            ]
            found.append(max(gaps, default=PERIOD))
        return found


def _run(method: str, has_faults: bool) -> dict:
    place = {"WORLD_SIZE": str(AGENTS), "MASTER_ADDR": address(0), "MASTER_PORT": str(PORT)}
    place |= {"GLOO_SOCKET_IFNAME": "eth0", "PYTHONPATH": str(ROOT)}
    with tempfile.TemporaryDirectory() as top, built_hosts(AGENTS + 1, None, top) as hosts:
        folders = [Path(top, f"host{host}") for host in range(AGENTS + 1)]
        for host, folder in enumerate(folders):
            folder.mkdir()
            words = ["benchmarks.soak", method, SETTINGS.data]
            if host == AGENTS:  # torchft's coordinator has a host to itself, and is spared
                words = ["benchmarks.peers.replicas", PORT, MIN_AGENTS, TIMEOUT]
            if host < AGENTS or method == "torchft":
                hosts.start(host, [sys.executable, "-m", *words], folder, RANK=str(host), **place)
        run = _Run(hosts, folders[:AGENTS])
        _control(run, has_faults)
        scores = [json.loads(path.read_text()) for path in Path(top).glob("*/accuracy")]
        return {
            "speed": run.speed(),
            "scores": scores,
            "stalls": {kind: run.stalls(kind) for kind in AWAY},
            "samples": list(run.samples.values()),
        }


def _control(run: _Run, has_faults: bool) -> None:
    """Disturb each agent in turn, in each way in turn, until the run is nearly over."""
    reached, moved_at, next_at = 0, time.time(), time.time() + 10**6
    while reached < STEPS:
        time.sleep(0.5 if time.time() + 0.5 < next_at else max(0, next_at - time.time()))
        if time.time() >= next_at:
            number, next_at = len(run.faults), next_at + PERIOD
            run.sample()
            if has_faults and reached < STEPS - 70:
                run.disturb(list(AWAY)[(number + number // AGENTS) % len(AWAY)], number % AGENTS)
        if (now_at := run.progress()) > reached:
            next_at = next_at if reached else time.time() + PERIOD
            reached, moved_at = now_at, time.time()
        if time.time() - moved_at > 120:
            logs = [(folder / "log").read_text()[-2000:] for folder in run.folders]
            raise SystemExit("\n".join([f"the run is stuck at step {reached}", *logs]))
    time.sleep(2)


def _stall(stalls: list[float]) -> str:
    return f"{statistics.median(stalls):.2f} (at most {max(stalls):.2f})"


def _accuracy(scores: list[float]) -> str:
    return f"{' or '.join(f'{score:.4f}' for score in set(scores))}, at {len(scores)} agents"


def _compare(method: str) -> None:
    unbroken, broken = _run(method, has_faults=False), _run(method, has_faults=True)
    row = [
        method,
        f"{STEPS / broken['speed']:.0f} s, {sum(map(len, broken['stalls'].values()))} faults",
        f"{broken['speed'] / unbroken['speed']:.0%} of {unbroken['speed']:.1f}",
        *(_stall(broken["stalls"][kind]) for kind in AWAY),
        *(_accuracy(run["scores"]) for run in (unbroken, broken)),
    ]
    kinds = " | ".join(f"Stall at a {kind}, s" for kind in AWAY)
    table(f"Method | Run | Steps a second kept | {kinds} | Accuracy, unbroken | With faults", [row])

    lives = [life for life in broken["samples"] if len(life) >= 12]
    rows = []
    for k, name in enumerate(["Threads", "Descriptors", "Resident MB"] if lives else []):
        medians = [statistics.median(life[at][k] for life in lives) for at in (1, 6, -1)]
        rows.append([name, *medians, max(life[-1][k] - life[1][k] for life in lives)])
    table(f"{len(lives)} long-lived processes | After 1 fault | 6 | The last | Most gained", rows)


def ours() -> None:
    _compare("fedcons")


def torchft() -> None:
    _compare("torchft")


if __name__ == "__main__":
    _be_host(*sys.argv[1:])
