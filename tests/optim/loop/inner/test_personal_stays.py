"""Personal tensors are in an agent's own saved states, and in no message."""

import copy
import pickle
from collections import defaultdict
from functools import partial
from unittest import mock

import cloudpickle
import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_

from fedcons import optim, spawn
from tests.network.in_memory import Link
from tests.optim.loop.group.elastic.simulation import Simulation
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.inner.test_personal_step import (
    PERSONAL,
    Coupled,
    Net,
    adamw,
    assert_equal,
    every_group,
    is_shared,
    made,
    part,
    train,
)
from tests.optim.loop.loops import every_mixing, local_steps, stored


@pytest.mark.slow_after_first
@every_mixing
def test_no_message_depends_on_a_personal_value(mixing):
    def overheard(script):
        sent, post = defaultdict(list), Link.post

        def watched(link, what, outgoing, incoming):
            if outgoing is not None:
                sent[link.rank, link.peer].append(outgoing.row[:-1].tobytes())
            return post(link, what, outgoing, incoming)

        with mock.patch.object(Link, "post", watched):
            fixed(script)
        return sent

    def script(rank, value, **options):
        model = Net(rank)
        model.head.spare = nn.Identity()  # which the loss of the shared tensors does not touch
        model.head.spare.weight = nn.Parameter(torch.full([value], value + rank / 2))
        model.head.spare.register_buffer("seen", torch.full([3], value + rank))
        options |= {"mixing": mixing, "local_steps": local_steps(mixing, 2)}
        optimizer = optim.PPCM(adamw(model.parameters()), model=model, personal=PERSONAL, **options)
        for step in range(6):
            optimizer.zero_grad()
            (model.loss(step, rank) + model.head.spare.weight.square().sum()).backward()
            model.head.spare.seen *= 2
            if mixing == "gradients":
                optimizer.synchronize()
                clip_grad_norm_(model.parameters(), 0.1)
            optimizer.step()
            if step == 2:  # the agents compare their optimizers' states, and send one of them
                state = stored(optimizer.state_dict())
                state["state"][max(state["state"])]["exp_avg"] *= rank
                optimizer.load_state_dict({**state, "fedcons": {}})
        optimizer.finish()
        optimizer.average()

    first, second = (overheard(partial(script, value=value)) for value in (1, 2))
    assert first == second
    assert sum(map(len, first.values())) > 30


@pytest.mark.slow_after_first
@pytest.mark.parametrize("make", [adamw, Coupled])
@every_mixing
def test_an_agents_own_files_resume_bit_for_bit(mixing, make):
    def script(rank, **options):
        options |= {"mixing": mixing, "local_steps": local_steps(mixing, 2)}
        model, optimizer = made(rank, make, **options)
        train(model, optimizer, rank, range(3))
        weights, state = stored([model.state_dict(), optimizer.state_dict()])
        calls = getattr(optimizer, "calls", 0)
        train(model, optimizer, rank, range(3, 7))
        optimizer.finish()

        resumed, optimizer = made(rank, make, **options)
        optimizer.load_state_dict(state)
        optimizer.optimizer.calls = calls  # which its own state dict lacks
        resumed.load_state_dict(weights)
        train(resumed, optimizer, rank, range(3, 7))
        optimizer.finish()
        torch.testing.assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)

    fixed(script)


@every_group
@pytest.mark.parametrize("loads_weights", [False, True])
def test_agent_0s_personal_state_is_used_only_with_its_personal_weights(group, loads_weights):
    def first_run(rank, **options):
        model, optimizer = made(rank, **options)
        train(model, optimizer, rank, range(3))
        optimizer.finish()
        return model.state_dict(), optimizer.state_dict()

    def second_run(rank, **options):
        model = Net(0 if loads_weights else 2 * (rank > 0))
        optimizer = optim.PPCM(adamw(model.parameters()), model=model, personal=PERSONAL, **options)
        weights, state = stored(saved)
        is_whole = loads_weights or rank == 0
        model.load_state_dict({n: t for n, t in weights.items() if is_whole or is_shared(n)}, False)
        optimizer.load_state_dict(state)
        train(model, optimizer, rank, range(3, 5))
        optimizer.finish()
        return [optimizer.state[m.weight]["step"].item() for m in (model.first, model.head[0])]

    saved = fixed(first_run)[0]
    own_steps = 5 if loads_weights else 2
    assert GROUPS[group](second_run) == [[5, 5], [5, own_steps], [5, own_steps]]


