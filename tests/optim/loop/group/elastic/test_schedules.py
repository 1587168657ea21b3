"""Faults at every phase of the protocol, in many seeded schedules of a simulated world."""

import os
import random
from collections import Counter
from functools import partial

import pytest

from fedcons.network.study import Study
from tests.optim.loop.group.elastic.simulation import (
    ORDERS,
    PHASES,
    TIMEOUT,
    Load,
    Simulation,
    Trigger,
)

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
FAULTS = "kill", "freeze", "cut off", "cut a link", "hang"
#: `FEDCONS_SCHEDULES` can ask for more.
SCHEDULES = int(os.environ.get("FEDCONS_SCHEDULES", 600))
BATCH = 300


class Schedule:
    """A drawn run, with up to three faults. The first of them is at a given phase."""

    def __init__(self, seed):
        self.draw = draw = random.Random(seed)
        self.size = size = draw.choice([3, 4, 4, 5])
        self.min_agents = draw.randint(size // 2 + 1, size - 1)
        self.edges = [(rank, (rank + 1) % size) for rank in range(size)]
        self.topology = draw.choice(["ring", "ring", "star", "line", "complete", self.edges])
        self.simulation = simulation = Simulation(
            seed,
            size,
            steps=draw.choice([8, 10]),
            step_seconds=0.2,
            topology=self.topology,
            min_agents=self.min_agents,
            local_steps=draw.choice([1, 2, 4]),
            compress=draw.choice([None, None, "int4"]),
        )
        self._choose_mixing(random.Random(f"mixing {seed}"))
        self.victims, self.injected = set(), []
        phase, fault = list(PHASES)[seed % len(PHASES)], FAULTS[seed // len(PHASES) % len(FAULTS)]
        if phase == "kept" or draw.random() < 0.2:
            simulation.step_seconds[draw.randrange(size)] *= 2.5
            simulation.steps *= 2
        if phase == "handover" and draw.random() < 0.7:  # of a return, and not of the start
            self.add("sum", "kill", away=0.1)
            simulation.fetches = draw.random() < 0.7
            if simulation.fetches:
                simulation.steps *= 2
                self.add("fetch", draw.choice(FAULTS), away=draw.choice([1e-3, None]))
        self.add(phase, fault)
        for _ in range(draw.choice([0, 1, 1])):
            self.add(draw.choice(list(PHASES)), draw.choice(FAULTS))
        for rank in range(size):
            simulation.launch(rank, after=draw.uniform(0, 0.3))

    def _choose_mixing(self, draw):
        options = self.simulation.options
        options["mixing"] = draw.choice(["all", "gradients"])
        if options["mixing"] == "gradients":
            options["local_steps"], self.simulation.clips = 1, draw.random() < 0.4
            if draw.random() < 0.5:
                options.update(compress="lowrank", rank=2)

    def add(self, phase, fault, away=None):
        latest = {"opening": 8 * self.size, "sum": 20 * self.size, "buffers": 3 * self.size}
        latest |= {"fetch": 22, "pooled": 16 * self.size}
        countdown = self.draw.randrange(latest.get(phase, 2))
        away = away or self.draw.choice([0.1, 0.7, 1.1, 1.6, 3]) * TIMEOUT
        action = partial(self._inject, phase, fault, away)
        self.simulation.triggers.append(Trigger(phase, countdown, action))

    def _inject(self, phase, fault, away, sender):
        simulation, draw, ranks = self.simulation, self.draw, range(self.size)
        alive = [process for process in simulation.world.processes if not process.is_dead]
        process = sender if draw.random() < 0.6 else draw.choice(alive)
        self.injected.append((phase, fault))
        self.victims.add(process.rank)
        if fault == "kill":
            process.kill()
            if away < 3 * TIMEOUT:
                self._launch_again(process.rank, after=away)
        elif fault == "freeze":
            process.freeze(away)
        elif fault == "hang":
            simulation.hangs[process.name] = away
        else:
            others = ranks if fault == "cut off" else [draw.choice(ranks)]
            simulation.world.cut([process.rank], others, away)

    def _launch_again(self, rank, after):
        self.simulation.launch(rank, after)

    def run_and_check(self):
        finished = self.simulation.run()
        self.simulation.check(finished)
        self.simulation.check_weights_have_their_training()
        spared = set(range(self.size)) - self.victims
        can_be_split = self.topology is self.edges and len(self.victims) > 1
        if len(spared) >= self.min_agents and not can_be_split:
            errors = [outcome.error for outcome in self.simulation.outcomes if outcome.error]
            assert spared <= {outcome.rank for outcome in finished}, errors
            for trainings in (self.simulation.trained[rank] for rank in spared):
                assert trainings == sorted(trainings), "a model gave way to one with less training"
            # Under masks the rest drop an exchange that one agent has ended as it was cut off. If
            # it is back at once, its model has more training than their next, and so wins.
            for counts in (self.simulation.counted[rank] for rank in spared if not Study.current):
                assert counts == sorted(set(counts)), "an exchange counted, and was then undone"
        if self.topology is self.edges:
            assert self.simulation.world.dials <= {tuple(sorted(edge)) for edge in self.edges}


class Restart(Schedule):
    """All agents end at once, and each starts again from one of its checkpoints, or from none.

    The other faults come before that or after. One agent may sleep through it, and keep its model.
    """

    def __init__(self, seed):
        super().__init__(seed)
        simulation, draw = self.simulation, self.draw
        simulation.steps += 6
        self.saved = {rank: [] for rank in range(self.size)}
        self.restarts_at, self.has_restarted = draw.randrange(2, simulation.steps - 1), False
        self.later_faults = simulation.triggers[draw.choice([0, 0, 1]) :]
        del simulation.triggers[len(simulation.triggers) - len(self.later_faults) :]
        simulation.after_step = self._after_step

    def _after_step(self, script):
        self.saved[script.rank].append(script.save())
        if script.optimizer.steps >= self.restarts_at and not self.has_restarted:
            self.has_restarted = True
            self.simulation.world.at(self.simulation.world.now + 0.1, self._restart)

    def _restart(self):
        simulation, draw = self.simulation, self.draw
        self.injected.append(("restart", "all"))
        simulation.triggers, simulation.brought = self.later_faults, {}
        sleeper = draw.randrange(6 * self.size)
        for rank in range(self.size):
            self.victims.add(rank)
            if rank == sleeper:
                simulation.process(rank).freeze(draw.uniform(1, 3))
                continue
            simulation.process(rank).kill()
            self._launch_again(rank, after=draw.choice([0.1, 0.2, 0.3, 0.3, 1.5]))

    def _launch_again(self, rank, after):
        draw, load = self.draw, None
        if self.saved[rank] and draw.random() < 0.7:
            checkpoint = draw.choice(self.saved[rank])
            checkpoint = checkpoint.as_released() if draw.random() < 0.3 else checkpoint
            load = Load(checkpoint, draw.choice(ORDERS), draw.choice([0, 0, 0.5, 1.5, 2.5]))
        self.simulation.launch(rank, after, load=load)


def run_schedules(seeds, kind=Schedule):
    injected = Counter()
    for seed in seeds:
        schedule = kind(seed)
        try:
            schedule.run_and_check()
        except BaseException as error:
            raise AssertionError(f"schedule {seed}, with {schedule.injected}") from error
        injected.update(schedule.injected)
    return injected


def test_a_few_schedules():
    assert {phase for phase, _ in run_schedules(range(30))} >= set(PHASES)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("first", range(30, 30 + SCHEDULES, BATCH))
def test_many_schedules(first):
    injected = run_schedules(range(first, first + BATCH))
    assert set(injected) >= {(phase, fault) for phase in PHASES for fault in FAULTS}
    assert any(phase == "fetch" for phase, _ in injected)


@pytest.mark.slow
def test_a_few_restarts():
    assert run_schedules(range(10), Restart)["restart", "all"] > 5


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("first", range(10, 10 + SCHEDULES // 4, BATCH // 2))
def test_hundreds_of_restarts(first):
    injected = run_schedules(range(first, first + BATCH // 2), Restart)
    assert injected["restart", "all"] > BATCH / 3
