"""Weights that the user loads in mid-run stay as they were loaded."""

import copy
from functools import partial

import pytest
import torch

from fedcons import optim, spawn
from tests.optim.loop.groups import GROUPS
from tests.optim.loop.loops import (
    assert_balanced,
    both_mixings,
    every_mixing,
    flat,
    local_steps,
    mlp,
    multipliers,
    rank,
    stored,
    summed_mixings,
    train,
    wrapped,
)

pytestmark = pytest.mark.usefixtures("shared_agents")

FORMS = [
    {"mixing": "gradients"},
    {"compress": "lowrank", "rank": 1},
    {"mixing": "all"},
    {"mixing": "all", "compress": "int4", "local_steps": 2},
    {"mixing": "neighbours"},
    {"mixing": "neighbours", "compress": "int8", "method": "DPMM", "local_steps": 2},
    pytest.param({"min_agents": 3, "compress": "int4"}, marks=pytest.mark.fresh_agents),
    pytest.param(
        {"min_agents": 3, "compress": "int4", "mixing": "all"}, marks=pytest.mark.fresh_agents
    ),
]


def train_at(lr, model, optimizer, steps):
    optimizer.param_groups[0]["lr"] = lr
    return train(model, optimizer, steps)


def roll_back_after_a_spike(options):
    model = mlp()
    optimizer = wrapped(model, topology="line", **options)
    train_at(0.01, model, optimizer, range(30))
    optimizer.average()
    good, wanted = copy.deepcopy(model.state_dict()), flat(model)
    train_at(2.0, model, optimizer, range(20))
    assert (flat(model) - wanted).abs().max() > 1
    model.load_state_dict(good)
    return model, optimizer, wanted


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda then: then == "finish")
@pytest.mark.parametrize("then", ["steps", "finish"])
@pytest.mark.parametrize("options", FORMS, ids=str)
def test_a_rollback_is_not_spoilt(options, then):
    def agent():
        model, optimizer, wanted = roll_back_after_a_spike(options)
        if then == "steps":
            train_at(1e-5, model, optimizer, range(2))
        optimizer.finish()
        return (flat(model) - wanted).abs().max().item()

    # Between neighbours, int8 rounds the way back, and the next messages make up for that.
    assert max(spawn(agent, 3)) < (0.05 if options.get("compress") == "int8" else 1e-3)


@both_mixings
def test_the_multipliers_of_the_spike_go_and_the_new_ones_add_up_to_zero(mixing):
    def agent(loaders):
        model = mlp()
        optimizer = wrapped(model, local="sgd", topology="line", mixing=mixing)
        for step in range(40):
            for p in model.parameters():
                p.grad = torch.full_like(p, (rank() - 1) * (1e-3 if step >= 30 else 10.0))
            if step == 30 and rank() in loaders:
                model.load_state_dict(mlp(1).state_dict())
                model[0].weight.data += 100
            optimizer.step()
        return multipliers(optimizer)

    after_all_loaded = spawn(agent, 3, [(0, 1, 2)])
    assert max(mu.abs().max() for mu in after_all_loaded) < 2e-3
    assert_balanced(after_all_loaded)
    assert_balanced(spawn(agent, 3, [(0,)]))


@pytest.mark.slow
@both_mixings
def test_a_loop_that_always_changes_its_weights_keeps_its_multipliers(mixing):
    """Lookahead, written around the optimizer. Only the multipliers reach the pooled optimum."""

    def agent():
        x = torch.zeros(1, requires_grad=True)
        optimizer = optim.PPCM(torch.optim.SGD([x], lr=0.05), mixing=mixing, local_steps=5)
        slow = x.detach().clone()
        for step in range(1, 1201):
            x.grad = (1 + 4 * rank()) * (x.detach() - 6 * rank())
            optimizer.step()
            if step % 5 == 0:
                x.data.copy_(slow.lerp_(x.detach(), 0.5))
        return x.item()

    assert spawn(agent, 2) == pytest.approx([5, 5], abs=0.01)


