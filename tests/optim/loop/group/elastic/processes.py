"""Real agents that a test can kill and start again. They talk to it through files.

Run as a module, this is one agent, whose options are a JSON argument.
"""

import contextlib
import json
import logging
import multiprocessing
import os
import pkgutil
import signal
import socket
import sys
import time
from pathlib import Path

import psutil
import torch

import fedcons
from fedcons.network.membership import terms
from fedcons.network.membership.joining import leave_run
from fedcons.network.membership.view_links import ViewLinks
from fedcons.optim import PPCM
from tests.commands import wait_until
from tests.network.tls.studies import NAMES
from tests.optim.loop.group.elastic.simulation import Model, phase_of


def _claim(path):
    """Say whether this process is the one that has removed the file."""
    with contextlib.suppress(FileNotFoundError):
        path.unlink()
        return True
    return False


def _fail_when_told(folder, rank):
    """A file named SIGKILL-sum-2 kills agent 2 after it next sends in that phase."""
    send = ViewLinks.send

    def watched(links, what, peer, row):
        send(links, what, peer, row)
        for path in folder.glob(f"SIG*-{phase_of(what)}-*"):
            name, _, victim = path.name.split("-")
            if victim in (str(rank), "any") and _claim(path):
                (folder / "victim").write_text(str(rank))
                os.kill(os.getpid(), signal.Signals[name])

    ViewLinks.send = watched


def _train(folder, rank, report, width=2**17, pause=0.01, forks=False, **options):
    model = Model(float(rank), width)
    adam = torch.optim.Adam([model.weight], lr=0.01)
    optimizer = PPCM(adam, model=model, **{"local_steps": 2, "timeout": 3, **options})
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9999)
    optimizer.keep_in_step(scheduler)
    if forks and os.fork() == 0:  # as a DataLoader's worker does, it outlives its parent a while
        with contextlib.suppress(AssertionError):
            wait_until((folder / "end").exists)
        os._exit(0)
    end, own = folder / "end", psutil.Process()
    while not (end.exists() and optimizer.steps >= int(end.read_text())):
        time.sleep(pause)
        while (folder / f"hang-{rank}").exists():
            time.sleep(0.01)
        model.weight.grad = model.weight.detach() - rank
        model.see_batch(rank)
        optimizer.step()
        scheduler.step()
        report(
            steps=optimizer.steps,
            epoch=scheduler.last_epoch,
            agents=optimizer.agents,
            masked=optimizer.masked,
            adam_steps=int(adam.state[model.weight].get("step", 0)),
            frozen=model.frozen.item(),
            held=[own.num_threads(), own.num_fds()],
        )
    optimizer.finish()
    correction = optimizer._steppers.current.group.agent.multipliers.corrections[0]  # noqa: SLF001
    ending = {"model": model.state_dict(), "correction": correction, "steps": optimizer.steps}
    torch.save({**ending, "epoch": scheduler.last_epoch}, folder / f"ending-{rank}.pt")


def be_agent(folder, environment, options):
    os.environ.update(environment)
    folder, rank = Path(folder), int(os.environ["RANK"])
    torch.set_num_threads(1)
    script = pkgutil.resolve_name(options.pop("script")) if "script" in options else _train
    if "start_patience" in options:
        terms._SHORTEST_START = options.pop("start_patience")  # noqa: SLF001
    with (folder / f"reports-{rank}").open("a", buffering=1) as file:

        def report(**fields):
            file.write(json.dumps({"pid": os.getpid(), **fields}) + "\n")

        handler = logging.Handler()
        handler.emit = lambda line: report(log=line.getMessage())
        logging.getLogger("fedcons").addHandler(handler)
        _fail_when_told(folder, rank)
        try:
            if (folder / "study.yaml").exists():
                os.chdir(folder)
                fedcons.join("study.yaml", f"{NAMES[rank]}.key", audit=f"audit-{rank}")
                report(joined=True)
            script(folder, rank, report, **options)
        except (fedcons.AgentLostError, fedcons.InputError) as error:
            report(error=f"{type(error).__name__}: {error}")
        leave_run(None)


class Watcher:
    """Reads what the agents of one run report, and tells them when to end."""

    def __init__(self, folder):
        self.folder = folder

    def reports(self, rank, field):
        path = self.folder / f"reports-{rank}"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [report for report in map(json.loads, lines) if field in report]

    def said(self, rank, field="log"):
        return [report[field] for report in self.reports(rank, field)]

    def wait_for(self, ranks, among=None):
        """Wait for new steps at each of these agents, whose exchange has just them, or `among`."""
        for rank in ranks:
            seen = len(self.said(rank, "agents"))

            def has_come(rank=rank, seen=seen):
                assert not self.said(rank, "error")
                return self.said(rank, "agents")[seen:].count(list(among or ranks)) > 4

            wait_until(has_come, 60)

    def end_soon(self, rank):
        (self.folder / "next").write_text(str(self.said(rank, "steps")[-1] // 2 * 2 + 41))
        (self.folder / "next").rename(self.folder / "end")

    def check_endings(self, ranks, all_to_the_end=True):
        """All hold the same bits, which no exchange has reached only a part of."""
        endings = [
            torch.load(self.folder / f"ending-{rank}.pt", weights_only=True) for rank in ranks
        ]
        total = int((self.folder / "end").read_text())
        for ending in endings:
            torch.testing.assert_close(ending["model"], endings[0]["model"], rtol=0, atol=0)
            assert (ending["steps"], ending["epoch"]) == (total, total)
        weight = endings[0]["model"]["weight"]
        assert weight.max() - weight.min() < 1e-3
        if all_to_the_end:  # or else the last exchange had a member whose multipliers are gone
            corrections = torch.stack([ending["correction"] for ending in endings])
            assert corrections.sum(0).abs().max() < 1e-3
            assert corrections.abs().max() > 0.05


class Agents(Watcher):
    """Agents on this machine, with no launcher and no process group."""

    def __init__(self, folder, size, **options):
        super().__init__(folder)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self._place = {"WORLD_SIZE": size, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        self._options = options
        self.latest, self._all = {}, []

    def start(self, *ranks, environment=None, **changes):
        for rank in ranks:
            place = {**self._place, "RANK": rank, **(environment or {})}
            variables = {name: str(value) for name, value in place.items()}
            arguments = self.folder, variables, self._options | changes
            process = multiprocessing.get_context("forkserver").Process(
                None, be_agent, args=arguments
            )
            process.start()
            self.latest[rank] = process
            self._all.append(process)

    def send(self, rank, number):
        os.kill(self.latest[rank].pid, number)

    def join(self, *ranks):
        for rank in ranks:
            self.latest[rank].join(60)
            assert self.latest[rank].exitcode == 0

    def finish(self, ranks, **options):
        if not (self.folder / "end").exists():
            self.end_soon(ranks[0])
        self.join(*ranks)
        self.check_endings(ranks, **options)

    def close(self):
        for process in self._all:
            process.kill()
            process.join()


if __name__ == "__main__":
    be_agent(sys.argv[1], {}, json.loads(sys.argv[2]))
