"""What it costs the others when an agent returns over a link that needs 10 s for the model.

Run as a module, this is one agent. It logs the time of each step, and its peak memory during it.
"""

import json
import logging
import os
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import torch

from benchmarks.harness import table
from benchmarks.links import built_hosts
from benchmarks.memory import megabytes
from fedcons.optim import PPCM
from tests.cli.launching.hosts import PORT, Hosts, address
from tests.commands import ROOT, shell, wait_until

AGENTS, RETURNING = 4, 3
LAYERS, WIDTH = 8, 1000
MODEL_MEGABYTES = 4 * LAYERS * WIDTH**2 / 1e6
SECONDS_FOR_THE_MODEL, CALM_SECONDS = 10, 20
#: Each step is drawn out by this, so that the shared cores do not set the pace.
STEP_SECONDS = 0.3
FORMS = {
    'AdamW, `local_steps=8, compress="int4"`': ("AdamW", {"local_steps": 8, "compress": "int4"}),
    'AdamW, `mixing="all"`': ("AdamW", {"mixing": "all"}),
    'SGD, `mixing="all"`': ("SGD", {"mixing": "all"}),
    "AdamW": ("AdamW", {}),
    'AdamW, `compress="lowrank"`': ("AdamW", {"compress": "lowrank"}),
}


def _be_agent(local: str, options: dict) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = torch.nn.Sequential(*(torch.nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(LAYERS)))
    for weights in model.parameters():
        weights.grad = torch.randn_like(weights)
    inner = getattr(torch.optim, local)(model.parameters(), lr=1e-4)
    with Path("events").open("a", buffering=1) as file:

        def note(event: str) -> None:
            print(json.dumps([event, time.time(), megabytes("VmHWM")]), file=file)
            Path("/proc/self/clear_refs").write_text("5")  # which starts the peak again

        handler = logging.Handler()
        handler.emit = lambda line: note("has model") if "has taken" in line.getMessage() else None
        logging.getLogger("fedcons").addHandler(handler)
        optimizer = PPCM(inner, model=model, min_agents=AGENTS - 1, **options)
        note("made")
        while True:
            time.sleep(STEP_SECONDS)
            optimizer.step()
            note("step")


@dataclass(frozen=True)
class _Event:
    """A line of an agent's log."""

    name: str
    time: float
    peak_megabytes: float


def _events(folder: Path, name: str, since: float = 0) -> list[_Event]:
    path = folder / "events"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    events = (_Event(*json.loads(line)) for line in lines)
    return [event for event in events if event.name == name and event.time > since]


def _slow_down(hosts: Hosts, host: int) -> None:
    mbits = 8 * MODEL_MEGABYTES / SECONDS_FOR_THE_MODEL
    limit = f"root tbf rate {mbits}mbit burst 128kb latency 200ms".split()
    shell(*hosts.inside(host), "tc", "qdisc", "add", "dev", "eth0", *limit)
    shell("tc", "-n", hosts.switch, "qdisc", "add", "dev", f"port{host}", *limit)


def _row(hosts: Hosts, folders: list[Path], local: str, options: dict) -> list[str]:
    place = {"WORLD_SIZE": str(AGENTS), "MASTER_ADDR": address(0), "MASTER_PORT": str(PORT)}
    place |= {"GLOO_SOCKET_IFNAME": "eth0", "PYTHONPATH": os.environ.get("PYTHONPATH", str(ROOT))}
    # Large blocks go back to the system when freed, so that the peak is what an agent holds.
    place["MALLOC_MMAP_THRESHOLD_"] = str(2**17)
    command = sys.executable, "-m", __name__, local, json.dumps(options)

    def start(host: int):
        return hosts.start(host, command, folders[host], RANK=str(host), **place)

    def first(name: str, since: float) -> _Event:
        wait_until(lambda: _events(folders[RETURNING], name, since), 300)
        return _events(folders[RETURNING], name, since)[0]

    agents = [start(host) for host in range(AGENTS)]
    wait_until(lambda: len(_events(folders[RETURNING], "step")) > 16, 300)
    agents[RETURNING].kill()
    _slow_down(hosts, RETURNING)
    time.sleep(3)
    calm_from = time.time()
    time.sleep(CALM_SECONDS)
    calm_until = time.time()
    start(RETURNING)
    came, has_model, has_stepped = (first(n, calm_until) for n in ("made", "has model", "step"))
    wait_until(lambda: all(_events(own, "step", has_stepped.time) for own in folders), 300)

    def speed(since: float, until: float) -> float:
        return sum(e.time < until for e in _events(folders[0], "step", since)) / (until - since)

    def further_copies(own: Path) -> float:
        """An agent's peak during the return, beyond its peak before that."""
        steps = _events(own, "step")
        usual = max(event.peak_megabytes for event in steps if event.time < calm_until)
        later = [has_model] if own == folders[RETURNING] else []
        later += [event for event in steps if event.time > calm_until]
        return (max(event.peak_megabytes for event in later) - usual) / MODEL_MEGABYTES

    times = [e.time for e in _events(folders[0], "step", came.time) if e.time < has_model.time]
    stall = max(b - a for a, b in pairwise([came.time, *times, has_model.time]))
    share = speed(came.time, has_model.time) / speed(calm_from, calm_until)
    copies = [further_copies(own) for own in folders]
    figures = has_model.time - came.time, stall, max(copies[:RETURNING]), copies[RETURNING]
    return [f"{share:.0%}", *(f"{figure:.1f}" for figure in figures)]


def compare() -> None:
    rows = []
    for label, (local, options) in FORMS.items():
        with tempfile.TemporaryDirectory() as root, built_hosts(AGENTS, None, root) as hosts:
            folders = [Path(root, f"host{host}") for host in range(AGENTS)]
            for folder in folders:
                folder.mkdir()
            rows.append([label, *_row(hosts, folders, local, options)])
    columns = (
        "Speed kept | Seconds to return | Longest wait | Further copies, at the others | At it"
    )
    table(f"Form | {columns}", rows)


if __name__ == "__main__":
    _be_agent(sys.argv[1], json.loads(sys.argv[2]))
