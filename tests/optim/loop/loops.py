"""A small training loop on sites that differ, as a user would write it."""

import io

import pytest
import torch
import torch.distributed as dist
from torch import nn

from fedcons import optim

METHODS = ["PPCM", "WAGM", "ExtendMUSIC", "DPMM"]
MIXINGS = ["all", "neighbours"]
both_mixings = pytest.mark.parametrize("mixing", MIXINGS)
LOCAL = {
    "sgd": lambda params: torch.optim.SGD(params, lr=0.05),
    "nesterov": lambda params: torch.optim.SGD(params, 0.02, 0.9, nesterov=True, foreach=True),
    "adamw": lambda params: torch.optim.AdamW(params, lr=0.01),
    "fused adam": lambda params: torch.optim.Adam(params, lr=0.01, fused=True),
    "rmsprop": lambda params: torch.optim.RMSprop(params, lr=0.003, weight_decay=0.01),
}


def rank():
    return dist.get_rank() if dist.is_initialized() else 0


def mlp(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))


def batch(step, agent=None):
    agent = rank() if agent is None else agent
    x = torch.randn(16, 4, generator=torch.Generator().manual_seed(1000 * agent + step))
    return x + 0.3 * agent, x.sum(1, keepdim=True) + agent


def loss_at(model, step):
    x, y = (t.to(next(model.parameters())) for t in batch(step))
    return (model(x) - y).square().mean()


def wrapped(model, /, method="PPCM", local="adamw", **options):
    return getattr(optim, method)(LOCAL[local](model.parameters()), **options)


def train(model, optimizer, steps, scheduler=None):
    for step in steps:
        optimizer.zero_grad()
        loss_at(model, step).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return flat(model)


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def stored(value):
    torch.save(value, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def multipliers(optimizer):
    """−μ, after the exchange that is under way."""
    corrections = optimizer.state_dict()["fedcons"]["engine"]["corrections"]
    return torch.cat([c.flatten() for c in corrections if c is not None])


def assert_balanced(each):
    assert each[0].norm() > 0
    assert sum(each).norm() < 1e-5 * each[0].norm()
