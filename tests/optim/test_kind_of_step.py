"""The rule in docs/python.md that chooses between an exact step and a mini-batch step."""

import pytest
import torch

from fedcons import optim, spawn

pytestmark = pytest.mark.usefixtures("shared_agents")

METHODS = [optim.PPCM, optim.WAGM, optim.ExtendMUSIC, optim.DPMM]


def take_steps(make, count, with_closure=True):
    """Returns the parameters, and the kind of step whose state the optimizer then holds."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = make([x])
    goal = 1 + (torch.distributed.get_rank() if torch.distributed.is_initialized() else 0)

    def closure():
        optimizer.zero_grad()
        loss = (x - goal).cosh().sum()
        loss.backward()
        return loss

    for _ in range(count):
        if not with_closure:
            closure()
        optimizer.step(closure if with_closure else None)
    return x.tolist(), "mini-batch" if "engine" in optimizer.state_dict()["fedcons"] else "exact"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "with_closure", "kind"),
    [
        ({}, True, "exact"),
        ({"match_ddp": False}, True, "exact"),
        ({"lr": 0.1}, True, "exact"),
        ({"lr": 0.1, "match_ddp": False}, True, "exact"),
        ({"lr": 0.1}, False, "mini-batch"),
        ({"lr": 0.1, "momentum": 0.5}, True, "mini-batch"),
        ({"lr": 0.1, "compress": "int8"}, True, "mini-batch"),
        ({"lr": 0.1, "mixing": "all"}, True, "mini-batch"),
        ({"lr": 0.1, "mixing": "neighbours"}, True, "exact"),
    ],
    ids=str,
)
def test_the_rule(method, options, with_closure, kind):
    assert take_steps(lambda x: method(x, **options), 1, with_closure)[1] == kind


@pytest.mark.parametrize("method", METHODS)
def test_a_wrapped_optimizer_and_local_steps(method):
    assert take_steps(lambda x: method(torch.optim.SGD(x)), 1)[1] == "mini-batch"
    kind = take_steps(lambda x: method(x, lr=0.1, local_steps=2), 1)[1]
    assert kind == ("exact" if method is optim.ExtendMUSIC else "mini-batch")


def test_match_ddp_leaves_the_steps_with_a_closure_as_they_are():
    def agent():
        return [
            [
                take_steps(lambda x, m=method, f=flag: m(x, lr=0.1, match_ddp=f), 5)
                for method in METHODS
            ]
            for flag in (True, False)
        ]

    for matched, unmatched in spawn(agent, 2):
        assert matched == unmatched
