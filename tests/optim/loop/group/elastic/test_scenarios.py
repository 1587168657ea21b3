"""Chosen faults in the simulated world, where times and logs can be checked exactly."""

import itertools
import re

import pytest

from fedcons import AgentLostError, InputError
from tests.optim.loop.group.elastic.simulation import TIMEOUT, Simulation, Trigger

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")


def started(size=4, steps=120, seed=0, **options):
    simulation = Simulation(seed, size, steps, **{"local_steps": 2, **options})
    for rank in range(size):
        simulation.launch(rank)
    return simulation


def by_rank(simulation, **options):
    finished = simulation.run(**options)
    simulation.check(finished)
    return {outcome.rank: outcome for outcome in finished}


def longest_stall(outcome):
    return max(b[0] - a[0] for a, b in itertools.pairwise(outcome.history))


def test_the_same_seed_gives_the_same_schedule():
    first, second = (by_rank(started(steps=10, min_agents=2))[0].history for _ in range(2))
    assert first == second


@pytest.mark.slow_after_first
@pytest.mark.parametrize("topology", ["ring", "star", "line"])
@pytest.mark.parametrize("victim", [0, 2])
def test_a_killed_agent_is_dropped_long_before_the_timeout(topology, victim):
    simulation = started(steps=40, topology=topology, min_agents=1, timeout=60)
    simulation.world.at(1, lambda: simulation.process(victim).kill())
    rest = by_rank(simulation)
    assert sorted(rest) == rest[1].history[-1][3] == [r for r in range(4) if r != victim]
    assert longest_stall(rest[1]) < 0.6
    assert simulation.logged(1) == [
        f"agent {victim} was lost: its links closed; agent 1 goes on, with 3 of 4"
    ]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("topology", ["ring", "star", "line", [[0, 1], [1, 2], [2, 3], [0, 3]]])
def test_a_cut_link_loses_nobody(topology):
    simulation = started(steps=60, topology=topology, min_agents=1)
    simulation.world.at(1, lambda: simulation.world.cut([0], [1], seconds=1000))
    outcomes = by_rank(simulation).values()
    assert [agents for o in outcomes for *_, agents in o.history] == [[0, 1, 2, 3]] * 240
    assert simulation.logs == []


def test_only_the_side_with_min_agents_goes_on():
    simulation = started(5, min_agents=3)
    simulation.world.at(1, lambda: simulation.world.cut([0, 1], [2, 3, 4], seconds=1000))
    assert sorted(by_rank(simulation)) == [2, 3, 4]
    for outcome in simulation.outcomes[:2]:
        assert isinstance(outcome.error, AgentLostError)
        assert outcome.error.agent == 2
        assert outcome.ended_at == pytest.approx(1 + 2 * TIMEOUT, abs=0.3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("topology", ["ring", "star", [[0, 1], [1, 2], [2, 3]]])
@pytest.mark.parametrize("fault", ["kill", "freeze", "hang"])
def test_all_name_the_agent_that_was_lost_and_not_one_that_gave_up_after_it(fault, topology):
    simulation = started(min_agents=4, topology=topology, timeout=4)
    faults = {
        "kill": lambda process: process.kill(),
        "freeze": lambda process: process.freeze(seconds=30),
        "hang": lambda process: simulation.hangs.update({process.name: 30}),
    }
    simulation.world.at(2, lambda: faults[fault](simulation.process(2)))
    # Agent 1 is busy, and so begins its wait after agent 0 does.
    simulation.world.at(1.9, lambda: simulation.hangs.update({simulation.process(1).name: 1}))
    assert simulation.run() == []
    errors = {outcome.rank: outcome.error for outcome in simulation.outcomes}
    for rank in (0, 1, 3):
        assert errors[rank].agent == 2
        assert str(errors[rank]).startswith("agent 2 was lost: ")


@pytest.mark.slow
def test_after_a_split_the_larger_side_wins_though_it_has_fewer_steps():
    simulation = started(5, steps=200, min_agents=2)

    def split():
        simulation.world.cut([0, 1], [2, 3, 4], seconds=3)
        simulation.step_seconds |= {0: 0.03, 1: 0.03}

    simulation.world.at(1, split)
    simulation.world.at(4, lambda: simulation.step_seconds.update({0: 0.05, 1: 0.05}))
    outcomes = by_rank(simulation)
    steps = {rank: [after[1] for after in outcome.history] for rank, outcome in outcomes.items()}
    assert [steps[rank] == sorted(steps[rank]) for rank in range(5)] == [False] * 2 + [True] * 3
    for rank in range(5):
        (warning,) = [line for line in simulation.logged(rank) if "was split" in line]
        assert "what agents 0, 1 learnt in that time is lost" in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "clips"),
    [
        ({"local_steps": 1}, False),
        ({"local_steps": 1, "compress": "lowrank", "rank": 2}, True),
        ({"local_steps": 1, "mixing": "all"}, False),
        ({"local_steps": 4}, False),
    ],
    ids=str,
)
def test_the_others_do_not_wait_for_a_slow_agent_even_as_their_only_path(options, clips):
    seconds = []
    for slowness in (1, 4):
        line = [[0, 1], [1, 2], [2, 3]]
        simulation = started(steps=160, min_agents=3, topology=line, **options)
        simulation.clips = clips
        simulation.step_seconds[1] *= slowness
        outcomes = by_rank(simulation)
        seconds.append(outcomes[0].ended_at)
    assert seconds[0] / seconds[1] > 0.8
    assert len(outcomes[1].history) < 50
    assert simulation.logs == []


