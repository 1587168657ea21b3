"""Mixing with all gives every agent one model, which is the one that DDP would."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from fedcons import optim, spawn
from tests.optim.loop.loops import (
    assert_balanced,
    batch,
    flat,
    loss_at,
    mlp,
    multipliers,
    rank,
    stored,
    summed_mixings,
    train,
    wrapped,
)

pytestmark = pytest.mark.usefixtures("shared_agents")


def assert_same_bits(each):
    assert all(torch.equal(found, each[0]) for found in each)


def test_the_default_depends_on_the_method_and_on_what_it_is_given():
    def agent():
        found = {}
        for method in ("PPCM", "ExtendMUSIC", "DPMM", "WAGM"):
            model, other = mlp(), mlp()
            found[method] = train(model, wrapped(model, method), range(3))
            short = getattr(optim, method)(other.parameters(), lr=0.01)
            found[method, "given parameters"] = train(other, short, range(3))
        return found

    first, second = spawn(agent, 2)
    equal = [name for name in first if torch.equal(first[name], second[name])]
    assert equal == ["PPCM", "ExtendMUSIC", "DPMM"]


@pytest.mark.parametrize(("sign", "period"), [(1, 1), (-1, 4)])
def test_the_iteration_is_the_one_in_the_manual(sign, period):
    """Against a NumPy transcription, for SGD, whose r is 1."""
    rng = np.random.default_rng(0)
    goals, curvatures, lrs = rng.normal(size=(4, 3)), rng.uniform(1, 2, (4, 3)), rng.random(20) / 10
    lrs[0], lrs[9] = 0.1, 1e-5

    def agent():
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        sgd = torch.optim.SGD([x], maximize=sign < 0)
        optimizer = optim.PPCM(sgd, mixing="all", local_steps=period)
        for lr in lrs:
            optimizer.param_groups[0]["lr"] = lr
            x.grad = sign * torch.tensor(curvatures[rank()] * (x.detach().numpy() - goals[rank()]))
            optimizer.step()
        return x.detach().numpy(), multipliers(optimizer).numpy(), optimizer.disagreement

    x, mu = np.zeros((2, 4, 3))
    for own_lrs in lrs.reshape(-1, period):
        for lr in own_lrs:
            x = x - lr * (curvatures * (x - goals) - mu)
        excess = x - x.mean(axis=0)
        mu = mu - np.clip(0.1 * period**0.8, 0.25, 0.4) * excess / np.maximum(own_lrs, 0.001).sum()
        x = x - excess
    found, corrections, disagreements = zip(*spawn(agent, 4), strict=True)
    np.testing.assert_allclose(found, x, atol=1e-12)
    np.testing.assert_allclose(corrections, -sign * mu, atol=1e-10)
    np.testing.assert_allclose(disagreements, np.linalg.norm(excess, axis=1) / np.linalg.norm(x[0]))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("topology", ["ring", "star", "line", "complete", "grid"])
def test_wrapped_sgd_takes_ddps_steps(topology):
    """The multipliers cancel in the mean, so this is SGD on the weighted mean of the losses."""

    def agent():
        model = mlp(rank())
        optimizer = wrapped(
            model, local="nesterov", mixing="all", topology=topology, weight=1 + rank()
        )
        return train(model, optimizer, range(15))

    model = mlp()
    optimizer = torch.optim.SGD(model.parameters(), 0.02, 0.9, nesterov=True)
    for step in range(15):
        optimizer.zero_grad()
        for site in range(4):
            x, y = batch(step, site)
            ((model(x) - y).square().mean() * (1 + site) / 10).backward()
        optimizer.step()
    found = spawn(agent, 4)
    assert_same_bits(found)
    torch.testing.assert_close(found[0], flat(model))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64])
def test_after_each_exchange_all_hold_the_same_bits(dtype):
    def agent():
        found = []
        for compress in (None, "bf16", "int8", "int4"):
            torch.manual_seed(rank())
            model = nn.Sequential(nn.Linear(4, 301), nn.Tanh(), nn.Linear(301, 1)).to(dtype)
            local = torch.optim.SGD(model.parameters(), lr=0.005)
            optimizer = optim.PPCM(local, local_steps=2, compress=compress)
            first = loss_at(model, 0).item()
            path = torch.stack([train(model, optimizer, [step]) for step in range(9)])
            optimizer.finish()
            losses = torch.tensor([first, loss_at(model, 0).item()])
            found.append((path[0::2], path[1::2], flat(model), multipliers(optimizer), losses))
        return found

    for results in zip(*spawn(agent, 3), strict=True):
        between, exchanged, last, mus, losses = zip(*results, strict=True)
        assert not torch.equal(between[0], between[1])
        assert_same_bits(exchanged)
        assert_same_bits(last)
        assert_balanced(mus)
        assert sum(losses)[1] < 0.5 * sum(losses)[0]


@pytest.mark.slow_if(lambda compress: compress != "int4")
@pytest.mark.parametrize(
    ("topology", "compress", "copies"),
    [
        ("ring", None, [4 / 3] * 3),
        ("ring", "int4", [4 / 3 * 132 / 1024] * 3),
        ("star", "int8", np.array([2, 1, 1]) * 260 / 1024),
    ],
)
def test_a_model_of_several_waves(topology, compress, copies):
    size = 5_000_000

    def gradient(agent):
        return torch.randn(size, generator=torch.Generator().manual_seed(agent))

    def agent():
        x = torch.ones(size, requires_grad=True)
        sgd = torch.optim.SGD([x], lr=1)
        optimizer = optim.PPCM(sgd, mixing="all", topology=topology, compress=compress)
        optimizer.average()  # so that starting is not counted
        x.grad, sent, rounds = gradient(rank()), optimizer.bytes_sent, optimizer.rounds
        optimizer.step()
        error = (x.detach() - 1 + sum(map(gradient, range(3))) / 3).abs().max().item()
        return error, (optimizer.bytes_sent - sent) / x.nbytes, optimizer.rounds - rounds

    errors, sent, rounds = zip(*spawn(agent, 3), strict=True)
    assert max(errors) < {None: 1e-6, "int8": 0.03, "int4": 0.5}[compress]
    assert sent == pytest.approx(copies, rel=0.01)
    assert min(rounds) > 2


def test_rounding_errors_do_not_add_up():
    gradient = torch.linspace(0.01, 1, 256)

    def agent():
        x = torch.zeros(256, requires_grad=True)
        optimizer = optim.WAGM(torch.optim.SGD([x], lr=1), mixing="all", compress="int4")
        for _ in range(100):
            x.grad = gradient * rank()
            optimizer.step()
        return x.detach()

    # The smallest gradients are under half a unit, and rounding alone would never move them.
    torch.testing.assert_close(spawn(agent, 3)[0], -100 * gradient, atol=0.2, rtol=0)


def test_the_multipliers_stay_balanced_when_steps_are_tiny_beside_the_weights():
    def agent():
        x = torch.linspace(1, 2, 999).requires_grad_()
        optimizer = optim.PPCM(torch.optim.SGD([x], lr=1e-6), mixing="all")
        for _ in range(100):
            x.grad = torch.randn(999) + rank()
            optimizer.step()
        return multipliers(optimizer)

    assert_balanced(spawn(agent, 3))


def test_finishing_together_changes_nothing():
    def agent():
        model = mlp()
        optimizer = wrapped(model, local_steps=2)
        before = train(model, optimizer, range(6))
        optimizer.finish()
        optimizer.finish()
        return optimizer.steps, torch.equal(before, flat(model))

    assert spawn(agent, 3) == [(6, True)] * 3


@pytest.mark.slow
@summed_mixings
def test_a_plateau_is_seen_at_every_agent_at_once(mixing):
    def agent():
        model, (x, y) = mlp(rank()), batch(0, agent=1)
        optimizer = wrapped(model, mixing=mixing)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=1)
        while optimizer.param_groups[0]["lr"] > 1e-3:  # which would hang if they disagreed
            train(model, optimizer, range(optimizer.steps, optimizer.steps + 3))
            scheduler.step((model(x) - y).square().mean().item())
        return optimizer.steps, stored(model.state_dict())

    first, *others = spawn(agent, 3)
    for other in others:
        torch.testing.assert_close(other, first, atol=0, rtol=0)


def test_a_tensor_that_is_frozen_between_exchanges_ends_the_same_everywhere():
    def agent():
        model = mlp()
        optimizer = wrapped(model, local_steps=4, compress="int4")
        train(model, optimizer, range(6))
        model[0].requires_grad_(False)
        return train(model, optimizer, range(6, 12))

    assert_same_bits(spawn(agent, 3))


@summed_mixings
def test_parameters_may_be_given_other_memory_between_steps(mixing):
    def agent():
        found = []
        for rebinds in (False, True):
            model = mlp()
            optimizer = wrapped(model, mixing=mixing)
            values = train(model, optimizer, range(3))
            if rebinds:
                nn.utils.vector_to_parameters(values, model.parameters())
            found.append(train(model, optimizer, range(3, 6)))
        return found

    for found in spawn(agent, 2):
        assert_same_bits(found)


@pytest.mark.parametrize(
    ("compress", "wanted"), [(None, [0.0, -0.5, 1.0]), ("bf16", [0.0, 0.0, 1.0])]
)
def test_a_parameter_that_a_step_destroys_spoils_no_other(compress, wanted):
    """The second value is lost at agent 0, and the third at every agent."""

    def agent():
        x = torch.ones(3, requires_grad=True)
        local = torch.optim.SGD([x], lr=1)

        def destroy(*_):
            x.detach()[2 if rank() else 1 :] = 1e30 if rank() == 2 else torch.nan

        optimizer, hook = (
            optim.PPCM(local, mixing="all", compress=compress),
            local.register_step_post_hook(destroy),
        )
        x.grad = torch.full([3], float(rank()))
        optimizer.step()
        found = x.tolist()
        hook.remove()
        optimizer.step()
        return found, multipliers(optimizer)

    found, mus = zip(*spawn(agent, 3), strict=True)
    assert found == (wanted,) * 3
    assert_balanced(mus)


def _speed(adam, x):
    """Return how many times lr the momentum would move each value back, with default betas."""
    state = adam.state[x]
    momentum = state["exp_avg"] / (1 - 0.9 ** state["step"])
    return momentum / (state["exp_avg_sq"] / (1 - 0.999 ** state["step"])).sqrt()


@pytest.mark.parametrize("options", [{}, {"amsgrad": True, "maximize": True}], ids=str)
@pytest.mark.parametrize("compress", [None, "int8"])
def test_after_local_steps_adams_momentum_has_the_agents_mean_speed(compress, options):
    """Under steady gradients Adam's speed is 1 or −1, and here a third of the agents go against."""

    def agent():
        x = torch.zeros(2, 3, 2, 2).to(memory_format=torch.channels_last).requires_grad_()
        adam = torch.optim.Adam([x], lr=0.01, **options)
        optimizer = optim.PPCM(adam, local_steps=4, compress=compress, match_ddp=False)
        for _ in range(4):
            x.grad = torch.full_like(x, [5.0, 0.1, -2.0][rank()])
            optimizer.step()
        return _speed(adam, x)

    for speed in spawn(agent, 3):
        torch.testing.assert_close(speed, torch.full_like(speed, -1 / 3 if options else 1 / 3))


