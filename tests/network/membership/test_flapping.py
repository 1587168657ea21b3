"""A link that keeps dropping out is avoided, and nothing else is taken for one."""

import random

import pytest

from fedcons.network.transport import Buffer
from tests.network.membership.crowd import Crowd

NAMED = "the link between agents 1 and 2 keeps dropping out"


def started(topology="ring", size=4, timeout=3, seed=0):
    crowd = Crowd(size, topology, timeout=timeout, seed=seed)
    crowd.start(range(size))
    crowd.settle()
    return crowd


def flap(crowd, times, out=2.0, sound=0.5, pair=(1, 2)):
    for _ in range(times):
        crowd.world.cut(pair[:1], pair[1:], out)
        crowd.wait(out + sound)


def pairs(crowd):
    crowd.await_view()
    return {(edge.low, edge.high) for edge in crowd.view().edges}


def send(crowd, sender, receiver, size):
    row = Buffer([receiver], size // 8, outgoing=True).rows[0]
    crowd.memberships[sender].links.send("a model", receiver, row)


@pytest.mark.slow_if(lambda size: size == 12)
@pytest.mark.parametrize(("timeout", "out"), [(3, 2), (3, 0.9), (60, 1.2), (60, 20), (3, 3.5)])
@pytest.mark.parametrize(("topology", "size"), [("ring", 4), ("line", 4), ("ring", 12)])
def test_it_is_named_once_by_each_agent_and_avoided(topology, size, timeout, out, caplog):
    crowd = started(topology, size, timeout)
    flap(crowd, 2, out, sound=1.5)
    view = crowd.view()
    assert (1, 2) not in pairs(crowd)
    flap(crowd, 2, out, sound=1.5)
    assert crowd.view() == view
    assert [message.startswith(NAMED) for message in caplog.messages] == [True] * size


def test_it_is_used_again_once_it_has_been_sound_for_a_while(caplog):
    crowd = started()
    flap(crowd, 2)
    crowd.wait(25)
    flap(crowd, 1)
    crowd.wait(25)
    assert (1, 2) not in pairs(crowd)
    crowd.wait(6)
    assert (1, 2) in pairs(crowd)
    assert sum("agents 1 and 2 has stopped dropping out" in line for line in caplog.messages) == 4


def test_it_is_not_used_again_in_the_middle_of_an_outage():
    crowd = started(timeout=60)
    flap(crowd, 2)
    flap(crowd, 1, out=40, sound=-1)
    assert (1, 2) not in pairs(crowd)


def test_it_is_named_and_kept_if_there_is_no_other_way(caplog):
    line = {(0, 1), (1, 2), (2, 3)}
    crowd = started(sorted(line))
    flap(crowd, 4)
    assert pairs(crowd) == crowd.world.dials == line
    assert [message.startswith(NAMED) for message in caplog.messages] == [True] * 4


def test_it_is_found_while_it_carries_long_messages():
    crowd = started()
    crowd.world.bytes_per_second[frozenset((1, 2))] = 2**23
    for _ in range(2):
        for ends in (1, 2), (2, 1):
            send(crowd, *ends, 2**23)
        crowd.wait(0.5)
        flap(crowd, 1, sound=0.2)
    crowd.wait(1)
    assert (1, 2) not in pairs(crowd)


def test_outages_that_are_far_apart_are_overlooked(caplog):
    crowd = started()
    flap(crowd, 3, out=2, sound=30)
    assert caplog.messages == []


@pytest.mark.parametrize("seed", range(6))
def test_processes_that_freeze_in_turn_or_together_are_not_taken_for_it(seed, caplog):
    crowd, draw = started(timeout=20, seed=seed), random.Random(seed)
    for _ in range(40):
        seconds = draw.uniform(0.1, 2.5)
        crowd.processes[draw.choice([1, 2])].freeze(seconds)
        crowd.wait(seconds * draw.choice([0.3, 0.9, 1, 1.02, 1.5]))
    assert caplog.messages == []


@pytest.mark.parametrize("seconds_for_a_frame", [0.7, 1, 4])
@pytest.mark.parametrize("directions", [[(1, 2)], [(1, 2), (2, 1)]])
def test_a_slow_link_in_a_long_message_is_not_taken_for_it(directions, seconds_for_a_frame, caplog):
    crowd = started(timeout=20)
    for speed in (1000, 1, 0.7, 1.3):  # it was quick at first, and stays unsteady
        crowd.world.bytes_per_second[frozenset((1, 2))] = speed * 2**18 / seconds_for_a_frame
        for ends in directions:
            send(crowd, *ends, 2**20 + 2**17)
        crowd.wait(5 * seconds_for_a_frame / speed + 1)
    assert caplog.messages == []
