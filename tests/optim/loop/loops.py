"""A small training loop on sites that differ, as a user would write it."""

import io

import pytest
import torch
import torch.distributed as dist
from torch import nn

from fedcons import optim

METHODS = ["PPCM", "WAGM", "ExtendMUSIC", "DPMM"]
MIXINGS = ["gradients", "all", "neighbours"]
every_mixing = pytest.mark.parametrize("mixing", MIXINGS)
#: The two that mix the models, and so have local steps and multipliers.
both_mixings = pytest.mark.parametrize("mixing", ["all", "neighbours"])
#: The two whose exchange is one sum, and so can be masked. Only the default is a quick test.
summed_mixings = pytest.mark.parametrize(
    "mixing", ["gradients", pytest.param("all", marks=pytest.mark.slow)]
)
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


def local_steps(mixing, count):
    """Mixing the gradients takes no local steps."""
    return 1 if mixing == "gradients" else count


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


def ties(optimizer):
    """Return the multipliers, or where the gradients are mixed, the weights and their state."""
    if not optimizer.sums_gradients:
        return multipliers(optimizer)
    weights = [p for group in optimizer.param_groups for p in group["params"]]
    states = [value for p in weights for _, value in sorted(optimizer.state.get(p, {}).items())]
    return torch.cat([torch.as_tensor(value).detach().flatten() for value in weights + states])


def assert_tied(mixing, each):
    """The agents' multipliers must add up to 0, and their other `ties` must have the same bits."""
    if mixing == "gradients":
        assert all(torch.equal(own, each[0]) for own in each)
    else:
        assert_balanced(each)
