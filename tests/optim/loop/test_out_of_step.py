"""One agent skips a step, or ends before the rest: nobody hangs, and no fault spreads."""

import ctypes
import re
import time

import pytest
import torch
from torch import nn

from fedcons import AgentLostError, DivergedError, InputError, optim, spawn
from fedcons.network.gloo import rendezvous
from tests.commands import TORCHRUN, shell
from tests.network.gloo.test_collectives import HAS_FLIGHT_RECORDER
from tests.optim.loop.loops import (
    assert_tied,
    batch,
    both_mixings,
    every_mixing,
    flat,
    local_steps,
    loss_at,
    mlp,
    rank,
    ties,
    train,
    wrapped,
)

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("short", [False, True])
@every_mixing
def test_a_bad_batch_is_skipped_and_only_a_lasting_fault_raises(mixing, short):
    def agent():
        model = nn.Sequential(nn.BatchNorm1d(4), mlp())
        if short:
            optimizer = optim.PPCM(model.parameters(), lr=0.01, mixing=mixing)
        else:
            optimizer = wrapped(model, mixing=mixing)
        try:
            for step in range(60):
                x, y = batch(step)
                if rank() == 2 and (step in (0, 7, 8) or step >= 30):
                    x[0, 0] = float("nan")
                optimizer.zero_grad()
                (model(x) - y).square().mean().backward()
                optimizer.step()
                if step == 20:
                    mu = ties(optimizer)
                    optimizer.average(model)  # which also heals BatchNorm's statistics
                    assert model[0].running_mean.isfinite().all()
        except DivergedError as error:
            return str(error), step, bool(flat(model).isfinite().all()), mu

    messages, steps, finite, mus = zip(*spawn(agent, 4), strict=True)
    assert len(set(steps)) == 1
    assert 39 < steps[0] < 46
    assert all(finite)
    assert all(message.startswith("agent 2") for message in messages)
    assert_tied(mixing, mus)


@both_mixings
def test_parameters_that_keep_overflowing_are_undone_and_then_reported(mixing):
    def agent():
        x = torch.ones(2, requires_grad=True)
        optimizer = optim.WAGM(torch.optim.Adam([x], eps=0), mixing=mixing)
        with pytest.raises(DivergedError, match="agent 1"):
            for _ in range(20):
                x.grad = torch.full([2], 1.0 - rank())  # so that agent 1 divides 0 by 0
                optimizer.step()
        return bool(x.isfinite().all())

    assert all(spawn(agent, 2))


def test_parameters_that_the_mean_gradient_destroys_are_reported():
    def agent():
        x = torch.ones(2, requires_grad=True)
        optimizer = optim.PPCM(torch.optim.Adam([x], eps=0))
        with pytest.raises(DivergedError, match="not finite"):
            for _ in range(20):
                x.grad = torch.full([2], 0.5 - rank())  # so that all agents divide 0 by 0
                optimizer.step()
        return optimizer.steps

    first, second = spawn(agent, 2)
    assert 10 <= first == second < 15


@pytest.mark.slow
@every_mixing
def test_an_agent_may_finish_while_the_others_verify(mixing):
    def agent():
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        optimizer = optim.PPCM([x], lr=0.5, tol=0.1, topology="line", mixing=mixing)
        for length in range(4, 30):
            x.data.fill_(0)
            for _ in range(length + 3 * rank()):
                x.grad = x.detach() - 1
                optimizer.step()
            optimizer.finish()
        return x.item()

    assert spawn(agent, 3) == pytest.approx([1] * 3, abs=0.05)


@pytest.mark.slow_after_first
@every_mixing
def test_a_grad_scaler_may_skip_at_one_agent(mixing):
    def agent():
        found = []
        for scaled, unscales in [(False, False), (True, False), (True, True)]:
            model = mlp()
            optimizer = wrapped(model, mixing=mixing)
            scaler = torch.amp.GradScaler("cpu", enabled=scaled)
            for step in range(12):
                optimizer.zero_grad()
                overflow = float("inf") if (rank(), step) == (1, 4) else 1
                scaler.scale(loss_at(model, step) * overflow).backward()
                if unscales:
                    scaler.unscale_(optimizer)
                scaler.step(optimizer)
                scaler.update()
            found.append(flat(model))
        return found, optimizer.steps, scaler.get_scale()

    for agent_number, (found, steps, scale) in enumerate(spawn(agent, 3)):
        torch.testing.assert_close(found[1:], [found[0]] * 2)
        assert (steps, scale) == (12, 2**15 if agent_number == 1 else 2**16)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("compress", "period"), [(None, 1), ("int8", 4)])
@every_mixing
def test_loaders_of_unequal_length(mixing, compress, period):
    options = {"compress": compress, "local_steps": local_steps(mixing, period)}

    def agent():
        model = mlp()
        optimizer = wrapped(model, topology="line", mixing=mixing, **options)
        for _ in range(2):
            train(model, optimizer, range(40 * rank()))
            optimizer.finish()
        mu, before = ties(optimizer), flat(model)
        optimizer.average(model)
        return optimizer.steps, mu, before, flat(model)

    steps, mus, before, after = zip(*spawn(agent, 3), strict=True)
    assert len(set(steps)) == 1
    assert_tied(mixing, mus)
    torch.testing.assert_close(after[0], sum(before) / 3)
    assert torch.equal(after[0], after[2])
    assert torch.equal(before[0], before[2]) == (mixing != "neighbours")


