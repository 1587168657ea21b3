"""With `model`, frozen weights and buffers are every agent's too."""

import copy

import pytest
import torch
from torch import nn

from fedcons import InputError, optim, spawn
from tests.optim.loop.loops import (
    batch,
    every_mixing,
    local_steps,
    rank,
    stored,
    summed_mixings,
    train,
)

pytestmark = pytest.mark.usefixtures("shared_agents")


def network(seed):
    """Its first layer is frozen and is not given to the optimizer."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(4, 8).requires_grad_(False), nn.BatchNorm1d(8), nn.Linear(8, 1))
    model.register_buffer("features", torch.randn(5))
    return model


def wrap(model, lr=0.01, **options):
    trained = [p for p in model.parameters() if p.requires_grad]
    return optim.PPCM(torch.optim.AdamW(trained, lr=lr), model=model, **options)


def assert_same(found, wanted):
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)


@every_mixing
def test_all_start_from_agent_0s_whole_model_and_what_is_equal_is_not_sent(mixing):
    def build(agent):
        model = network(agent)
        model.register_buffer("mask", torch.ones(500, 500).tril())
        model.register_buffer("graph", torch.eye(3).roll(agent, 0).to_sparse())
        model.register_buffer("flag", torch.tensor(agent == 0), persistent=False)
        return model

    def values(model):
        return [tensor.detach().to_dense() for tensor in (*model.parameters(), *model.buffers())]

    def agent():
        model = build(rank())
        optimizer = wrap(model, mixing=mixing)
        first = stored(values(model))
        train(model, optimizer, range(3))
        return first, optimizer.bytes_sent

    for found, sent in spawn(agent, 3):
        assert_same(found, values(build(0)))
        assert sent < 50_000


@pytest.mark.parametrize(
    "options", [{}, {"mixing": "all"}, {"local_steps": 2, "compress": "int4"}], ids=str
)
def test_batch_norms_statistics_are_the_mean_after_each_exchange(options):
    def agent():
        model, found = network(rank()), []
        optimizer = wrap(model, **options)
        for start in range(0, 8, 2):
            rounds = optimizer.rounds
            train(model, optimizer, [start, start + 1])
            found.append(stored(model.state_dict()))
        return found, (optimizer.rounds - rounds) * options.get("local_steps", 1)

    (first, rounds), *others = spawn(agent, 3)
    for other, _ in others:
        assert_same(other, first)
    assert rounds == 2 * 2  # they ride on the exchanges, whose hops are 2 each

    pooled = network(0)
    for step in range(8):  # the first layer is frozen, so the means do not depend on the training
        pooled(torch.cat([batch(step, agent)[0] for agent in range(3)]))
    torch.testing.assert_close(first[-1]["1.running_mean"], pooled[1].running_mean)
    assert first[-1]["1.num_batches_tracked"] == 8
    assert_same(first[-1]["features"], pooled.features)


@summed_mixings
def test_statistics_of_any_kind_that_training_changes(mixing):
    def changed(agent, step):
        return {
            "num_batches_tracked": torch.tensor(3 * agent + step),
            "running_phase": torch.tensor([1j * agent + step]),
            "running_mean": torch.full([2**18 + 1], float(agent + step)),
            "running_var": torch.tensor(
                [float("nan") if (agent, step) == (1, 2) else agent + step]
            ).float(),
            "running_total": torch.tensor([2**62 + 1 + step]),
        }

    def agent():
        model, found = network(0), []
        for name, values in changed(0, 0).items():
            model.register_buffer(name, values)
        optimizer = wrap(model, mixing=mixing)
        for step in range(1, 4):
            for name, values in changed(rank(), step).items():
                setattr(model, name, values)  # which replaces the tensor
            train(model, optimizer, [step])
            found.append({name: getattr(model, name).clone() for name in changed(0, 0)})
        return found

    wanted = [changed(1, step) for step in range(1, 4)]
    wanted[1]["running_var"] = torch.tensor([3.0])
    for found in spawn(agent, 3):
        assert_same(found, wanted)


@every_mixing
def test_a_whole_model_that_agent_0_loads_late_becomes_everyones(mixing):
    def checkpoint():
        model = network(99)
        model[1].running_mean += 100
        return model.state_dict()

    def agent():
        model = network(rank())
        optimizer = wrap(model, lr=0, mixing=mixing)
        if rank() == 0:
            model.load_state_dict(checkpoint())
        train(model, optimizer, [0])
        return model.state_dict()

    first, *others = spawn(agent, 3)
    assert_same(others, [first] * 2)
    assert_same(first["0.weight"], checkpoint()["0.weight"])
    assert first["1.running_mean"].min() > 80


@every_mixing
def test_each_agents_own_files_give_the_same_bits_of_the_buffers_too(mixing):
    compress = None if mixing == "neighbours" else "int4"
    options = {"mixing": mixing, "local_steps": local_steps(mixing, 4), "compress": compress}

    def agent():
        model = network(rank())
        optimizer = wrap(model, **options)
        train(model, optimizer, range(6))
        weights, state = stored([model.state_dict(), optimizer.state_dict()])
        train(model, optimizer, range(6, 13))
        for before in (True, False):
            again = network(rank())
            if before:
                again.load_state_dict(weights)
            optimizer = wrap(again, **options)
            if not before:
                again.load_state_dict(weights)
            optimizer.load_state_dict(stored(state))
            train(again, optimizer, range(6, 13))
            assert_same(again.state_dict(), model.state_dict())

    spawn(agent, 3)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("shape", "model's features"), ("meta", "features has no values"), ("none", "model is given")],
)
def test_models_that_do_not_match_are_refused_by_name(fault, message):
    def agent():
        model = network(0)
        if rank() == 1 and fault != "none":
            model.features = torch.zeros(6) if fault == "shape" else model.features.to("meta")
        given = None if (rank(), fault) == (1, "none") else model
        with pytest.raises(InputError, match=message):
            optim.PPCM(torch.optim.SGD(model[2].parameters()), model=given)

    spawn(agent, 2)


@pytest.mark.parametrize("cache", ["grows", "grows after riding", "appears"])
@every_mixing
def test_a_cache_that_differs_in_shape_stays_each_agents_own(mixing, cache):
    def agent():
        model = network(0)
        model.register_buffer("cache", None if cache == "appears" else torch.zeros(2))
        optimizer = wrap(model, mixing=mixing)
        if cache == "grows after riding":
            model.cache += rank()
        train(model, optimizer, range(2))
        if rank():
            model.cache = torch.arange(2.0 + rank())
        own = copy.deepcopy(model.cache)
        train(model, optimizer, range(2))
        rounds = optimizer.rounds
        train(model, optimizer, range(1))
        rounds = optimizer.rounds - rounds
        optimizer.average()
        assert_same(model.cache, own)
        return model[1].running_mean, rounds

    means, rounds = zip(*spawn(agent, 3), strict=True)
    assert_same(means[1:], means[:2])
    assert rounds[0] == (1 if mixing == "neighbours" else 2)
