"""What users expect of any torch.optim class."""

import io

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn

from fedcons import AgentLostError, DivergedError, InputError, optim, spawn
from tests.optim.problems import AGENTS, CASES, SHARED, build

pytestmark = pytest.mark.usefixtures("shared_agents")

ORDINARY = ["PPCM", "WAGM", "ExtendMUSIC"]


def descend(optimizer, loss, steps=2000):
    def closure():
        value = loss()
        value.backward()
        return value

    for _ in range(steps):
        if not optimizer.converged:
            optimizer.step(closure)
    return optimizer.converged


def coupled(name):
    model = nn.Linear(3, 1).double()
    nn.init.constant_(model.weight, dist.get_rank())
    nn.init.zeros_(model.bias)
    optimizer = getattr(optim, name)(
        model.parameters(), equality=lambda: model.weight.sum() - 1, tol=0
    )

    def closure():
        loss = (model.weight - dist.get_rank()).cosh().sum() + model.bias.square().sum()
        loss.backward()
        return loss

    return model, optimizer, closure


def resumes_exactly(make):
    def advance(optimizer, closure):
        for _ in range(10):
            if optimizer.param_groups[0]["lr"]:
                optimizer.zero_grad()
                closure()
                optimizer.step()
            else:
                optimizer.step(closure)

    model, optimizer, closure = make()
    advance(optimizer, closure)
    torch.save([model.state_dict(), optimizer.state_dict()], saved := io.BytesIO())
    advance(optimizer, closure)

    again, optimizer, closure = make()
    states = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
    again.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    advance(optimizer, closure)
    return all(map(torch.equal, model.parameters(), again.parameters())) and bool(
        model.weight.any()
    )


@pytest.mark.slow_if(lambda problem, options: problem == "closure" and not options)
@pytest.mark.parametrize(
    ("name", "problem", "options"),
    [(name, problem, {}) for name in SHARED for problem in ("elastic net in a box", "closure")]
    + [(name, "closure", {"lr": 0.1, "dtype": torch.float32}) for name in ORDINARY]
    + [
        ("PPCM", "ridge", {"published": True}),
        ("DPMM", "hinge", {}),
        ("Newton", "hinge", {}),
        ("DPMM", "private ball", {}),
    ],
    ids=str,
)
def test_save_and_load_give_the_same_bits(name, problem, options):
    case = CASES[problem]
    assert all(spawn(resumes_exactly, AGENTS, [lambda: build(case, name, tol=0, **options)]))


@pytest.mark.parametrize("name", ["DPMM", "TrackingADMM", "PDCADMM", "IPLUX"])
def test_save_and_load_with_coupled_constraints(name):
    assert all(spawn(resumes_exactly, AGENTS, [lambda: coupled(name)]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["WAGM", "ExtendMUSIC"])  # recipes/minibatch.py has PPCM
def test_an_mlp_learns_digits_sorted_by_label(name):
    x, y = load_digits(return_X_y=True)
    x, y = torch.tensor(x / 16, dtype=torch.float32), torch.tensor(y)
    held_out = torch.arange(len(y)) % 5 == 0

    def agent():
        torch.manual_seed(dist.get_rank())
        rows = y[~held_out].argsort(stable=True).chunk(4)[dist.get_rank()]
        own_x, own_y = x[~held_out][rows], y[~held_out][rows]
        model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        optimizer = getattr(optim, name)(model.parameters(), lr=0.1)
        for _ in range(1500):
            batch = torch.randint(len(rows), [32])
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(own_x[batch]), own_y[batch]).backward()
            optimizer.step()
        return (model(x[held_out]).argmax(1) == y[held_out]).float().mean().item()

    assert min(spawn(agent, 4)) >= 0.92


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["PPCM", "ExtendMUSIC", "DPMM", "Newton", "LBFGS"])
def test_odd_parameters_and_a_late_group(name):
    def agent():
        rank = dist.get_rank()
        scalar = torch.tensor(float(rank), dtype=torch.float64, requires_grad=True)
        strided = torch.zeros(3, 2, dtype=torch.float64).t().requires_grad_()
        frozen, late = (
            torch.full([2], 5.0 + rank),
            torch.zeros(1, dtype=torch.float64, requires_grad=True),
        )
        rare = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        goal = torch.arange(6.0).reshape(2, 3)

        def loss():
            total = (
                (scalar - rank) ** 2
                + (strided - goal * rank).square().sum()
                + (late - 4).square().sum()
            )
            return total + (rare - 7).square().sum() if rank else total  # no gradient on agent 0

        optimizer = getattr(optim, name)([scalar, strided, frozen, rare])
        assert descend(optimizer, loss)
        assert late.item() == 0
        optimizer.add_param_group({"params": [late], "weight_decay": 2.0})
        assert descend(optimizer, loss)
        return np.r_[scalar.item(), strided.detach().flatten(), frozen, rare.item(), late.item()]

    for values in spawn(agent, 3):
        np.testing.assert_allclose(values, [1, 0, 1, 2, 3, 4, 5, 5, 5, 7, 2], atol=1e-5)


