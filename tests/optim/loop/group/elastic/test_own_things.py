"""What is an agent's own stays so, and an agent that has stopped training is not chosen to save."""

import copy

import pytest

from tests.optim.loop.group.elastic.simulation import Load, Simulation
from tests.optim.loop.group.elastic.test_scenarios import by_rank, started

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")


class Counter:
    """Like a resumable sampler, it holds some rows and its place among them."""

    def __init__(self, rows):
        self.rows, self.place = rows, 0

    def state_dict(self):
        return {"rows": self.rows, "place": self.place}

    def load_state_dict(self, state):
        self.rows, self.place = state["rows"], state["place"]


def keep_counters(simulation, from_step=0):
    """Give each process a counter of its own rows, and one that is the same everywhere."""
    counters, saved = {}, {}

    def keep(script):
        script.counters = counters[script.rank] = Counter([script.rank]), Counter([])
        script.optimizer.keep_in_step(*script.counters)

    def after_step(script):
        if script.optimizer.steps == from_step:
            keep(script)
        for counter in getattr(script, "counters", ()):
            counter.place += 1
        saved[script.rank, script.optimizer.steps] = script.save()

    simulation.when_made = keep if from_step == 0 else simulation.when_made
    simulation.after_step = after_step
    return counters, saved


@pytest.mark.slow_after_first
@pytest.mark.parametrize("from_step", [0, 2])
def test_a_slow_agent_keeps_its_sampler_and_follows_in_the_rest(from_step):
    simulation = started(steps=60, local_steps=4, min_agents=2)
    simulation.step_seconds[2] *= 3
    counters, _ = keep_counters(simulation, from_step)
    outcomes = by_rank(simulation)
    assert len(outcomes[2].history) < 40
    assert [counters[rank][0].rows for rank in range(4)] == [[0], [1], [2], [3]]
    assert counters[2][1].place == counters[0][1].place
    (warning,) = simulation.logged(2)
    assert "the Counter, object 2 of keep_in_step, differs between the agents" in warning


def test_an_agent_that_returns_keeps_its_sampler():
    simulation = started(steps=60, min_agents=2)
    counters, _ = keep_counters(simulation)
    simulation.world.at(1, lambda: simulation.process(0).kill())
    simulation.launch(0, after=1.5)
    by_rank(simulation)
    assert (counters[0][0].rows, counters[0][1].place) == ([0], 60)


def test_a_copy_of_the_weights_follows_though_a_late_agents_begins_as_another():
    simulation, averages = started(steps=60, min_agents=2), {}

    def keep(script):
        averages[script.rank] = copy.deepcopy(script.model)
        script.optimizer.keep_in_step(averages[script.rank])

    simulation.when_made = keep
    simulation.world.at(1, lambda: simulation.process(3).kill())
    simulation.launch(3, after=1.5)
    by_rank(simulation)
    assert [average.frozen.item() for average in averages.values()] == [0] * 4


def test_agents_that_resume_from_different_steps_keep_their_samplers():
    first = started(steps=30, min_agents=2)
    _, saved = keep_counters(first)
    by_rank(first)

    second = Simulation(0, 4, steps=30, local_steps=2, min_agents=2)
    counters, _ = keep_counters(second)
    for rank in range(4):
        second.launch(rank, load=Load(saved[rank, 10 + 2 * rank]))
    by_rank(second)
    assert [counters[rank][0].rows for rank in range(4)] == [[0], [1], [2], [3]]


def test_an_agent_that_finishes_early_leaves_the_saving_to_another():
    simulation = Simulation(0, 3, steps=40, min_agents=2)
    for rank in range(3):
        simulation.launch(rank, stops_at=10 if rank == 0 else None)
    simulation.world.at(1.2, lambda: simulation.world.cut([1], [2], seconds=1.5))
    outcomes = by_rank(simulation)
    assert [agents for *_, agents in outcomes[1].history] == [[0, 1, 2]] * 10 + [[1, 2]] * 30
    assert [outcome.agents for outcome in outcomes.values()] == [[0, 1, 2]] * 3
