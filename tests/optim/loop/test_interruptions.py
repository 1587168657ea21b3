"""A loop may be interrupted, catch an error or freeze its model, and still finish and save."""

import os
import signal
import sys
import time

import pytest
import torch

from fedcons import AgentLostError, InputError, optim, spawn
from fedcons.optim.signals import held_signals
from tests.commands import shell
from tests.optim.loop.loops import (
    every_mixing,
    flat,
    local_steps,
    loss_at,
    mlp,
    rank,
    train,
    wrapped,
)

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@every_mixing
def test_ctrl_c_inside_a_step_waits_for_its_end(mixing, number):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=mixing)
        signal.signal(number, signal.default_int_handler)

        def interrupt(*_):
            if optimizer.steps == 3 + rank():
                signal.raise_signal(number)

        optimizer.optimizer.register_step_pre_hook(interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(model, optimizer, range(100))
        steps = optimizer.steps
        optimizer.finish()
        optimizer.average(model)
        return steps, flat(model), signal.getsignal(number)

    steps, weights, handlers = zip(*spawn(agent, 2), strict=True)
    assert steps == (4, 5)
    assert torch.equal(*weights)
    assert handlers == (signal.default_int_handler,) * 2


@pytest.mark.parametrize(("signals", "seconds"), [(2, 600), (1, 0.05)])
def test_a_second_ctrl_c_or_a_long_wait_is_not_held(signals, seconds):
    before, went_on = signal.signal(signal.SIGUSR1, signal.default_int_handler), False
    try:
        with pytest.raises(KeyboardInterrupt), held_signals(seconds):
            for _ in range(signals):
                os.kill(os.getpid(), signal.SIGUSR1)
            time.sleep(5)
            went_on = True
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert not went_on


@every_mixing
def test_a_batch_whose_closure_raises_can_be_skipped(mixing):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=mixing)
        train(model, optimizer, range(3))
        with pytest.raises(ZeroDivisionError):
            optimizer.step(lambda: 1 / 0)
        unbroken = mlp()
        found = train(model, optimizer, range(3, 6))
        return torch.equal(found, train(unbroken, wrapped(unbroken, mixing=mixing), range(6)))

    assert all(spawn(agent, 2))


def bad_trial(fault, mixing):
    model = mlp()
    if fault == "in an exact step":
        optim.PPCM(model.parameters()).step(lambda: 1 / 0)
    optimizer = wrapped(model, mixing=mixing)
    train(model, optimizer, range(3))
    if fault == "in the wrapped optimizer":
        optimizer.optimizer.register_step_post_hook(lambda *_: 1 / (rank() != 2))
    if fault == "at one agent, between steps":
        loss_at(model, 1 // (rank() != 2))
    train(model, optimizer, range(20))


@pytest.mark.slow_after_first
@pytest.mark.fresh_agents
@every_mixing
def test_a_sweep_goes_on_after_a_trial_has_raised(mixing):
    def good_trial():
        model = mlp()
        return train(model, wrapped(model, mixing=mixing), range(5))

    def agent():
        wanted = good_trial()
        for fault in [
            "in an exact step",
            "in the wrapped optimizer",
            "at one agent, between steps",
        ]:
            with pytest.raises((ZeroDivisionError, AgentLostError, InputError)):
                bad_trial(fault, mixing)
            assert torch.equal(good_trial(), wanted), fault

    spawn(agent, 4)


@pytest.mark.fresh_agents
def test_a_new_optimizer_does_not_wait_for_ever_for_an_agent_that_gave_up():
    def agent():
        with pytest.raises((ZeroDivisionError, AgentLostError)):
            bad_trial("in the wrapped optimizer", "all")
        for _ in range(2 * (rank() != 2)):
            with pytest.raises(AgentLostError, match="agent 2 was lost: it raised ZeroDivision"):
                wrapped(mlp(), timeout=1)

    spawn(agent, 3)


@pytest.mark.parametrize("steps", [0, 6])
@pytest.mark.parametrize("frozen", ["whole", "one layer"])
@every_mixing
def test_a_model_that_is_frozen_when_its_loop_ends_can_finish_and_average(mixing, frozen, steps):
    def agent():
        found = []
        for freezes in (False, True):
            model = mlp()
            optimizer = wrapped(model, mixing=mixing, local_steps=local_steps(mixing, 4))
            train(model, optimizer, range(steps * (1 + rank())))
            (model if frozen == "whole" else model[0]).requires_grad_(not freezes)
            optimizer.finish()
            optimizer.average(model)
            found.append(flat(model))
        return torch.equal(*found), model[0].weight.requires_grad

    assert spawn(agent, 2) == [(True, False)] * 2


@every_mixing
def test_evaluation_code_may_average_under_inference_mode(mixing):
    def agent():
        found = []
        for mode in (torch.no_grad, torch.inference_mode):
            model = mlp()
            optimizer = wrapped(model, mixing=mixing)
            for _ in range(2):
                with mode():
                    optimizer.finish()
                    optimizer.average(model)
                train(model, optimizer, range(3))
            found.append(flat(model))
        return torch.equal(*found)

    assert all(spawn(agent, 2))


def test_a_frozen_model_steps_as_under_the_plain_optimizer():
    found = []
    for wraps in (False, True):
        model = mlp()
        optimizer = wrapped(model) if wraps else torch.optim.AdamW(model.parameters(), lr=0.01)
        for step in range(6):
            model.requires_grad_(True).zero_grad()
            if step % 3:  # otherwise it has no gradients, and must stay as it is
                loss_at(model, step).backward()
            model.requires_grad_(False)
            optimizer.step()
        found.append(flat(model))
    assert torch.equal(*found)


FORKED = """
import os, sys, time, torch, torch.distributed as dist
from fedcons import AgentLostError
from fedcons.optim import PPCM

def work(rank, store, ending):
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    model = torch.nn.Linear(4, 1)
    optimizer = PPCM(torch.optim.AdamW(model.parameters()), mixing="neighbours")
    try:
        for step in range(4):
            time.sleep(0.7 * rank * (step >= 2))
            if (rank, step, ending) == (0, 1, "raises"):
                raise KeyError
            model(torch.ones(4)).sum().backward()
            optimizer.step()
        print("ended")
    except AgentLostError as error:
        print(error)

torch.optim.AdamW([torch.zeros(1)])  # which imports what both workers need
for ending in ("returns", "raises"):
    fork = torch.multiprocessing.get_context("fork").Process
    workers = [fork(target=work, args=(rank, sys.argv[1] + ending, ending)) for rank in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
"""


@pytest.mark.slow
def test_forked_workers_say_goodbye_or_tell_what_they_raised(tmp_path):
    printed = shell(sys.executable, "-c", FORKED, tmp_path / "store", timeout=120).out
    assert printed.splitlines() == ["ended", "ended", "agent 0 was lost: it raised KeyError"]