@pytest.mark.parametrize(("compress", "share"), [(None, 1), ("int8", 1 / 4)])
def test_with_compress_most_of_adams_momentum_comes_from_the_means_move(compress, share):
    """All agents have the same gradients, so none drifts. Weight decay must be left out."""

    def four_steps(wrap):
        x = torch.full([3], 5.0, requires_grad=True)
        adam = torch.optim.AdamW([x], lr=0.01, weight_decay=0.1)
        optimizer, speeds = wrap(adam), []
        for gradient in (1.0, 1.0, 1.0, -3.0):
            x.grad = torch.full_like(x, gradient)
            optimizer.step()
            speeds.append(_speed(adam, x))
        return torch.stack(speeds)

    def agent():
        return four_steps(partial(optim.PPCM, local_steps=4, compress=compress, match_ddp=False))

    plain = four_steps(lambda adam: adam)
    wanted = share * plain[-1] + (1 - share) * plain.mean(dim=0)
    for speeds in spawn(agent, 2):
        torch.testing.assert_close(speeds[-1], wanted, atol=0.005, rtol=0)


@pytest.mark.parametrize("change", [0.005, 1])
def test_a_move_that_adam_did_not_make_gives_it_no_speed(change):
    def agent():
        x = torch.full([3], 9.0, requires_grad=True)
        adam = torch.optim.Adam([x], lr=0.001)
        optimizer = optim.PPCM(adam, local_steps=2, compress="int8", match_ddp=False)
        for _ in range(2):
            x.grad = torch.ones(3)
            optimizer.step()
            x.detach().sub_(change)
        return _speed(adam, x).max().item()

    assert spawn(agent, 2) == pytest.approx([1, 1], abs=1e-4)