@pytest.mark.slow
@pytest.mark.usefixtures("shared_agents")
def test_the_short_form_its_copies_and_its_state_go_on_with_the_same_bits():
    def agent():
        rank, results = torch.distributed.get_rank(), []
        model = Net(rank)
        optimizer = optim.PPCM(
            model.parameters(), 0.05, momentum=0.9, model=model, personal=PERSONAL
        )
        train(model, optimizer, rank, range(3))
        copies = [
            copy.deepcopy((model, optimizer)),
            pickle.loads(cloudpickle.dumps((model, optimizer))),
        ]
        fresh = Net(rank)
        loaded = optim.PPCM(fresh.parameters(), 0.05, momentum=0.9, model=fresh, personal=PERSONAL)
        loaded.load_state_dict(stored(optimizer.state_dict()))  # which has the trained values
        for each, its_optimizer in [(model, optimizer), *copies, (fresh, loaded)]:
            train(each, its_optimizer, rank, range(3, 6))
            its_optimizer.finish()
            results.append(list(each.parameters()))
        return all(all(map(torch.equal, each, results[0])) for each in results)

    assert spawn(agent, 2) == [True, True]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fetches", [True, False])
@pytest.mark.parametrize("mixing", ["gradients", "all"])
def test_an_agent_that_returns_or_lags_keeps_its_own(mixing, fetches):
    """Agent 0 is killed and loads its older checkpoint, and agent 3 is slow."""
    simulation, saved, results = Simulation(0, 4), {}, {}
    simulation.fetches = fetches

    def program(process):
        process.leave, process.loaded_training, rank = lambda reason: None, 0, process.rank
        model, optimizer = made(rank, mixing=mixing, min_agents=2, timeout=1)
        own = part(model, shared=False)
        twins = copy.deepcopy(own)
        plain, batches = adamw(twins), 0
        if returns := rank in saved:
            weights, state, twins, plain, batches = saved[rank]
            model.load_state_dict(weights)
            optimizer.load_state_dict(state)
        while optimizer.steps < 50:
            process.sleep(0.2 if rank == 3 else 0.05)
            train(model, optimizer, rank, [batches := batches + 1])
            for twin, parameter in zip(twins, own, strict=True):
                twin.grad = parameter.grad
            if not returns:  # its first gradient is of weights that it has given up
                plain.step()
            returns = False
            if batches == 5:
                state = model.state_dict(), optimizer.state_dict(), twins, plain, batches
                saved[rank] = copy.deepcopy(state)
        optimizer.finish()
        is_own = all(map(torch.equal, own, twins)) and model.norm.num_batches_tracked == batches
        results[rank] = model, batches, is_own
        process.leave("it has ended")

    for rank in range(4):
        simulation.world.at(0, partial(simulation.world.launch, rank, program))
    simulation.world.at(1.5, lambda: simulation.process(0).kill())
    simulation.world.at(2.2, partial(simulation.world.launch, 0, program))
    simulation.run()
    models, batches, are_own = zip(*(results[rank] for rank in range(4)), strict=True)
    assert all(are_own)
    assert 10 < batches[0] < 45 and batches[3] < 40
    assert_equal(models, models)


@every_group
def test_a_run_that_shared_everything_can_go_on_with_personal_tensors(group):
    def script(rank, **options):
        model = Net(0)
        optimizer = optim.PPCM(adamw(model.parameters()), model=model, personal=PERSONAL, **options)
        model.load_state_dict(weights)
        optimizer.load_state_dict(stored(state))
        train(model, optimizer, rank, [3])
        optimizer.finish()
        return model.head[0].weight, optimizer.steps

    def by_one_optimizer(rank):
        model = Net(0)
        plain = adamw(model.parameters())
        model.load_state_dict(weights)
        plain.load_state_dict(stored(state))
        train(model, plain, rank, [3])
        return model.head[0].weight, 4

    model = Net(0)
    optimizer = optim.PPCM(adamw(model.parameters()), model=model)
    train(model, optimizer, 0, range(3))
    weights, state = model.state_dict(), optimizer.state_dict()
    expected = [by_one_optimizer(rank) for rank in range(AGENTS)]
    torch.testing.assert_close(GROUPS[group](script), expected, rtol=0, atol=0)
