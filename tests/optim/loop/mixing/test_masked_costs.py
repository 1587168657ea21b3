"""What masks cost in bytes and messages, and that the savings lose no gradient."""

import pytest
import torch
from torch import nn

from fedcons.optim import PPCM
from tests.optim.loop import groups
from tests.optim.loop.groups import fixed_and_masked
from tests.threads import spawn_threads


def bytes_of_a_step(rank, shapes, topology, **options):
    """Return this site's bytes, once the first step has settled all else."""
    tensors = [nn.Parameter(torch.zeros(shape)) for shape in shapes]
    optimizer = PPCM(torch.optim.SGD(tensors, lr=0.1), topology=topology, **options)
    generator = torch.Generator().manual_seed(rank)
    for _ in range(2):
        before = optimizer.bytes_sent
        for tensor in tensors:
            tensor.grad = torch.randn(tensor.shape, generator=generator)
        optimizer.step()
    return optimizer.bytes_sent - before


@pytest.mark.parametrize("sites", [4, 8])
@pytest.mark.parametrize("shapes", [[(128, 256), (128,)], [(8,)] * 40], ids=["matrix", "vectors"])
def test_low_rank_keeps_half_of_its_saving(monkeypatch, sites, shapes):
    monkeypatch.setattr(groups, "AGENTS", sites)

    def bytes_sent(rank, topology):
        return bytes_of_a_step(rank, shapes, topology, compress="lowrank")

    plain = spawn_threads(lambda network: bytes_sent(network.rank, network), sites)
    assert sum(fixed_and_masked(bytes_sent)) <= 2 * sum(plain)


def test_a_small_model_takes_three_sums_of_one_message_each_way(monkeypatch):
    monkeypatch.setattr(groups, "AGENTS", 4)

    def messages(rank, topology):
        links, sent = topology._links, []  # noqa: SLF001
        post = links._post  # noqa: SLF001

        def counted(peer, number, what, outgoing, incoming):
            sent.extend([what] * (outgoing is not None))
            return post(peer, number, what, outgoing, incoming)

        weight = nn.Parameter(torch.zeros(10_000))
        optimizer = PPCM(torch.optim.SGD([weight], lr=0.1), topology=topology)
        weight.grad = torch.ones(10_000)
        optimizer.step()
        links._post = counted  # noqa: SLF001
        optimizer.step()
        return len(sent)

    edges_of_a_tree = 3
    assert sum(fixed_and_masked(messages)) == 3 * 2 * edges_of_a_tree


def test_small_gradients_keep_their_digits_beside_large_ones_in_one_piece():
    def gradients(rank):
        generator = torch.Generator().manual_seed(rank)
        return [size * (1 + torch.rand(4096, generator=generator)) for size in (1e4, 1e-4)]

    def step(rank, topology):
        tensors = [nn.Parameter(torch.zeros(4096)) for _ in range(2)]
        optimizer = PPCM(torch.optim.SGD(tensors, lr=1.0), topology=topology)
        for tensor, gradient in zip(tensors, gradients(rank), strict=True):
            tensor.grad = gradient
        optimizer.step()
        return torch.cat(tensors).detach()

    mean = torch.stack([torch.cat(gradients(rank)).double() for rank in range(3)]).mean(dim=0)
    for weights in fixed_and_masked(step):
        torch.testing.assert_close(weights.double(), -mean, rtol=3e-7, atol=0)


def test_a_lone_gradient_is_left_out_even_if_its_square_underflows():
    def step(rank, topology):
        weight = nn.Parameter(torch.ones(2))
        optimizer = PPCM(torch.optim.SGD([weight], lr=1.0, weight_decay=0.5), topology=topology)
        weight.grad = torch.full((2,), 1e-30 * (rank == 0))
        optimizer.step()
        return weight.tolist()

    assert fixed_and_masked(step) == [[1, 1]] * 3  # gradients of 0 would have let the weights decay
