"""Real optimizers in the simulated world, with faults at chosen points of the protocol."""

import contextlib
import copy
import logging
import math
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.optim.lr_scheduler import OneCycleLR

from fedcons import AgentLostError, InputError
from fedcons.network.membership import joining
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.view_links import ViewLinks
from fedcons.network.study import Study
from fedcons.optim import PPCM
from fedcons.optim.loop.group.elastic import opening
from fedcons.optim.loop.group.elastic.exchanges import Exchanges
from fedcons.optim.loop.mixing import common_model
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from tests.network.membership.world import World, current_process

#: Each phase of the protocol, by words that only its messages have.
PHASES = {
    "opening": "[membership]",
    "handover": "a newer model",
    "sum": "a sum by optimizer",
    "buffers": "[settings]",
    "kept": "what is kept in step",
    "end": "[control]",
}
TIMEOUT = 1.0


def phase_of(what):
    if any(words in what for words in ("a fetched model", "a receipt")):
        return "fetch"
    if "[pooled]" in what:
        return "pooled"
    what = what.replace("[parameters]", PHASES["opening"])  # the members compare their buffers
    found = [phase for phase, words in PHASES.items() if words in what]
    return found[0] if len(found) == 1 else next((p for p in found if p != "buffers"), None)


class Model(torch.nn.Module):
    """All its weights are alike, and stay so unless an exchange counts for only some of them."""

    def __init__(self, start, width=1024, is_matrix=False):
        super().__init__()
        shape = [32, width // 32] if is_matrix else [width]
        self.weight = torch.nn.Parameter(torch.full(shape, start))
        self.frozen = torch.nn.Parameter(torch.tensor(start), requires_grad=False)
        # A study refuses to start from buffers that differ.
        self.register_buffer("running_mean", torch.tensor(0.0 if Study.current else start))
        # In a study, this one stays at its site.
        self.register_buffer("seen", self.running_mean.clone(), persistent=not Study.current)

    def see_batch(self, rank):
        self.running_mean += rank
        self.seen += 1 + rank


@dataclass
class Checkpoint:
    weights: dict
    state: dict
    scheduler: dict

    @property
    def steps(self):
        return self.state["fedcons"]["steps"]

    def training(self, size):
        return self.state["fedcons"].get("training", self.steps * size)

    def as_released(self):
        """Leave out all that the third release did not save."""
        entries = {"format_version": 4, "steps": self.steps}
        return Checkpoint(self.weights, {**self.state, "fedcons": entries}, self.scheduler)


@dataclass
class Load:
    """How a script loads its checkpoint."""

    checkpoint: Checkpoint
    #: What it does, in order.
    order: tuple = ("make", "weights", "state")
    #: Seconds from the making of the optimizer to the rest.
    delay: float = 0


ORDERS = ("make", "weights", "state"), ("make", "state", "weights"), ("weights", "make", "state")


@dataclass
class Script:
    """The objects of one process's training script."""

    rank: int
    model: Model
    optimizer: PPCM | None = None
    scheduler: object = None

    def save(self):
        parts = self.model, self.optimizer, self.scheduler
        return Checkpoint(*copy.deepcopy([part.state_dict() for part in parts]))

    def load(self, checkpoint, parts=("weights", "state")):
        if "weights" in parts:
            self.model.load_state_dict(checkpoint.weights)
        if "state" in parts:
            self.optimizer.load_state_dict(copy.deepcopy(checkpoint.state))
            self.scheduler.load_state_dict(checkpoint.scheduler)


@dataclass
class Outcome:
    """How one process ended, unless it was killed."""

    rank: int
    error: Exception | None = None
    model: Model | None = None
    steps: int = 0
    epoch: int = 0
    lr: float = 0
    training: int = 0
    agents: list | None = None
    ended_at: float = 0
    #: After each step: the time, `steps`, the scheduler's count, and `agents`.
    history: list = field(default_factory=list)


@dataclass
class Trigger:
    """Something that happens at the n-th message of a phase, to the process that sends it."""

    phase: str
    countdown: int
    action: object


class Simulation:
    def __init__(self, seed, size, steps=24, step_seconds=0.05, **options):
        self.world = World(seed, size)
        self.steps = steps
        self.options = {"timeout": TIMEOUT, **options}
        self.step_seconds = dict.fromkeys(range(size), step_seconds)
        self.outcomes, self.triggers, self.logs = [], [], []
        #: For each exchange's tag, what each member had after it: the common model, and −μ.
        self.exchanges = {}
        #: By rank, how many of its exchanges were behind the model after each that it made.
        self.counted = {rank: [] for rank in range(size)}
        #: By rank, the training behind those models.
        self.trained = {rank: [] for rank in range(size)}
        #: How long a process's loop hangs at its next step, by the process's name.
        self.hangs = {}
        #: Each is given a process's `Script`: once its optimizer is made, and after every step,
        #: and after `finish`.
        self.when_made = self.after_step = self.after_finish = lambda script: None
        #: Whether even these small models are fetched outside the views, as large ones are.
        self.fetches = False
        #: How long a copy of the model takes on its way to an agent that lacks it.
        self.seconds_for_model = 0
        self.width = 1024
        #: Whether the loops clip the mean gradient.
        self.clips = False
        #: Where gradients are mixed, how far each alignment has had to move an agent's weights.
        self.mended = []
        #: The training and the first weight of each model that was made, and that was built on.
        self.models_made, self.models_used = set(), set()
        #: For each process that has brought a checkpoint to an exchange: when, and its training.
        self.brought = {}

    def launch(self, rank, after=0.0, **changes):
        def program(process):
            self._train(process, **changes)

        self.world.at(self.world.now + after, lambda: self.world.launch(rank, program))

    def process(self, rank):
        return [p for p in self.world.processes if p.rank == rank][-1]

    def _train(self, process, width=None, stops_at=None, load=None, **changes):
        outcome, process.leave = Outcome(process.rank), lambda reason: None
        is_matrix = self.options.get("compress") == "lowrank"
        script = Script(process.rank, Model(float(process.rank), width or self.width, is_matrix))
        try:
            self._set_up(process, script, load, {**self.options, **changes})
            model, optimizer, scheduler = script.model, script.optimizer, script.scheduler
            while optimizer.steps < (stops_at or self.steps):
                seconds = self.step_seconds[process.rank] * self.world.random.uniform(0.9, 1.1)
                process.sleep(seconds + self.hangs.pop(process.name, 0))
                model.weight.grad = model.weight.detach() - process.rank
                model.see_batch(process.rank)
                if self.clips:
                    optimizer.synchronize()
                    torch.nn.utils.clip_grad_norm_(model.weight, 5)
                optimizer.step()
                scheduler.step()
                self.after_step(script)
                after = self.world.now, optimizer.steps, scheduler.last_epoch, optimizer.agents
                outcome.history.append(after)
            optimizer.finish()
            self.after_finish(script)
            outcome.model, outcome.steps = model, optimizer.steps
            outcome.epoch, outcome.lr = scheduler.last_epoch, optimizer.param_groups[0]["lr"]
            outcome.training, outcome.agents = optimizer.snapshot()["training"], optimizer.agents
        except (AgentLostError, InputError) as error:
            outcome.error = error
        outcome.ended_at = self.world.now
        self.outcomes.append(outcome)
        process.leave("it has ended")

    def _set_up(self, process, script, load, options):
        process.loaded_training = load.checkpoint.training(self.world.size) if load else 0
        for action in load.order if load else ["make"]:
            if action != "make":
                script.load(load.checkpoint, [action])
                first_weight = load.checkpoint.weights["weight"].flatten()[0].item()
                self.models_made.add((process.loaded_training, first_weight))
                continue
            adam = torch.optim.Adam([script.model.weight], lr=0.1)
            script.optimizer = PPCM(adam, model=script.model, **options)
            script.scheduler = OneCycleLR(script.optimizer, 0.1, total_steps=self.steps)
            script.optimizer.keep_in_step(script.scheduler)
            self.when_made(script)
            if load:
                process.sleep(load.delay)

    def run(self, limit=120):
        """Launch nothing more, and run. Returns the outcomes of the processes that finished."""
        with self._patched():
            assert self.world.run(limit), "some process hangs"
        return [outcome for outcome in self.outcomes if outcome.error is None]

    def logged(self, rank):
        return [message for at, message in self.logs if at == rank]

    @contextlib.contextmanager
    def _patched(self):
        send, make_one, align = ViewLinks.send, Exchanges.make_one, GradientMixing.align

        def watched_send(links, what, peer, row):
            if self.triggers and self.triggers[0].phase == phase_of(what):
                self.triggers[0].countdown -= 1
                if self.triggers[0].countdown < 0:
                    self.triggers.pop(0).action(current_process())
                    current_process().sleep(0)
            if self.seconds_for_model and phase_of(what) in ("fetch", "handover"):
                current_process().sleep(self.seconds_for_model * row.nbytes / (4 * self.width))
            send(links, what, peer, row)

        def watched_exchange(exchanges, request):
            agent = exchanges._agent  # noqa: SLF001
            (make_one if agent.mean_steps else make_one_of_moves)(exchanges, request)
            process = current_process()
            self.brought.setdefault(process.name, (self.world.now, process.loaded_training))
            self.trained[agent.rank].append(agent.version.training)
            self.counted[agent.rank].append(agent.attendance[agent.rank])

        def make_one_of_moves(exchanges, request):
            agent, network = exchanges._agent, exchanges._network  # noqa: SLF001
            before = agent.version.training, agent.common.values()[0][0].item()
            make_one(exchanges, request)
            self.models_used.add(before)
            self.models_made.add((agent.version.training, agent.common.values()[0][0].item()))
            held = torch.cat(agent.common.values()), agent.multipliers.allocate(0).clone()
            self.exchanges.setdefault((agent.version.tag, network.size), []).append(held)

        def watched_align(mixing):
            before = mixing.common.values()[0].clone()
            is_refused = align(mixing)
            self.mended.append((mixing.common.values()[0] - before).abs().max().item())
            return is_refused

        def open_membership(terms):
            return Membership(current_process(), terms, current_process().name)

        handler = logging.Handler()
        handler.emit = lambda line: self.logs.append((current_process().rank, line.getMessage()))
        stand_ins = {
            "count_agents": lambda: self.world.size,
            "open_membership": open_membership,
            "leave_at_exit": lambda leave: setattr(current_process(), "leave", leave),
            "sum_by": lambda summer: setattr(current_process(), "all_reduce", summer),
        }
        with (
            mock.patch.multiple(joining, **stand_ins),
            mock.patch.object(ViewLinks, "send", watched_send),
            mock.patch.object(Exchanges, "make_one", watched_exchange),
            mock.patch.object(GradientMixing, "align", watched_align),
            mock.patch.object(common_model, "_SMALL_MODEL", 0),
            mock.patch.object(opening, "_WORTH_FETCHING", 0 if self.fetches else math.inf),
            mock.patch.multiple(logging.getLogger("fedcons"), handlers=[handler], propagate=False),
        ):
            yield

    def check_weights_have_their_training(self):
        assert {model for model in self.models_used if model[0]} <= self.models_made

    def check(self, finished):
        """What must hold after any faults, unless two sides have finished apart."""
        for outcome in finished:
            torch.testing.assert_close(
                outcome.model.state_dict(), finished[0].model.state_dict(), rtol=0, atol=0
            )
            assert (outcome.steps, outcome.epoch) == (self.steps, self.steps)
            assert outcome.lr == finished[0].lr
            for brought_at, training in self.brought.values():
                assert outcome.training >= training or outcome.ended_at < brought_at
            assert all(steps == epoch for _, steps, epoch, _ in outcome.history[:-1])
        # Agents that follow a clipped step may round it otherwise. Any others take the very same.
        assert max(self.mended, default=0) <= (1e-5 if self.clips else 0)
        for (_, members), held in self.exchanges.items():
            models, corrections = map(torch.stack, zip(*held, strict=True))
            assert (models == models[0]).all()
            if not self.options.get("compress"):
                assert models.max() - models.min() < 1e-3
            if len(held) == members:
                assert corrections.sum(0).abs().max() < 1e-4 * max(1, corrections.abs().max())