def test_a_slow_agent_is_waited_for_if_it_is_needed():
    simulation = started(steps=20, local_steps=10, min_agents=4)
    simulation.step_seconds[1] *= 4
    assert [len(outcome.history) for outcome in by_rank(simulation).values()] == [20] * 4


def test_a_slow_agent_that_hangs_stalls_nobody_and_loses_its_multipliers():
    simulation = started(steps=200, min_agents=3, timeout=5)
    simulation.step_seconds[1] *= 4
    simulation.world.at(2, lambda: simulation.hangs.update({simulation.process(1).name: 4}))
    assert longest_stall(by_rank(simulation)[0]) < 0.6
    later = list(simulation.exchanges.values())[10:-1]
    assert sum(all(not correction.any() for _, correction in held) for held in later) == 1


def test_a_pause_at_every_agent_loses_nobody():
    simulation = started(steps=20, local_steps=1, min_agents=2)

    def pause(script):
        if script.optimizer.steps == 6:
            simulation.step_seconds[script.rank] = 10 * TIMEOUT / 3

    simulation.after_step = pause
    assert len(by_rank(simulation, limit=200)) == 4
    assert simulation.logs == []


def test_the_run_begins_without_an_agent_that_never_starts():
    simulation = Simulation(0, 4, steps=10, min_agents=3)
    for rank in (1, 2, 3):
        simulation.launch(rank)
    assert sorted(by_rank(simulation)) == [1, 2, 3]
    assert simulation.logged(1) == ["agent 0 has not come; agent 1 goes on, with 3 of 4"]


def test_agents_that_differ_at_the_start_all_say_so():
    simulation = Simulation(0, 4, min_agents=2, topology="line")
    for rank in range(4):
        simulation.launch(rank, mixing="all", local_steps=1 + (rank == 3))
    assert simulation.run() == []
    for outcome in simulation.outcomes:
        assert isinstance(outcome.error, InputError)
        assert re.search(r"on local_steps: agent \d has 1 and agent 3 has 2", str(outcome.error))


def test_a_returning_agent_whose_only_donor_dies_does_not_begin_anew():
    simulation = started(2, min_agents=1)

    def replace_agent_1():
        simulation.process(1).kill()
        simulation.launch(1, after=0.5)
        simulation.triggers.append(Trigger("handover", 0, lambda donor: donor.kill()))

    simulation.world.at(1, replace_agent_1)
    assert simulation.run() == []
    (outcome,) = simulation.outcomes
    assert isinstance(outcome.error, AgentLostError)
    assert outcome.history == []


def test_a_second_process_with_the_same_rank_is_turned_away():
    simulation = started(min_agents=2)
    simulation.launch(2, after=1)
    assert sorted(by_rank(simulation)) == [0, 1, 2, 3]
    assert "another process is agent 2" in str(simulation.outcomes[0].error)
    assert simulation.logs == []


@pytest.mark.parametrize("returning", [[2, 3], [1]])
def test_agents_that_return_after_the_end_do_not_train_the_run_again(returning):
    simulation = started(steps=10, min_agents=1)
    for rank in returning:
        simulation.launch(rank, after=5)
    assert len(by_rank(simulation)) == 4
    for outcome in simulation.outcomes[4:]:
        assert "The others have finished" in str(outcome.error)
        assert outcome.history == []
    assert len(simulation.outcomes) == 4 + len(returning)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(12))
def test_a_return_at_the_very_end_gets_the_final_model_or_an_error(seed):
    simulation = started(steps=30, seed=seed, min_agents=2)
    simulation.world.at(0.7, lambda: simulation.process(1).kill())
    simulation.launch(1, after=1.3 + 0.1 * seed)
    assert {0, 2, 3} <= set(by_rank(simulation))
    assert all("finished" in str(o.error) for o in simulation.outcomes if o.error)
