"""What many simulated agents cost each other, and that a few dials still find them all."""

import random

import pytest

from fedcons.network.graph import TOPOLOGIES
from fedcons.network.membership.linking.layout import Layout
from fedcons.network.membership.linking.link import FrameKind
from tests.network.membership.crowd import VICTIMS, Crowd


def started(size, *arguments, **options):
    crowd = Crowd(size, *arguments, **options)
    crowd.start(range(size))
    crowd.settle()
    return crowd


def strangers(size, count, seed):
    """Some ranks, no two of which are neighbours in a ring or by its shortcuts."""
    layout, ranks = Layout("ring", size), []
    for rank in random.Random(seed).sample(range(size), size):
        if layout.peers(rank, range(size)).isdisjoint(ranks):
            ranks.append(rank)
    return ranks[:count]


@pytest.mark.slow
@pytest.mark.parametrize("victims", VICTIMS)
def test_four_times_the_agents_cost_each_less_than_twice_as_much(victims):
    costs = {}
    for size in (16, 64):
        crowd = Crowd(size)
        crowd.start(range(size))
        start = crowd.settle()
        crowd.kill(VICTIMS[victims](size))
        costs[size] = start, crowd.settle()
        view = crowd.view()
        assert len(view.edges) == len(view.ranks)  # a ring again, and not whatever was left
        assert view.number // size == 2  # no view came and went in between
    for few, many in zip(costs[16], costs[64], strict=True):
        assert many.links <= 8
        assert many.dials < 2 * few.dials
        assert many.messages < 2 * few.messages


def test_agents_that_come_one_by_one_do_not_each_cost_every_link_a_message():
    crowd = Crowd(48)
    crowd.start(range(48), within=10)
    cost = crowd.settle()
    assert cost.links <= 8
    assert cost.messages < 4 * 48


def test_a_calm_run_keeps_only_its_ring_and_shortcuts_and_sends_only_heartbeats():
    crowd = started(24)
    crowd.kill(range(0, 24, 3))
    crowd.settle()
    crowd.wait(2)
    crowd.settle()
    for rank, process in crowd.processes.items():
        assert crowd.peers(rank) == sorted(Layout("ring", 24).peers(rank, crowd.view().ranks))
        assert set(process.sent) == {FrameKind.HEARTBEAT}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("topology", sorted(TOPOLOGIES))
def test_survivors_find_each_other_whichever_agents_die(topology):
    for seed in range(2):
        crowd = started(12, topology, timeout=1, seed=seed)
        crowd.kill(random.Random(seed).sample(range(12), 10 - 2 * seed))
        crowd.await_view()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(2))
def test_two_of_many_do_not_give_up_before_they_have_tried_every_rank(seed):
    crowd, survivors = started(40, timeout=0.5, seed=seed), {seed, seed + 19}
    crowd.kill(set(range(40)) - survivors)
    for rank in survivors:
        crowd.memberships[rank].begin_waiting(joins=True)
    assert crowd.await_view() > 1


def test_one_that_is_left_alone_gives_up_after_that():
    crowd = started(16, timeout=1)
    crowd.kill(range(1, 16))
    crowd.memberships[0].begin_waiting(joins=True)
    crowd.wait(3)
    assert "was lost" in str(crowd.memberships[0].failure)
    assert crowd.world.dials >= {(0, rank) for rank in range(1, 16)}


@pytest.mark.parametrize("seed", range(3))
def test_an_agent_that_returns_finds_the_run_though_its_neighbours_are_gone(seed):
    crowd, (returning, *survivors) = started(24, seed=seed), strangers(24, 3, seed)
    crowd.kill(set(range(24)) - set(survivors))
    crowd.settle()
    crowd.start([returning])
    crowd.await_view(limit=10)


def test_an_agent_that_returns_is_dialled_by_only_a_few():
    crowd = started(32)
    crowd.kill([5])
    crowd.settle()
    crowd.start([5])
    crowd.settle()
    assert len(crowd.processes[5].wires) <= 10


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(3))
def test_the_sides_of_a_split_meet_again_though_no_two_of_them_are_neighbours(seed):
    crowd, ranks = started(24, timeout=2, seed=seed), strangers(24, 4, seed)
    crowd.kill(set(range(24)) - set(ranks))
    crowd.settle()
    crowd.world.cut(ranks[:2], ranks[2:], seconds=20)
    crowd.wait(19)
    assert crowd.view(ranks[:2]) and crowd.view(ranks[2:])
    crowd.await_view(limit=10)


def test_only_the_pairs_of_an_edge_list_are_dialled():
    edges = {(rank, rank + step) for step in (1, 2) for rank in range(16 - step)}
    crowd = started(16, sorted(edges))
    crowd.kill(range(0, 16, 3))
    crowd.settle()
    crowd.start([3])
    crowd.settle()
    assert crowd.world.dials == edges
