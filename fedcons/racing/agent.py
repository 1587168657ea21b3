"""`fedcons.compare` at one agent: the user's loop under each method in turn."""

import contextlib
import gc
import os
import random
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from fedcons.errors import AgentLostError, DivergedError, Refusal
from fedcons.network import host
from fedcons.network.exchange import Network
from fedcons.network.gloo.mailbox import Mailbox
from fedcons.network.opening import open_network
from fedcons.network.purposes import Purpose
from fedcons.racing.contenders import try_out
from fedcons.racing.ledger import END, Ledger, Mark
from fedcons.racing.output import MethodOutput
from fedcons.racing.plan import DDP, Plan
from fedcons.racing.run import Run, StartingLine
from fedcons.report import console, plots
from fedcons.report.curves import Curve
from fedcons.saved import comparison

_SECONDS_BETWEEN_LETTERS = 0.5


@dataclass(frozen=True)
class Outcome:
    """A comparison that has ended, as every agent knows it."""

    rows: dict[str, comparison.Row]
    #: Agent 0's folder, and whether this is that agent.
    folder: Path
    is_writer: bool
    agents: int
    #: The cores that all agents had between them.
    cores: float


def race_at_agent(plan: Plan) -> Outcome:
    """Run every method. Agent 0 shows the progress and writes the files."""
    network = open_network()
    with _as_one_of(network):
        for label, method in plan.methods.items():
            try_out(label, method)
        race = _Race(plan, network)
        for label in plan.methods:
            race.run(label)
            gc.collect()  # hooks tie a model into cycles, and the next method needs its memory
        return race.end()


@contextlib.contextmanager
def _as_one_of(network: Network) -> Iterator[None]:
    """Let only agent 0 print, and tell the other agents if this one fails."""
    spoke = console.speaks()
    console.set_speaker(network.rank == 0)
    try:
        yield
    except (AgentLostError, Refusal):  # the others know
        raise
    except BaseException as error:
        network.abandon(f"it raised {type(error).__name__}")
        raise
    finally:
        console.set_speaker(spoke)


class _Race:
    """One agent's part in a whole comparison."""

    def __init__(self, plan: Plan, network: Network) -> None:
        self._plan = plan
        self._network = network
        self._start = StartingLine(network)
        self._is_writer = network.rank == 0
        folder = plan.out
        with network.together():
            if self._is_writer:
                folder = comparison.claim(plan.out, plan.out_is_renamable)
        self._name, shown = network.gather(Purpose.CONTROL, [secrets.token_hex(8), str(folder)])[0]
        self._shown_folder = Path(shown)
        self._folder = folder.absolute()  # since the loop may change the working directory
        agents_here = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        (self._cores,) = network.sum(Purpose.CONTROL, host.cores() / agents_here)
        #: These two are filled in at agent 0 alone.
        self._rows: dict[str, comparison.Row] = {}
        self._curves: dict[str, dict[str, Curve]] = {}

    def run(self, label: str) -> None:
        plan, network = self._plan, self._network
        name = f"{self._name}/{list(plan.methods).index(label)}"
        # gloo's all-reduce asks for each piece in turn. fedcons asks for all of them at once.
        ledger = Ledger(network.size, self._cores, plan.links, plan.methods[label] == DDP)
        with MethodOutput(plan, label, self._folder) as output:
            post = _Post(Mailbox(name), network, ledger, output)
            divergence = self._train(Run(plan, label, name, self._start, post.send))
            reasons = network.gather(Purpose.CONTROL, divergence)  # all marks are posted by then
            if self._is_writer:
                post.collect()
                self._rows[label] = output.end(next(filter(None, reasons), None), network.size)
                self._curves[label] = output.curves

    def _train(self, run: Run) -> str | None:
        """Run the user's loop to its end. Returns the reason, if it diverged."""
        _seed_generators(self._plan.seed, run.rank)
        divergence = None
        try:
            self._plan.train(run)
        except DivergedError as error:
            divergence = str(error) or "train raised DivergedError"
        try:
            run.end()
        except DivergedError as error:  # in a longer loop, or the optimizer raises it again
            divergence = divergence or str(error)
        return divergence

    def end(self) -> Outcome:
        network = self._network
        with network.together():
            if self._is_writer:
                diverged = [key for key, row in self._rows.items() if row["status"] == "diverged"]
                picture = plots.logged_figure(self._curves, diverged)
                comparison.write(self._folder, self._rows, picture)
        rows = network.gather(Purpose.METRICS, self._rows)[0]
        return Outcome(rows, self._shown_folder, self._is_writer, network.size, self._cores)


class _Post:
    """Takes an agent's marks to agent 0's ledger, some at a time, and its points to the output."""

    def __init__(
        self, mailbox: Mailbox, network: Network, ledger: Ledger, output: MethodOutput
    ) -> None:
        self._mailbox = mailbox
        self._network = network
        self._ledger = ledger
        self._output = output
        self._unsent: list[Mark] = []
        self._sent_at = time.monotonic()

    def send(self, mark: Mark) -> None:
        self._unsent.append(mark)
        if mark.step != END and time.monotonic() - self._sent_at < _SECONDS_BETWEEN_LETTERS:
            return
        self._mailbox.post([vars(unsent) for unsent in self._unsent])
        self._unsent = []
        if mark.step == END:
            self._mailbox.flush()
        elif self._network.rank == 0:
            self.collect()
            self._output.show_progress()
        self._sent_at = time.monotonic()

    def collect(self) -> None:
        for agent in range(self._network.size):
            for letter in self._mailbox.collect(agent):
                self._ledger.add(agent, (Mark(**fields) for fields in letter))
        for point in self._ledger.new_points():
            self._output.add(point)


def _seed_generators(seed: int, rank: int) -> None:
    """Make an agent draw the same numbers under every method, and other numbers than the rest."""
    own = int(np.random.SeedSequence([seed, rank]).generate_state(1)[0])
    random.seed(own)
    np.random.seed(own)
    torch.manual_seed(own)
