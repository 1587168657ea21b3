"""A small task on skewed shards, and one process that takes DDP's steps on it."""

import torch
from torch import nn

from fedcons.optim import PPCM
from tests.optim.loop.groups import AGENTS


class MasterAdam(torch.optim.Optimizer):
    """Steps its own copy of the weights, and writes that over the model's."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                state = self.state[p]
                if not state:
                    state.update(master=p.detach().double().clone(), squares=torch.zeros_like(p))
                state["squares"].lerp_(p.grad.square(), 0.1)
                state["master"] -= group["lr"] * p.grad / (state["squares"].sqrt() + 1e-8)
                p.copy_(state["master"])


def new_model(width=12, dtype=torch.float64):
    """Threads share torch's generator, so the weights come from one of their own."""
    model = nn.Sequential(nn.Linear(8, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh())
    model.append(nn.Linear(width, 4)).to(dtype)
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for p in model.parameters():
            p.copy_(torch.randn(p.shape, generator=generator) / p.shape[-1] ** 0.5)
    return model


def loss_of(model, rank, step):
    """Each agent has mostly one class, and inputs of its own size."""
    generator = torch.Generator().manual_seed(1000 * step + rank)
    y = torch.where(torch.rand(8, generator=generator) < 0.7, rank % 4, torch.arange(8) % 4)
    x = (1 + rank) * torch.randn(8, 8, generator=generator) + 2 * torch.eye(4, 8)[y]
    weight = next(model.parameters())
    return nn.functional.cross_entropy(model(x.to(weight)), y.to(weight.device))


def adamw(model):
    return torch.optim.AdamW(model.parameters(), lr=0.01)


def wrapped(model=None, **options):
    model = model or new_model()
    return model, PPCM(adamw(model), model=model, **options)


def train(model, optimizer, rank, steps, before_step=lambda: None):
    for step in steps:
        optimizer.zero_grad()
        loss_of(model, rank, step).backward()
        before_step()
        optimizer.step()


def pooled(steps, share=lambda rank, step: 1, before_step=lambda model, optimizer: None):
    """`share` says what each agent's loss is multiplied by."""
    model = new_model()
    optimizer = adamw(model)
    for step in range(steps):
        optimizer.zero_grad()
        losses = [share(rank, step) * loss_of(model, rank, step) for rank in range(AGENTS)]
        (sum(losses) / AGENTS).backward()
        before_step(model, optimizer)
        optimizer.step()
    return flat(model)


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach().cpu().clone()


def assert_all_are(found, expected, tolerance=1e-9):
    """The agents must have the same bits."""
    assert all(torch.equal(weights, found[0]) for weights in found)
    torch.testing.assert_close(found[0], expected, atol=tolerance, rtol=0)
