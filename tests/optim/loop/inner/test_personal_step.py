"""Personal tensors train as in a plain torch loop that has one copy of the model for each agent."""

import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_

from fedcons import optim
from tests.optim.loop.groups import AGENTS, GROUPS
from tests.optim.loop.loops import batch

PERSONAL = [nn.BatchNorm1d, "head"]
every_group = pytest.mark.parametrize(
    "group", [pytest.param(g, marks=() if g == "fixed" else pytest.mark.slow) for g in GROUPS]
)


class Net(nn.Module):
    """The heads differ in shape, and agent 1's has more tensors. They come first in the order."""

    def __init__(self, rank):
        super().__init__()
        self.head = nn.Sequential(nn.Linear(8, 2 + rank, bias=rank == 1))
        self.first, self.norm, self.second = nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 8)
        self.double()
        for name, parameter in self.named_parameters():  # threads share the default generator
            seed = 0 if is_shared(name) else 1 + rank
            nn.init.normal_(parameter, std=0.5, generator=torch.Generator().manual_seed(seed))

    def loss(self, step, rank):
        x, y = batch(step, rank)
        hidden = self.second(self.norm(self.first(x.double()).tanh())).tanh()
        return (self.head(hidden) - y).square().mean()


def is_shared(name):
    return name.startswith(("first", "second"))


def part(model, shared):
    return [p for name, p in model.named_parameters() if is_shared(name) == shared]


def adamw(parameters):
    return torch.optim.AdamW(parameters, lr=0.01)


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.05, weight_decay=0.01)


class Coupled(torch.optim.Optimizer):
    """Its step depends on all gradients, and on figures in its groups, state and attributes."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.1, "squares": 0.0})
        self.calls = 0

    @torch.no_grad()
    def step(self, closure=None):
        (group,) = self.param_groups
        stepped = [p for p in group["params"] if p.grad is not None]
        group["squares"] += sum(p.grad.square().sum().item() for p in stepped)
        self.calls += 1
        self.state.setdefault("count", torch.zeros(())).add_(1)
        length = group["lr"] * (1 / self.calls + 1 / self.state["count"].item())
        for p in stepped:
            p.sub_(p.grad, alpha=length / group["squares"] ** 0.5)


def train(model, optimizer, rank, steps, limit=None):
    for step in steps:
        optimizer.zero_grad()
        model.loss(step, rank).backward()
        if limit:
            optimizer.synchronize()
            clip_grad_norm_(model.parameters(), limit)
        optimizer.step()


def by_plain_torch(make, lengths, weights=(1, 1, 1), limit=None):
    """The shared tensors step along the mean gradient, and the others along their agent's own."""
    models = [Net(rank) for rank in range(AGENTS)]
    optimizers = [make(part(model, shared)) for model in models for shared in (True, False)]
    for step in range(max(lengths)):
        for rank, model in enumerate(models):
            model.zero_grad()
            if step < lengths[rank]:
                model.loss(step, rank).backward()
        for copies in zip(*(part(model, shared=True) for model in models), strict=True):
            pairs = zip(weights, copies, strict=True)
            mean = sum(w * p.grad for w, p in pairs if p.grad is not None) / sum(weights)
            for p in copies:
                p.grad = mean.clone()
        if limit:
            norm = torch.cat([p.grad.ravel() for p in part(models[0], shared=True)]).norm()
            assert norm > limit
            for p in (p for model in models for p in model.parameters() if p.grad is not None):
                p.grad *= limit / (norm + 1e-6)
        for optimizer in optimizers:
            if optimizer.param_groups[0]["params"][0].grad is not None:
                optimizer.step()
    return models


def assert_equal(models, expected, tolerance=1e-9):
    for model, wanted in zip(models, expected, strict=True):
        torch.testing.assert_close(model.state_dict(), wanted.state_dict(), rtol=0, atol=tolerance)
        assert all(map(torch.equal, part(model, shared=True), part(models[0], shared=True)))


@every_group
@pytest.mark.parametrize(("make", "limit"), [(adamw, None), (sgd, 0.05), (Coupled, None)])
def test_the_steps_are_those_of_plain_torch(group, make, limit):
    weights = 1, 2, 5
    lengths = (6, 6, 6) if "masked" in group else (6, 3, 5)

    def script(rank, **options):
        model = Net(rank)
        optimizer = optim.PPCM(
            make(model.parameters()),
            model=model,
            personal=PERSONAL,
            weight=weights[rank],
            **options,
        )
        train(model, optimizer, rank, range(lengths[rank]), limit)
        optimizer.finish()
        optimizer.average()
        return model

    assert_equal(GROUPS[group](script), by_plain_torch(make, lengths, weights, limit))


@every_group
def test_local_steps_are_those_of_fedbn_and_fedper(group):
    def script(rank, **options):
        model = Net(rank)
        options |= {"mixing": "all", "local_steps": 3, "decay": 0}
        optimizer = optim.WAGM(sgd(model.parameters()), model=model, personal=PERSONAL, **options)
        train(model, optimizer, rank, range(9))
        optimizer.finish()
        return model

    models = [Net(rank) for rank in range(AGENTS)]
    for start in range(0, 9, 3):
        for rank, model in enumerate(models):
            train(model, sgd(model.parameters()), rank, range(start, start + 3))
        for copies in zip(*(part(model, shared=True) for model in models), strict=True):
            mean = sum(copies).detach() / AGENTS
            for p in copies:
                p.data.copy_(mean)
    assert_equal(GROUPS[group](script), models)
