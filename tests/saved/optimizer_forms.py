"""The loops whose optimizers tests/stored/ holds, after a few steps."""

from functools import partial

import torch

from fedcons import optim

#: Each form's class, its arguments, and whether it steps with a closure.
FORMS = {
    "ppcm": ("PPCM", {}, True),
    "published ppcm": ("PPCM", {"published": True}, True),
    "ppcm with lr": ("PPCM", {"lr": 0.1}, True),
    "ppcm on batches": ("PPCM", {"lr": 0.1}, False),
    "wagm on batches": ("WAGM", {"lr": 0.1}, False),
    "extend_music on batches": ("ExtendMUSIC", {"lr": 0.05}, False),
    "gradient_tracking": ("GradientTracking", {"lr": 0.1}, False),
    "dpmm": ("DPMM", {}, True),
    "coupled dpmm": ("DPMM", {"equality": None}, True),
    "tracking_admm": ("TrackingADMM", {"equality": None}, True),
}


def quadratic(form):
    name, options, closes = FORMS[form]
    x, rank = torch.zeros(3, dtype=torch.float64, requires_grad=True), torch.distributed.get_rank()
    if "equality" in options:
        options = {"equality": lambda: x.sum() - 1}
    optimizer = getattr(optim, name)([x], tol=0, **options)

    def closure():
        optimizer.zero_grad()
        loss = (x - torch.tensor([1.0, -2.0, 3.0]) * (1 + rank)).square().sum() / 2
        loss.backward()
        return loss

    def step():
        if not closes:
            closure()
        optimizer.step(closure if closes else None)

    return x, optimizer, step


def wrapped():
    """As in tests/stored/models-v2."""
    x, rank = torch.zeros(3, dtype=torch.float64, requires_grad=True), torch.distributed.get_rank()
    optimizer = optim.PPCM(torch.optim.AdamW([x], lr=0.1), compress="int8", mixing="neighbours")

    def step():
        optimizer.zero_grad()
        (x - torch.tensor([1.0, -2.0, 3.0]) * (1 - 3 * rank)).square().sum().backward()
        optimizer.step()

    return x, optimizer, step


#: The mini-batch loops in tests/stored/optimizers-v*: a class, its arguments, and whether it wraps.
LOOPS = {
    "wrapped ppcm": ("PPCM", {"topology": "line"}, True),
    "wrapped dpmm": ("DPMM", {"local_steps": 4, "compress": "int8"}, True),
    "wrapped wagm": ("WAGM", {"compress": "bf16", "match_ddp": False}, True),
    "extend_music with lr": ("ExtendMUSIC", {"lr": 0.05, "momentum": 0.5, "l1": 0.1}, False),
}
#: The forms that take exact steps, and are stored there only as pickles.
PICKLED = {
    "ppcm": ("PPCM", {"step_length": "optimal", "relaxation": 1.2}, False),
    "ppcm with lr": ("PPCM", {"lr": 0.1}, False),
    "published ppcm": ("PPCM", {"published": True, "first_version": True}, False),
    "wagm": ("WAGM", {"lr": 0.1}, False),
    "published wagm": ("WAGM", {"lr": 0.1, "published": True, "decay": 0.3}, False),
    "extend_music": ("ExtendMUSIC", {"local_steps": 2}, False),
    "published extend_music": ("ExtendMUSIC", {"published": True}, False),
    "dpmm": ("DPMM", {"epsilon": "geometric"}, False),
    "coupled dpmm": ("DPMM", {"equality": None, "alpha": 5.0, "relaxation": 0.8}, False),
    "newton": ("Newton", {}, False),
    "lbfgs": ("LBFGS", {"history_size": 2}, False),
    "dgd": ("DGD", {}, False),
    "atc": ("ATC", {}, False),
    "music": ("MUSIC", {"local_steps": 2}, False),
    "fedavg": ("FedAvg", {"local_steps": 4}, False),
    "gradient_tracking": ("GradientTracking", {}, False),
    "tracking_admm": ("TrackingADMM", {"equality": None}, False),
    "pdc_admm": ("PDCADMM", {"equality": None, "gamma": 0.5}, False),
    "iplux": ("IPLUX", {"inequality": None}, False),
}


def loop(form, **more):
    name, options, wraps = (LOOPS | PICKLED)[form]
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    shares = {key: partial(torch.sum, x) for key in ("equality", "inequality") if key in options}
    if wraps:
        return x, getattr(optim, name)(torch.optim.AdamW([x], lr=0.1), **options, **more)
    return x, getattr(optim, name)([x], tol=0, **(options | shares | more))


def loss_of(x, rank):
    goal = torch.tensor([1.0, -2.0, 3.0]) * (rank - 0.7)
    return (x - goal).cosh().sum() / 10


def advance(x, optimizer, steps, closure=False):
    def evaluate():
        optimizer.zero_grad()
        loss = loss_of(x, torch.distributed.get_rank())
        loss.backward()
        return loss

    for _ in range(steps):
        if not closure:
            evaluate()
        optimizer.step(evaluate if closure else None)


def low_rank():
    """As in tests/stored/optimizers-v5/lowrank.pt. Only the matrix is projected."""
    tensors = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in ((9, 8), 5)]
    return tensors, optim.PPCM(torch.optim.AdamW(tensors, lr=0.1), compress="lowrank", rank=2)


def advance_low_rank(tensors, optimizer, steps):
    for _ in range(steps):
        for x in tensors:
            angles = torch.arange(x.numel(), dtype=x.dtype).square() + torch.distributed.get_rank()
            x.grad = x.detach() - angles.sin().view_as(x)
        optimizer.step()
