"""The run whose checkpoint of step 100 is tests/stored/optimizers-v4/min_agents.pt."""

import torch
import torch.distributed as dist
from torch import nn

from fedcons.optim import PPCM

_DATA = torch.Generator().manual_seed(0)
TRUTH, TEST = torch.randn(8, 4, generator=_DATA), torch.randn(500, 8, generator=_DATA)


def new_model():
    """Each agent draws weights of its own, the frozen ones too."""
    torch.manual_seed(dist.get_rank())
    return nn.Sequential(nn.Linear(8, 16).requires_grad_(False), nn.Linear(16, 4))


def new_optimizer(model, **options):
    adamw = torch.optim.AdamW(model[1].parameters(), lr=0.03)
    return PPCM(adamw, model=model, **{"min_agents": 2, **options})


def step(model, optimizer):
    rows = torch.randn(64, 8)
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(rows), (rows @ TRUTH).argmax(1)).backward()
    optimizer.step()


def accuracy(model):
    return (model(TEST).argmax(1) == (TEST @ TRUTH).argmax(1)).float().mean().item()