@pytest.mark.parametrize("name", ORDINARY)
def test_schedulers_hooks_and_clipping_act_as_on_sgd(name):
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = getattr(optim, name)([x], lr=0.1)  # no process group: a single agent
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step < 3))
    seen = []
    optimizer.register_step_post_hook(lambda *_: seen.append(x.item()))
    for _ in range(6):
        optimizer.zero_grad()
        (1000 * x).sum().backward()
        nn.utils.clip_grad_norm_([x], 1.0)
        optimizer.step()
        scheduler.step()
    assert len(seen) == 6
    assert -0.6 < seen[2] < seen[1] < seen[0] < 0
    assert seen[4] == seen[5]


def test_two_optimizers_in_one_process():
    def agent():
        a, b = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (2, 3))
        first, second = optim.PPCM([a], topology="line"), optim.DPMM([b], topology="star")
        while not (first.converged and second.converged):
            descend(first, lambda: (a - dist.get_rank()).square().sum(), 1)
            descend(second, lambda: (b + 2 * dist.get_rank()).square().sum(), 1)
        return a.tolist() + b.tolist()

    np.testing.assert_allclose(spawn(agent, 3), [[1, 1, -2, -2, -2]] * 3, rtol=1e-5)


@pytest.mark.parametrize("name", ORDINARY)
def test_uneven_loops_finish_and_average_their_buffers(name):
    def agent():
        rank = dist.get_rank()
        model = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))
        optimizer = getattr(optim, name)(model.parameters(), lr=0.05)
        for _ in range(2):
            for _ in range(3 + 4 * rank):
                optimizer.zero_grad()
                model(torch.randn(8, 2) + rank).square().mean().backward()
                optimizer.step()
            optimizer.finish()
        before = model[0].running_mean.clone()
        optimizer.average(model)
        return before, model.state_dict()

    means, states = zip(*spawn(agent, 3), strict=True)
    torch.testing.assert_close(states[0], states[2], rtol=0, atol=0)
    torch.testing.assert_close(states[0]["0.running_mean"], sum(means) / 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda r, p: optim.PPCM([p(2 + r)]),
            r"shape of parameter 0: agent 0 has \[2\] and agent 1 has \[3\]",
        ),
        (lambda r, p: optim.PPCM([p(2)], lr=1 + r), "lr: agent 0 has 1.0 and agent 1 has 2.0"),
        (lambda r, p: optim.PPCM([p(2)], tol=r), "tol"),
        (lambda r, p: (optim.PPCM, optim.WAGM)[r]([p(2)]), '"PPCM" and agent 1 has "WAGM"'),
        (lambda r, p: optim.PPCM([p(2)], topology=("ring", "star")[r]), "topology"),
        (lambda r, p: optim.ExtendMUSIC([p(2)], local_steps=1 + r), "local_steps"),
    ],
)
def test_differences_are_named_on_every_agent(make, message):
    def agent():
        try:
            make(dist.get_rank(), lambda n: torch.zeros(n, requires_grad=True))
        except InputError as error:
            return error

    for error in spawn(agent, 2):
        with pytest.raises(InputError, match=message):
            raise error


@pytest.mark.parametrize("name", SHARED)
def test_a_loss_that_is_not_finite_is_reported_and_not_spread(name):
    def agent():
        x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        optimizer = getattr(optim, name)([x], tol=0)

        def loss():
            poisoned = dist.get_rank() == 2 and optimizer.steps >= 1
            return (x - dist.get_rank()).cosh().sum() * (float("nan") if poisoned else 1)

        try:
            descend(optimizer, loss, 50)
        except DivergedError as error:
            return str(error), bool(x.isfinite().all())

    ((message, finite),) = set(spawn(agent, 4))
    assert "agent 2" in message
    assert finite


@pytest.mark.fresh_agents
def test_an_agent_that_raises_in_its_closure_is_named():
    def agent():
        x = torch.ones(1, requires_grad=True)
        optimizer = optim.PPCM([x], topology="line", tol=0)
        try:
            descend(
                optimizer,
                lambda: x.square().sum() * (1 / (dist.get_rank() != 3 or optimizer.steps < 5)),
            )
        except AgentLostError as error:
            return error.agent
        except ZeroDivisionError:
            return "own"

    assert spawn(agent, 4) == [3, 3, 3, "own"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr must be"),
        ({"bounds": (1, 0)}, "low at most high"),
        ({"bounds": (torch.zeros(5), None)}, "do not fit"),
        ({"topology": "rign"}, "did you mean 'ring'"),
        ({"step_length": "optimum"}, "did you mean 'optimal'"),
        ({"weight": float("nan")}, "weight must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        optim.PPCM([torch.zeros(2, requires_grad=True)], **options)


def test_a_step_needs_a_closure_or_a_step_size():
    with pytest.raises(ValueError, match="needs a closure"):
        optim.PPCM([torch.zeros(2, requires_grad=True)]).step()
