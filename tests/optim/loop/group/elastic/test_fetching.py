"""An agent that returns fetches the model while the others train on."""

from unittest import mock

import pytest
import torch

from fedcons import AgentLostError
from fedcons.network.membership.view_links import ViewLinks
from fedcons.network.study import Study
from fedcons.optim.loop.group.elastic.handover import in_view
from tests.optim.loop.group.elastic.simulation import Trigger, phase_of
from tests.optim.loop.group.elastic.test_masked import study_of
from tests.optim.loop.group.elastic.test_scenarios import by_rank, longest_stall, started

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
#: Seconds for a step and for a copy of the model, and the times of the loss and of the return.
STEP, LINK, LOSS, RETURN = 0.2, 4, 1.2, 2.5


def returning(ranks=(3,), size=4, steps=120, **options):
    """Those agents are killed, and come back over slow links."""
    options = {"min_agents": 2, "timeout": 5, "local_steps": 4, "step_seconds": STEP, **options}
    simulation = started(size, steps, **options)
    simulation.fetches, simulation.width = True, 2**15
    for rank in ranks:
        simulation.world.at(LOSS, lambda rank=rank: simulation.process(rank).kill())
        simulation.launch(rank, after=RETURN)
    simulation.world.at(LOSS, lambda: setattr(simulation, "seconds_for_model", LINK))
    return simulation


def speed_kept(outcomes, rank=3):
    """The steps that agent 1 takes until that agent is back, as a share of those that would fit."""
    back_at = outcomes[rank].history[0][0]
    steps = sum(RETURN < at < back_at for at, *_ in outcomes[1].history)
    return steps * STEP / (back_at - RETURN)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_masked", [False, True], ids=["plain", "masked"])
def test_compressed_totals_keep_it_up_to_date_and_nobody_waits(is_masked):
    simulation = returning(compress="int4", local_steps=12, min_agents=3)
    with mock.patch.object(Study, "current", study_of(4) if is_masked else None):
        outcomes = by_rank(simulation)
    assert outcomes[3].history[0][0] > RETURN + (1 if is_masked else 3) * LINK
    assert speed_kept(outcomes) > 0.85
    assert longest_stall(outcomes[1]) < LINK / 3


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("is_masked", "clips"), [(False, False), (False, True), (True, False)])
def test_with_lowrank_it_takes_the_missed_steps_itself_and_nobody_waits(is_masked, clips):
    simulation = returning(compress="lowrank", rank=1, local_steps=1, min_agents=3)
    simulation.clips = clips
    with mock.patch.object(Study, "current", study_of(4) if is_masked else None):
        outcomes = by_rank(simulation)
    assert outcomes[3].history[0][0] > RETURN + 3 * LINK
    assert speed_kept(outcomes) > 0.85
    assert longest_stall(outcomes[1]) < LINK / 3


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["ring", "star", [[0, 1], [1, 2], [2, 3]]], ids=str)
def test_where_the_link_cannot_keep_up_they_wait_for_one_copy_at_most(topology):
    outcomes = by_rank(returning(topology=topology, local_steps=1, mixing="all"))
    assert speed_kept(outcomes) > 2 / 3
    assert longest_stall(outcomes[1]) < 1.25 * LINK + 2 * STEP  # one span of four was under way


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda seed: seed not in (4, 9))
@pytest.mark.parametrize("seed", range(16))
def test_a_return_lets_no_exchange_end_at_only_some(seed):
    """Those that lacked it would need a whole copy. Short steps leave little time between two."""
    rank, topology = seed % 5, ["ring", "line"][seed % 2]
    simulation = started(5, 60, seed, mixing="all", local_steps=1, min_agents=3, topology=topology)
    simulation.world.latency, simulation.step_seconds = 0.01, dict.fromkeys(range(5), 0.001)
    simulation.world.at(1, lambda: simulation.process(rank).kill())
    simulation.launch(rank, after=2)
    assert by_rank(simulation)[rank].history
    held_without_it = [len(held) for (_, size), held in simulation.exchanges.items() if size == 4]
    assert set(held_without_it) == {4}


@pytest.mark.slow
def test_within_the_view_they_would_wait_for_three():
    simulation = returning()
    simulation.fetches = False
    assert longest_stall(by_rank(simulation)[1]) > 3 * LINK


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "topology"), [([0], "star"), ([2, 3, 4], "ring")])
def test_a_hub_and_several_neighbours_return_in_the_same_way(ranks, topology):
    simulation = returning(ranks, 5, 160, topology=topology, compress="int4", local_steps=8)
    outcomes = by_rank(simulation)
    assert len(outcomes) == 5
    assert longest_stall(outcomes[1]) < LINK / 2


def test_it_copies_from_another_if_its_donor_dies():
    simulation = returning(compress="int4", local_steps=8)
    simulation.triggers.append(Trigger("fetch", 6, lambda _: simulation.process(2).kill()))
    outcomes = by_rank(simulation)
    assert sorted(outcomes) == [0, 1, 3]
    assert longest_stall(outcomes[1]) < LINK / 2


def test_it_comes_at_once_if_the_others_are_too_few_without_it():
    simulation = returning(min_agents=3, steps=40)
    simulation.world.at(RETURN + 1, lambda: simulation.process(1).kill())
    assert sorted(by_rank(simulation)) == [0, 2, 3]


def test_it_says_so_if_the_others_finish_first():
    simulation = returning(steps=30)
    assert sorted(by_rank(simulation)) == [0, 1, 2]
    assert isinstance(simulation.outcomes[-1].error, AgentLostError)
    assert "have finished" in str(simulation.outcomes[-1].error)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fetches", [True, False], ids=["fetched", "handed over"])
def test_a_large_model_arrives_whole_with_less_than_a_copy_on_its_way(fetches):
    simulation = returning(steps=20, compress="int4")
    simulation.fetches, simulation.width = fetches, 2**20 + 5
    simulation.world.at(RETURN, lambda: setattr(simulation, "seconds_for_model", 0))
    on_its_way, states = [0], []
    send, fill, take = ViewLinks.send, ViewLinks._fill, in_view._take  # noqa: SLF001

    def counted_send(links, what, peer, row):
        if simulation.world.now > RETURN and phase_of(what) in ("fetch", "handover"):
            on_its_way.append(on_its_way[-1] + row.nbytes)
        send(links, what, peer, row)

    def counted_fill(links, peer, tag, row):
        fill(links, peer, tag, row)
        on_its_way.append(max(0, on_its_way[-1] - row.nbytes))

    def watched_take(agent, request, theirs, differing, with_optimizer):
        take(agent, request, theirs, differing, with_optimizer)
        states.extend({k: v.clone() for k, v in s.items()} for s in agent.optimizer.state.values())

    with (
        mock.patch.multiple(ViewLinks, send=counted_send, _fill=counted_fill),
        mock.patch.object(in_view, "_take", watched_take),
    ):
        outcomes = by_rank(simulation)
    assert len(outcomes) == 4
    assert 0.1 < max(on_its_way) / (4 * simulation.width) < 0.6
    (state,) = states
    assert state["step"] > 8
    for moment in (state["exp_avg"], state["exp_avg_sq"]):
        assert moment[0] != 0
        torch.testing.assert_close(moment, moment[0].expand_as(moment), rtol=0.5, atol=0)
