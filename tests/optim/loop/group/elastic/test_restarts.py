"""Of two models, the one with more training wins, wherever it comes from and whenever it does."""

import functools

import pytest
import torch

from fedcons import AgentLostError, InputError
from tests.optim.loop.group.elastic.simulation import ORDERS, Checkpoint, Load, Simulation
from tests.optim.loop.group.elastic.test_scenarios import by_rank, started

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
STEPS = 60
both_formats = pytest.mark.parametrize("is_released", [False, True], ids=["counted", "released"])


@functools.cache
def checkpoints():
    """Agent 1's after each step of a run of four agents, by the step."""
    simulation, saved = started(steps=STEPS, min_agents=4), {}
    simulation.after_step = lambda s: s.rank == 1 and saved.update({s.optimizer.steps: s.save()})
    assert {outcome.training for outcome in by_rank(simulation).values()} == {4 * STEPS}
    return saved


def restarted(loads, ranks=range(4), **options):
    """Returns the simulation, and a list that gets each agent's state after each of its steps."""
    simulation, states = Simulation(0, 4, STEPS, **{"local_steps": 2, **options}), []
    for rank in ranks:
        simulation.launch(rank, load=loads.get(rank))
    simulation.after_step = lambda script: states.append((script.rank, script.save()))
    return simulation, states


def assert_goes_on_from(checkpoint, simulation, states, holder):
    outcomes = by_rank(simulation)
    simulation.check_weights_have_their_training()
    first = next(state for rank, state in states if rank == holder)
    assert first.steps == checkpoint.steps + 1
    torch.testing.assert_close(
        first.weights["weight"], checkpoint.weights["weight"], rtol=0, atol=0.1
    )
    assert {outcome.model.frozen.item() for outcome in outcomes.values()} == {0}
    assert min(outcome.training for outcome in outcomes.values()) > checkpoint.training(4)


def test_training_is_counted_over_steps_and_agents():
    assert [checkpoints()[step].training(4) for step in (1, 2, 3, 40)] == [0, 8, 8, 160]
    simulation = started(steps=20, min_agents=2)
    simulation.after_step = lambda s: (
        (s.rank, s.optimizer.steps) == (3, 10) and simulation.process(3).kill()
    )
    assert by_rank(simulation)[0].training == 4 * 10 + 3 * 10


@pytest.mark.slow_after_first
@both_formats
@pytest.mark.parametrize("order", ORDERS, ids="-".join)
@pytest.mark.parametrize("delay", [0, 2], ids=["soon", "late"])
def test_the_only_checkpoint_wins_in_any_order_and_however_late(delay, order, is_released):
    checkpoint = checkpoints()[40].as_released() if is_released else checkpoints()[40]
    simulation, states = restarted({2: Load(checkpoint, order, delay)}, min_agents=2)
    assert_goes_on_from(checkpoint, simulation, states, holder=2)
    was_told = any("a checkpoint has more training" in line for line in simulation.logged(0))
    assert was_told == bool(delay)


@both_formats
def test_the_best_of_several_checkpoints_wins(is_released):
    saved = {0: checkpoints()[20], 1: checkpoints()[30], 2: checkpoints()[30], 3: checkpoints()[40]}
    saved[3] = saved[3].as_released() if is_released else saved[3]
    loads = {rank: Load(saved[rank], ORDERS[rank % 3 - 1]) for rank in saved}
    assert_goes_on_from(saved[3], *restarted(loads, min_agents=2), holder=3)


def test_a_checkpoint_that_is_loaded_after_some_steps_wins_too():
    simulation = started(steps=STEPS, min_agents=2)
    simulation.after_step = lambda s: (
        (s.rank, s.optimizer.steps) == (2, 6) and s.load(checkpoints()[40])
    )
    outcomes = by_rank(simulation)
    assert [steps for _, steps, *_ in outcomes[2].history[4:7]] == [5, 40, 41]
    assert len(outcomes[0].history) < 30


def test_an_old_checkpoint_at_an_agent_that_returns_loses():
    simulation = started(steps=STEPS, min_agents=2)
    simulation.world.at(1, lambda: simulation.process(0).kill())
    simulation.launch(0, after=1.2, load=Load(checkpoints()[4], ORDERS[2]))
    outcomes = by_rank(simulation)
    assert [steps for _, steps, *_ in outcomes[1].history] == list(range(1, STEPS + 1))


def test_few_agents_can_resume_from_a_checkpoint_but_not_begin_without():
    checkpoint = checkpoints()[40]
    simulation, states = restarted({3: Load(checkpoint, delay=2)}, ranks=[1, 3], min_agents=2)
    assert_goes_on_from(checkpoint, simulation, states, holder=3)

    simulation, states = restarted({}, ranks=[1, 3], min_agents=2)
    assert (simulation.run(), states) == ([], [])
    assert all(isinstance(outcome.error, AgentLostError) for outcome in simulation.outcomes)
    assert "only with over half of its agents" in str(simulation.outcomes[0].error)


