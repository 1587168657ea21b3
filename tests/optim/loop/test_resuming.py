"""Checkpoints of mini-batch loops."""

import pytest
import torch
from torch.optim import lr_scheduler

from fedcons import optim, spawn
from tests.optim.loop.loops import (
    LOCAL,
    assert_balanced,
    assert_tied,
    every_mixing,
    flat,
    local_steps,
    mlp,
    multipliers,
    rank,
    stored,
    summed_mixings,
    ties,
    train,
    wrapped,
)

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("PPCM", {}),
        ("WAGM", {"compress": "bf16"}),
        ("ExtendMUSIC", {"compress": "int8"}),
        ("DPMM", {"local_steps": 4}),
    ],
)
@every_mixing
def test_each_agents_own_files_give_the_same_bits(mixing, method, options):
    if "local_steps" in options:
        options = {"local_steps": local_steps(mixing, options["local_steps"])}

    def build(weights=None):
        model = mlp(rank())
        if weights:
            model.load_state_dict(weights)
        optimizer = wrapped(model, method, topology="line", mixing=mixing, **options)
        return model, optimizer, lr_scheduler.CosineAnnealingLR(optimizer, 40)

    def agent():
        found = []
        for cut, averages in [(12, False), (13, False), (14, True)]:
            parts = model, optimizer, scheduler = build()
            train(model, optimizer, range(cut), scheduler)
            if averages:
                optimizer.average(model)
            saved = stored([part.state_dict() for part in parts])
            unbroken = train(model, optimizer, range(cut, 24), scheduler)
            for before in (True, False):
                parts = model, optimizer, scheduler = build(saved[0] if before else None)
                for part, state in list(zip(parts, stored(saved), strict=True))[before:]:
                    part.load_state_dict(state)
                optimizer.load_state_dict(stored(optimizer.state_dict()))  # as Accelerate does
                found.append(
                    torch.equal(unbroken, train(model, optimizer, range(cut, 24), scheduler))
                )
        return found

    assert spawn(agent, 3) == [[True] * 6] * 3


@pytest.mark.slow_after_first
@pytest.mark.parametrize("short", [False, True])
@every_mixing
def test_agent_0s_files_or_a_plain_optimizers_resume_on_any_graph(mixing, short):
    def make(model, **options):
        if short:
            return optim.PPCM(model.parameters(), lr=0.02, momentum=0.9, mixing=mixing, **options)
        return wrapped(model, mixing=mixing, **options)

    def save(plain):
        model = mlp()
        optimizer = (
            LOCAL["nesterov" if short else "adamw"](model.parameters()) if plain else make(model)
        )
        train(model, optimizer, range(20))
        return stored([model.state_dict(), optimizer.state_dict()])

    def resume(topology, checkpoints):
        found = []
        for weights, state in checkpoints:
            model = mlp(rank())
            optimizer = make(model, topology=topology)
            model.load_state_dict(weights)
            loaded = flat(model)
            optimizer.load_state_dict(state)
            assert torch.equal(flat(model), loaded)
            moments = next(iter(optimizer.state.values()))
            torch.testing.assert_close(moments, state["state"][0])
            train(model, optimizer, range(10))
            found.append((optimizer.steps, ties(optimizer)))
        return found

    checkpoints = spawn(save, 3, [False])[0], save(plain=True)
    for agents, topology in [(3, "ring"), (4, "star")]:
        results = zip(*spawn(resume, agents, (topology, checkpoints)), strict=True)
        for steps, each in zip((30, 10), results, strict=True):
            assert {count for count, _ in each} == {steps}
            assert_tied(mixing, [mu for _, mu in each])


@every_mixing
def test_loading_never_replaces_the_users_weights(mixing):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=mixing)
        train(model, optimizer, range(5))
        state, found = stored(optimizer.state_dict()), []
        for before in (True, False):
            model = mlp(7 if before else rank())
            optimizer = wrapped(model, mixing=mixing)
            if not before:
                model.load_state_dict(mlp(7).state_dict())
            optimizer.load_state_dict(state)
            found.append(torch.equal(flat(model), flat(mlp(7))))
        return found

    assert spawn(agent, 2) == [[True, True]] * 2