ENDING = """
import sys, time, torch, fedcons
if sys.argv[1] == "destroys":
    torch.distributed.init_process_group("gloo")
model = torch.nn.Linear(1000, 1000)
optimizer = fedcons.optim.PPCM(torch.optim.SGD(model.parameters(), lr=0.1), mixing=sys.argv[2])
rank = torch.distributed.get_rank()
for step in range(3):
    time.sleep(rank * (step == 2))
    model(torch.randn(1000)).sum().backward()
    optimizer.step()
if sys.argv[1] == "destroys":
    torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stops", "destroys"])
@every_mixing
def test_a_script_may_simply_end(mixing, tmp_path, ending):
    (tmp_path / "loop.py").write_text(ENDING)
    words = tmp_path / "loop.py", ending, mixing
    printed = shell(*TORCHRUN, "--nproc-per-node=2", *words, timeout=120)
    assert "Traceback" not in printed.err


@pytest.mark.fresh_agents
@every_mixing
def test_a_longer_loop_without_finish_is_an_error_and_no_hang(mixing):
    def agent():
        model = mlp()
        train(model, wrapped(model, timeout=2, mixing=mixing), range(3 + 4 * rank()))

    with pytest.raises(AgentLostError, match=r"call optimizer.finish\(\)"):
        spawn(agent, 2)


@pytest.mark.slow_after_first
@every_mixing
def test_an_agent_that_has_long_finished_holds_no_one_back(mixing):
    def agent():
        x = torch.zeros(1, requires_grad=True)
        optimizer = optim.PPCM(torch.optim.SGD([x], lr=0.1), mixing=mixing)
        for _ in range(300 if rank() else 60):
            x.grad = x.detach() - (rank() or -20)
            optimizer.step()
        optimizer.finish()
        return x.item()

    assert spawn(agent, 3) == pytest.approx([1.5] * 3, abs=0.02)


MISTAKES = {
    "average()": lambda model, optimizer: optimizer.average(model),
    "the making of an optimizer": lambda model, optimizer: wrapped(model, timeout=1),
    "add_param_group()": lambda model, optimizer: optimizer.add_param_group(
        {"params": torch.zeros(1, requires_grad=True)}
    ),
    "step(), after load_state_dict()": lambda model, optimizer: (
        optimizer.load_state_dict(optimizer.state_dict()),
        optimizer.step(),
    ),
    "step(), after a change to its parameter groups": lambda model, optimizer: (
        model[0].requires_grad_(False),
        optimizer.step(),
    ),
    "torch.distributed.barrier()": lambda *_: torch.distributed.barrier(),
}


@pytest.mark.slow_after_first
@pytest.mark.slow_if(lambda mixing: mixing == "neighbours")
@pytest.mark.fresh_agents
@pytest.mark.parametrize("call", MISTAKES)
@every_mixing
def test_agents_in_different_calls_are_told_what_to_call(mixing, call):
    if call.startswith("torch") and not HAS_FLIGHT_RECORDER:
        pytest.skip("this torch has no flight recorder for gloo")

    def agent():
        model = mlp()
        optimizer = wrapped(model, timeout=1, mixing=mixing)
        train(model, optimizer, range(3))
        MISTAKES[call](model, optimizer) if rank() == 0 else train(model, optimizer, range(5))

    with pytest.raises(InputError, match=r"optimizer.finish\(\).*average\(\)") as caught:
        spawn(agent, 2)
    assert f"agent 0 is in {call}" in str(caught.value)
    assert "agent 1 is in step()" in str(caught.value)


@pytest.mark.slow
@pytest.mark.fresh_agents
def test_a_long_wait_gets_a_hint_but_a_slow_collective_is_no_error(capfd):
    def agent():
        model, pair = mlp(), torch.distributed.new_group([0, 1])
        optimizer = wrapped(model, timeout=1, topology="complete")
        train(model, optimizer, range(2))
        time.sleep(3.5 * (rank() == 1))
        if rank() < 2:
            torch.distributed.barrier(pair)  # meanwhile agent 2 waits for both, in its step
        train(model, optimizer, range(2))

    spawn(agent, 3)
    assert re.search(r"agent 2 still waits .* step\(\).*finish\(\)", capfd.readouterr().err)


@pytest.mark.fresh_agents
@pytest.mark.slow
def test_a_call_that_holds_the_gil_is_named():
    def agent():
        model = mlp()
        optimizer = wrapped(model, timeout=1)
        if rank() == 0:
            ctypes.PyDLL(None).sleep(3)
        train(model, optimizer, range(2))

    with pytest.raises(AgentLostError, match=r"agent 0 was lost.*GIL.*raise timeout"):
        spawn(agent, 2)


@pytest.mark.fresh_agents
def test_uneven_loops_with_two_optimizers_are_told_that_finish_cannot_help():
    def agent():
        pairs = [(model, wrapped(model)) for model in (mlp(), mlp())]
        for model, optimizer in pairs * (2 + 2 * rank()):
            train(model, optimizer, range(1))
        for _, optimizer in pairs:
            optimizer.finish()

    with pytest.raises(InputError, match="one optimizer only"):
        spawn(agent, 2)


@pytest.mark.fresh_agents
def test_an_agent_that_makes_its_optimizer_alone_says_what_it_waits_for(capfd):
    def agent():
        rendezvous._SILENT_WAIT = 0.2  # noqa: SLF001
        time.sleep(2 * rank())
        wrapped(mlp())

    spawn(agent, 2)
    assert capfd.readouterr().err.count("Every agent must make each fedcons optimizer") == 1