def test_half_of_the_agents_wait_for_more_and_then_begin():
    simulation = Simulation(0, 4, steps=10, min_agents=1, topology=[[0, 1], [1, 2], [2, 3]])
    for rank, comes_at in [(0, 0), (1, 0), (2, 20), (3, 20), (1, 38)]:
        simulation.launch(rank, after=comes_at)
    simulation.world.at(16, lambda: simulation.process(1).kill())
    outcomes = by_rank(simulation)
    assert len(outcomes) == 4
    assert min(outcome.history[0][0] for outcome in outcomes.values()) > 38


def test_a_fresh_pair_that_is_cut_off_waits_for_the_trained_agent():
    line = [[0, 1], [1, 2], [2, 3]]
    simulation = started(steps=500, min_agents=1, topology=line)
    for rank, returns_at in {1: 20, 2: 2, 3: 2}.items():
        simulation.world.at(1, lambda rank=rank: simulation.process(rank).kill())
        simulation.launch(rank, after=returns_at)
    outcomes = by_rank(simulation)
    assert [steps for _, steps, *_ in outcomes[0].history] == list(range(1, 501))
    assert outcomes[3].history[0][1] > 300


def test_one_trained_agent_beats_a_majority_that_has_begun_anew():
    simulation = started(3, steps=100, min_agents=2)

    def end_all_but_one():
        simulation.process(2).freeze(seconds=16)
        for rank in (0, 1):
            simulation.process(rank).kill()
            simulation.launch(rank)

    simulation.world.at(4, end_all_but_one)
    outcomes = by_rank(simulation)
    steps = [steps for _, steps, *_ in outcomes[2].history]
    assert steps == sorted(steps)
    assert len(outcomes[0].history) < 70


def rolling_back(ranks, parts, **options):
    """At step 30, those agents each load their own checkpoint of step 10, once."""
    simulation, saved, weights = started(steps=STEPS, min_agents=2, **options), {}, []

    def after_step(script):
        if script.optimizer.steps == 10 and script.rank not in saved:
            saved[script.rank] = script.save()
        if script.optimizer.steps == 30 and script.rank in ranks and saved[script.rank]:
            script.load(saved[script.rank], parts)
            saved[script.rank] = None
        if script.rank == 1:
            weights.append(script.model.weight[0].item())

    simulation.after_step = after_step
    return simulation, weights


both_loads = pytest.mark.parametrize("parts", [["weights", "state"], ["weights"]], ids="-".join)


@both_loads
def test_a_rollback_by_all_goes_back(parts):
    simulation, weights = rolling_back(range(4), parts)
    assert len(by_rank(simulation)[1].history) == STEPS + 20 * ("state" in parts)
    assert weights[31] < weights[15] < weights[28]
    assert simulation.logs == []


@pytest.mark.slow_after_first
@both_loads
@pytest.mark.parametrize("ranks", [[0], [0, 2, 3]], ids=str)
def test_a_rollback_by_some_does_not(ranks, parts):
    simulation, weights = rolling_back(ranks, parts)
    assert len(by_rank(simulation)[1].history) == STEPS
    assert weights[31] > weights[28]
    (warning,) = simulation.logged(0)
    assert "To go back, load them at every agent" in warning


def test_an_agent_that_was_away_does_not_undo_a_rollback():
    simulation, _ = rolling_back(range(3), ["weights", "state"], timeout=0.3)
    simulation.world.at(1.45, lambda: simulation.process(3).freeze(seconds=1))
    outcomes = by_rank(simulation)
    assert len(outcomes[1].history) == STEPS + 20
    assert any("agent 3 has taken the others' model" in line for line in simulation.logged(3))


def test_weights_alone_beat_those_that_nobody_has_loaded():
    weights = {**checkpoints()[40].weights, "frozen": torch.tensor(7.0)}
    load = Load(Checkpoint(weights, {"fedcons": {"steps": 0}}, {}), ("make", "weights"))
    outcomes = by_rank(restarted({2: load}, min_agents=2)[0])
    assert outcomes[0].model.frozen == 7


@pytest.mark.parametrize("delay", [0, 2], ids=["soon", "late"])
def test_a_state_without_its_weights_replaces_nothing(delay):
    simulation, _ = restarted({2: Load(checkpoints()[40], ("make", "state"), delay)}, min_agents=2)
    finished = by_rank(simulation)
    assert sorted(finished) == ([0, 1, 3] if delay else [])
    for outcome in simulation.outcomes:
        if outcome.rank not in finished:
            assert isinstance(outcome.error, InputError)
            assert "agent 2 loaded an optimizer's state of step 40, but not" in str(outcome.error)


def test_a_state_at_every_agent_goes_with_the_weights_at_one():
    loads = dict.fromkeys(range(4), Load(checkpoints()[40], ("make", "state")))
    loads[3] = Load(checkpoints()[40], ORDERS[2])
    assert_goes_on_from(checkpoints()[40], *restarted(loads, min_agents=2), holder=3)
