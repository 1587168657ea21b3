"""`fedcons.all_reduce` among agents that are all needed."""

import pytest
import torch
import torch.distributed as dist

import fedcons
from fedcons.network.links import Links
from fedcons.optim import PPCM

pytestmark = pytest.mark.usefixtures("shared_agents")


def terms_of(rank):
    values = torch.randn(3, 5, generator=torch.Generator().manual_seed(rank))
    whole = torch.tensor([100, -rank], dtype=torch.int8)
    return [values.T, values.double().requires_grad_(), values[0, 0], whole, values > 0, values[:0]]


def test_it_gives_torchs_sum_with_the_same_bits_at_every_agent():
    def agent():
        terms = terms_of(dist.get_rank())
        totals = [fedcons.all_reduce(term) for term in terms]
        assert all(map(torch.equal, terms, terms_of(dist.get_rank())))
        return totals

    first, *others = fedcons.spawn(agent, 3)
    wanted = [torch.stack(terms).sum(0) for terms in zip(*map(terms_of, range(3)), strict=True)]
    torch.testing.assert_close(first, wanted)
    assert all(all(map(torch.equal, first, totals)) for totals in others)


@pytest.mark.fresh_agents
def test_it_keeps_to_the_graph_that_it_is_given_and_then_to_the_optimizers():
    def agent():
        peers, begin = [], Links.begin_operation

        def watched(links, what, targets, sources):
            if "[pooled]" in what:
                peers[-1].update(targets, sources)
            return begin(links, what, targets, sources)

        Links.begin_operation = watched
        peers.append(set())
        fedcons.all_reduce(torch.ones(1), topology="line")
        PPCM(torch.optim.SGD([torch.ones(1, requires_grad=True)]), topology=[(0, 2), (2, 1)])
        peers.append(set())
        return fedcons.all_reduce(torch.ones(1)).item(), peers

    assert fedcons.spawn(agent, 3) == [(3, [{1}, {2}]), (3, [{0, 2}, {2}]), (3, [{1}, {0, 1}])]


@pytest.mark.parametrize("options", [{"local_steps": 4}, {"mixing": "neighbours"}])
@pytest.mark.slow_after_first
def test_a_sum_after_every_step_leaves_the_training_as_it_was(options):
    def train(sums):
        weight = torch.zeros(4, requires_grad=True)
        optimizer = PPCM(torch.optim.Adam([weight], lr=0.1), **options)
        for _ in range(10):
            weight.grad = weight.detach() - dist.get_rank()
            optimizer.step()
            assert not sums or fedcons.all_reduce(torch.tensor(1)) == 3
        optimizer.finish()
        return weight.detach()

    assert all(fedcons.spawn(lambda: torch.equal(train(True), train(False)), 3))


@pytest.mark.fresh_agents
def test_agents_whose_tensors_differ_in_size_are_told_so():
    with pytest.raises(fedcons.InputError, match="out of step"):
        fedcons.spawn(lambda: fedcons.all_reduce(torch.ones(1 + dist.get_rank())), 2)


def test_an_agent_that_is_alone_gets_a_copy():
    own = torch.ones(2, dtype=torch.float64)
    total = fedcons.all_reduce(own)
    total += 1
    assert (own.tolist(), total.tolist()) == ([1, 1], [2, 2])


@pytest.mark.parametrize(
    ("value", "said"),
    [(1.0, "not float"), (torch.tensor(1j), "complex"), (torch.tensor(2**53 + 1), "pass floats")],
)
def test_what_it_cannot_add_exactly_is_refused(value, said):
    with pytest.raises(fedcons.InputError, match=said):
        fedcons.all_reduce(value)
