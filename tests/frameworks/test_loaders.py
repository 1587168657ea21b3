"""Every agent's epoch has as many batches as the longest, and each sees all of its own."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcons import InputError
from fedcons.frameworks.loaders import evened


class Stream:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(range(self.batches))


def two_epochs(loaders):
    numbers, barrier = [0] * len(loaders), threading.Barrier(len(loaders), timeout=30)

    def agent(rank):
        def gather(number):
            numbers[rank] = number
            barrier.wait()
            gathered = list(numbers)
            barrier.wait()
            return gathered

        loader = evened(loaders[rank], gather, rank)
        return list(loader), list(loader)

    with ThreadPoolExecutor(len(loaders)) as threads:
        return list(threads.map(agent, range(len(loaders))))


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
    assert evened(loader, lambda length: [length] * 2, 0) is loader


@pytest.mark.parametrize(
    ("shorter", "message"), [([], "agent 0's training loader has no"), (iter([0]), "empty when")]
)
def test_a_loader_that_cannot_start_again_is_refused(shorter, message):
    with pytest.raises(InputError, match=message):
        list(evened(shorter, lambda own: [own, 0 if own == 1 else 3], 0))
