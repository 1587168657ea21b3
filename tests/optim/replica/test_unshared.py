"""Without `model`, `average(model)` names what the agents never had in common."""

import warnings

import pytest
import torch
from torch import nn

from fedcons import InputError, optim, spawn
from tests.optim.loop.loops import every_mixing, flat, mlp, rank, train, wrapped

pytestmark = pytest.mark.usefixtures("shared_agents")

PARTS = {
    "permutation": lambda: torch.randperm(6),
    "frozen": lambda: nn.Parameter(torch.randn(8, 8), requires_grad=False),
    "projection": lambda: torch.randn(8, 8),
    "mask": lambda: torch.rand(8, 8) < 0.5,
    "head": lambda: nn.Parameter(torch.randn(8, 8)),
}


def average_with(part, mixing, gives_model=False):
    """Returns what `average` raised or warned, whether the part changed, and the weights."""
    trained, whole = mlp(), nn.Module()
    torch.manual_seed(rank())
    tensor = PARTS[part]()
    whole.trained = trained
    if isinstance(tensor, nn.Parameter):
        whole.extra = tensor
    else:
        whole.register_buffer("extra", tensor)
    optimizer = wrapped(trained, mixing=mixing, model=whole if gives_model else None)
    train(trained, optimizer, range(3))
    before = tensor.clone()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            optimizer.average(whole)
            said = [f"warning: {warning.message}" for warning in caught]
        except InputError as error:
            said = [f"error: {error}"]
    weights = flat(trained)
    train(trained, optimizer, range(2))  # the run goes on
    return said, not torch.equal(tensor, before), weights


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("part", "kind", "is_averaged"),
    [
        ("permutation", "error", False),
        ("frozen", "error", False),
        ("projection", "warning", True),
        ("mask", "warning", True),
        ("head", "warning", False),
    ],
)
@every_mixing
def test_a_part_that_was_drawn_from_each_agents_seed_is_named(mixing, part, kind, is_averaged):
    results = spawn(average_with, 3, [part, mixing])
    for (said,), has_changed, weights in results:
        assert said.startswith(kind)
        assert "model's extra" in said
        assert "model=model" in said
        assert has_changed == is_averaged
        assert torch.equal(weights, results[0][2])
    assert [said for said, *_ in spawn(average_with, 3, [part, mixing, True])] == [[]] * 3


def test_what_differs_for_a_good_reason_is_not_named():
    def agent():
        model, critic = nn.Sequential(nn.BatchNorm1d(4), mlp(), nn.Linear(1, 32)), mlp()
        model.insert(3, nn.BatchNorm1d(32))
        optimizer = wrapped(model, mixing="neighbours")
        for_critic = optim.PPCM(torch.optim.SGD(critic.parameters(), 0.3), mixing="neighbours")
        train(model, optimizer, range(5))
        train(critic, for_critic, range(5))
        teacher = mlp(5).requires_grad_(False)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            optimizer.average(nn.ModuleList([model, critic.requires_grad_(False), teacher]))
        return flat(model)

    assert torch.equal(*spawn(agent, 2))