@every_mixing
def test_a_checkpoint_from_just_after_a_rollback_resumes_bit_for_bit(mixing):
    options = {"mixing": mixing, "local_steps": local_steps(mixing, 4)}

    def agent():
        model, optimizer, _ = roll_back_after_a_spike(options)
        train_at(0.01, model, optimizer, range(1))
        weights, state = stored([model.state_dict(), optimizer.state_dict()])
        wanted = train(model, optimizer, range(1, 30))
        model.load_state_dict(weights)
        optimizer = wrapped(model, topology="line", **options)
        optimizer.load_state_dict(state)
        return torch.equal(train(model, optimizer, range(1, 30)), wanted)

    assert all(spawn(agent, 3))


def quadratic_step(x, optimizer, rank):
    x.grad = (1 + rank) * (x.detach() - torch.linspace(-2, 2, len(x)) * (rank - 0.5))
    optimizer.step()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize(("mixing", "period"), [("all", 1), ("all", 4), ("gradients", 1)])
def test_a_loop_that_clamps_keeps_its_compression_and_reaches_the_optimum(mixing, period, group):
    def script(rank, clamps, **options):
        x = torch.full([2048], 0.3, requires_grad=True)
        sgd = torch.optim.SGD([x], lr=0.1)
        optimizer = optim.PPCM(sgd, mixing=mixing, local_steps=period, compress="int8", **options)
        for _ in range(80):
            quadratic_step(x, optimizer, rank)
            if clamps:
                x.data.clamp_(-1, 1)
        return x.detach(), optimizer.bytes_sent

    (x, sent), (_, plain) = (GROUPS[group](partial(script, clamps=c))[0] for c in (True, False))
    assert sent < 1.05 * plain
    wanted = (torch.linspace(-2, 2, 2048) * 5 / 6).clamp(-1, 1)
    assert (x - wanted).norm() < 0.03 * wanted.norm()


@pytest.mark.parametrize("group", ["fixed", "elastic"])
@pytest.mark.parametrize(
    ("mixing", "habit"), [("all", "lookahead"), ("all", "noise"), ("gradients", "lookahead")]
)
def test_changes_that_are_about_as_long_as_the_steps_keep_the_compression(mixing, habit, group):
    """Where the gradients are mixed, each agent's own noise can only be shared by a whole mean."""

    def script(rank, changes, **options):
        x, slow = torch.full([2048], 5.0, requires_grad=True), torch.full([2048], 5.0)
        sgd = torch.optim.SGD([x], lr=0.002)
        optimizer = optim.PPCM(sgd, mixing=mixing, compress="int4", **options)
        for step in range(1, 22):
            quadratic_step(x, optimizer, rank)
            if changes and habit == "noise":
                x.data += 0.03 * torch.randn(2048)
            elif changes and step % 5 == 0:
                x.data.copy_(slow.lerp_(x.data, 0.5))
        return optimizer.bytes_sent

    sent, plain = (GROUPS[group](partial(script, changes=c))[0] for c in (True, False))
    assert sent < 1.05 * plain


@pytest.mark.parametrize("group", GROUPS)
@summed_mixings
def test_weights_that_are_only_a_few_steps_away_are_not_rounded(mixing, group):
    """The best weights so far are loaded at the end, and they are no new model."""

    def script(rank, **options):
        x = torch.full([2048], 5.0, requires_grad=True)
        sgd = torch.optim.SGD([x], lr=0.002)
        optimizer = optim.PPCM(sgd, mixing=mixing, compress="int4", **options)
        for step in range(12):
            quadratic_step(x, optimizer, rank)
            if step == 3:
                best = x.detach().clone()
        x.data.copy_(best)
        optimizer.finish()
        return torch.equal(x, best)

    assert all(GROUPS[group](script))


@every_mixing
def test_a_change_just_before_a_checkpoint_is_found_on_resuming(mixing):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=mixing, compress="int8")
        train(model, optimizer, range(5))
        model[0].weight.data *= 1.5
        weights, state = stored([model.state_dict(), optimizer.state_dict()])
        wanted = train(model, optimizer, range(5, 9))
        model.load_state_dict(weights)
        optimizer = wrapped(model, mixing=mixing, compress="int8")
        optimizer.load_state_dict(state)
        return torch.equal(train(model, optimizer, range(5, 9)), wanted)

    assert all(spawn(agent, 3))
