"""Every agent's epoch has as many batches as the longest, and each sees all of its own."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcons import InputError
from fedcons.frameworks.epochs import Position
from fedcons.frameworks.loaders import evened
from tests.frameworks.threaded import on_threads


class Stream:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(range(self.batches))


def two_epochs(loaders):
    def agent(agents):
        loader = evened(loaders[agents.rank], agents)
        return list(loader), list(loader)

    return on_threads(agent, len(loaders))


@given(
    st.lists(st.tuples(st.sampled_from([range, Stream]), st.integers(1, 9)), min_size=1, max_size=4)
)
def test_a_shorter_loader_starts_again(shards):
    longest = max(length for _, length in shards)
    wanted = [list(itertools.islice(itertools.cycle(range(n)), longest)) for _, n in shards]
    found = two_epochs([kind(length) for kind, length in shards])
    assert found == [(epoch, epoch) for epoch in wanted]


def test_even_loaders_are_left_as_they_are():
    loader = range(3)
    assert all(on_threads(lambda agents: evened(loader, agents) is loader, 2))


@pytest.mark.parametrize(
    ("shorter", "message"), [([], "training loader has no"), (iter([0]), "empty when")]
)
def test_a_loader_that_cannot_start_again_is_refused(shorter, message):
    with pytest.raises(InputError, match=message):
        two_epochs([shorter, range(3)])


def test_under_min_agents_each_epoch_goes_on_where_the_last_one_stopped():
    def agent(agents):
        agents.is_elastic = True
        loader = evened(range(3 + 2 * agents.rank), agents)
        return len(loader), [list(itertools.islice(loader, count)) for count in (2, 5)]

    assert on_threads(agent, 2) == [(5, [[0, 1], [2, 0, 1, 2, 0]]), (5, [[0, 1], [2, 3, 4, 0, 1]])]


@given(st.integers(1, 9), st.integers(1, 4))
def test_a_steps_position_is_that_of_a_loop_that_counts(batches, accumulated):
    step = 0
    for epoch in range(3):
        ends = [n for n in range(1, batches + 1) if n % accumulated == 0 or n == batches]
        for steps, end in enumerate(ends, 1):
            step += 1
            assert Position.after(step, batches, accumulated) == (epoch, steps, end)