@every_mixing
def test_given_parameters_the_state_alone_resumes_as_it_always_has(mixing):
    def agent():
        model = mlp(rank())
        optimizer = optim.PPCM(model.parameters(), lr=0.02, momentum=0.5, mixing=mixing)
        train(model, optimizer, range(5))
        state, again = stored(optimizer.state_dict()), mlp(9)
        unbroken = train(model, optimizer, range(5, 10))
        (optimizer := optim.PPCM(again.parameters(), lr=1.0, mixing=mixing)).load_state_dict(state)
        return torch.equal(unbroken, train(again, optimizer, range(5, 10)))

    assert all(spawn(agent, 2))


@every_mixing
def test_states_of_different_steps_do_not_part_the_agents(mixing):
    def agent():
        model, states = mlp(), []
        optimizer = wrapped(model, mixing=mixing)
        for _ in range(2):
            train(model, optimizer, range(10))
            states.append(stored(optimizer.state_dict()))
        optimizer.load_state_dict(states[rank()])
        train(model, optimizer, range(5))
        return ties(optimizer)

    assert_tied(mixing, spawn(agent, 2))


@pytest.mark.slow_after_first
@every_mixing
@pytest.mark.parametrize("weights_first", [True, False])
def test_the_checkpoint_with_the_most_steps_is_not_mixed_with_others(mixing, weights_first):
    def agent():
        model, saved = mlp(), [None]
        optimizer = wrapped(model, mixing=mixing, model=model)
        for _ in range(2):
            train(model, optimizer, range(10))
            optimizer.average()
            saved.append(stored([model.state_dict(), optimizer.state_dict()]))
        best, own, model = flat(model), saved[rank()], mlp(3 + rank())
        if own and weights_first:
            model.load_state_dict(own[0])
        optimizer = wrapped(model, mixing=mixing, model=model, topology="line")
        if own and not weights_first:
            model.load_state_dict(own[0])
        if own:
            optimizer.load_state_dict(own[1])
        optimizer.param_groups[0]["lr"] = 0
        return train(model, optimizer, [20]), best, optimizer.steps

    for found, best, steps in spawn(agent, 3):
        torch.testing.assert_close(found, best, rtol=0, atol=1e-6)
        assert steps == 21


@pytest.mark.slow_after_first
@every_mixing
def test_torch_distributed_checkpoint(mixing, tmp_path):
    def agent(saves):
        import torch.distributed.checkpoint as dcp
        from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

        model = mlp(rank())
        optimizer = wrapped(model, mixing=mixing)
        if saves:
            train(model, optimizer, range(10))
            optimizer.average(model)
        both = dict(zip(("model", "optim"), get_state_dict(model, optimizer), strict=True))
        if saves:
            dcp.save(both, checkpoint_id=tmp_path)
            return flat(model)
        dcp.load(both, checkpoint_id=tmp_path)
        set_state_dict(
            model, optimizer, model_state_dict=both["model"], optim_state_dict=both["optim"]
        )
        loaded = flat(model)
        train(model, optimizer, range(10, 15))
        return loaded, optimizer.state[model[0].weight]["step"].item(), ties(optimizer)

    saved = spawn(agent, 2, [True])[0]
    loaded, steps, mus = zip(*spawn(agent, 3, [False]), strict=True)
    assert all(torch.equal(saved, each) for each in loaded)
    assert steps == (15,) * 3
    assert_tied(mixing, mus)


@pytest.mark.parametrize(("before", "after"), [("neighbours", "all"), ("all", "neighbours")])
def test_the_multipliers_outlive_a_change_of_mixing(before, after):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=before, local_steps=4)
        train(model, optimizer, range(21))
        state, saved = stored(optimizer.state_dict()), multipliers(optimizer)
        optimizer = wrapped(model, mixing=after, local_steps=4)
        optimizer.load_state_dict(state)
        train(model, optimizer, [21])
        kept = multipliers(optimizer)
        train(model, optimizer, range(22, 32))
        return torch.equal(saved, kept), optimizer.steps, multipliers(optimizer)

    kept, steps, mus = zip(*spawn(agent, 3), strict=True)
    assert (kept, steps) == ((True,) * 3, (32,) * 3)
    assert_balanced(mus)


@summed_mixings
def test_other_weights_than_the_states_own_are_not_rounded_as_a_move(mixing):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=mixing, compress="int4")
        train(model, optimizer, range(5))
        state = stored(optimizer.state_dict())
        model.load_state_dict(mlp(7).state_dict())
        optimizer.load_state_dict(state)
        optimizer.param_groups[0]["lr"] = 0
        return train(model, optimizer, [5])

    for found in spawn(agent, 2):
        assert torch.equal(found, flat(mlp(7)))
