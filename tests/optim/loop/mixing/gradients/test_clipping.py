"""Clipping, with `synchronize` and without."""

import pytest
import torch
from torch.nn.utils import clip_grad_norm_, clip_grad_value_

from fedcons import InputError
from fedcons.optim import PPCM
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.mixing.gradients.pooled import (
    assert_all_are,
    flat,
    loss_of,
    new_model,
    pooled,
    train,
    wrapped,
)
from tests.optim.loop.mixing.gradients.test_steps import every_group, unmasked_groups


def clip(model, optimizer=None):
    return clip_grad_norm_(model.parameters(), 0.3)


def clipping_the_mean(model, optimizer, clip=clip):
    return lambda: (optimizer.synchronize(), clip(model))


@every_group
def test_after_synchronize_a_loop_clips_the_mean_and_the_step_sends_nothing(group):
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, range(7), clipping_the_mean(model, optimizer))
        optimizer.zero_grad()
        loss_of(model, rank, 7).backward()
        optimizer.synchronize()
        assert clip(model) > 0.3
        sent = optimizer.bytes_sent
        optimizer.step()
        assert (optimizer.bytes_sent, optimizer.steps) == (sent, 8)
        return flat(model)

    assert_all_are(group(script), pooled(8, before_step=clip))


@unmasked_groups
def test_an_agent_that_has_finished_follows_the_clipped_steps(group):
    lengths = 3, 8, 6

    def script(rank, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, range(lengths[rank]), clipping_the_mean(model, optimizer))
        optimizer.finish()
        train(model, optimizer, rank, range(8, 10), clipping_the_mean(model, optimizer))
        return flat(model)

    def share(rank, step):
        return not lengths[rank] <= step < 8

    assert_all_are(group(script), pooled(10, share, clip))


def test_after_a_change_that_is_no_factor_it_takes_the_others_model_and_state():
    def clip_values(model, optimizer=None):
        clip_grad_value_(model.parameters(), 0.02)

    def script(rank, **options):
        model, optimizer = wrapped(**options)
        before_step = clipping_the_mean(model, optimizer, clip_values)
        train(model, optimizer, rank, range(3 if rank == 0 else 6), before_step)
        optimizer.finish()
        train(model, optimizer, rank, range(6, 8), before_step)
        return flat(model)

    expected = pooled(8, lambda rank, step: rank > 0 or not 3 <= step < 6, clip_values)
    assert_all_are(fixed(script), expected)


def test_a_mean_that_the_loop_does_not_step_along_is_not_used_for_the_next_batch():
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        loss_of(model, rank, 99).backward()
        optimizer.synchronize()
        train(model, optimizer, rank, range(3))
        return flat(model)

    assert_all_are(fixed(script), pooled(3))


def test_nor_is_it_after_zero_grad_in_a_loop_that_sets_its_gradients_itself():
    def script(rank, **options):
        x = torch.nn.Parameter(torch.zeros(2))
        optimizer = PPCM(torch.optim.SGD([x], lr=1), **options)
        x.grad = torch.ones(2)
        optimizer.synchronize()
        optimizer.zero_grad()
        x.grad = torch.full([2], float(rank))
        optimizer.step()
        return x.tolist()

    assert fixed(script) == [[-1, -1]] * AGENTS


def test_a_batch_that_is_skipped_for_agent_0s_weights_is_not_taken_for_a_fault(caplog):
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        model[0].weight.data += rank == 0
        train(model, optimizer, rank, [0], clipping_the_mean(model, optimizer))
        return flat(model)

    found = fixed(script)
    assert all(torch.equal(weights, found[0]) for weights in found)
    assert caplog.messages == []


@pytest.mark.parametrize("unscales_first", [True, False])
def test_one_agents_overflow_makes_all_skip_that_step_as_under_ddp(unscales_first):
    def script(rank, **options):
        model, optimizer = wrapped(new_model(dtype=torch.float32), **options)
        scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)
        for step in (0, 99, 1, 2):
            optimizer.zero_grad()
            loss = loss_of(model, rank, step) * (torch.inf if (rank, step) == (1, 99) else 1)
            scaler.scale(loss).backward()
            calls = [optimizer.synchronize, lambda: scaler.unscale_(optimizer)]
            for call in reversed(calls) if unscales_first else calls:
                call()
            clip(model)
            scaler.step(optimizer)
            scaler.update()
        return flat(model).double()

    assert_all_are(fixed(script), pooled(3, before_step=clip), tolerance=1e-5)


@every_group
def test_an_unchanged_loop_that_clips_steps_in_ddps_direction(group):
    def script(rank, **options):
        model = new_model()
        optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=1), **options)
        norms = []
        train(model, optimizer, rank, [0], lambda: norms.append(clip(model)))
        return flat(new_model()) - flat(model), norms[0]

    moves, norms = zip(*group(script), strict=True)
    model = new_model()
    (sum(loss_of(model, rank, 0) for rank in range(AGENTS)) / AGENTS).backward()
    mean = torch.cat([p.grad.flatten() for p in model.parameters()])
    assert min(norms) > 0.3
    assert max(norms) > 1.2 * min(norms)
    assert_all_are(moves, mean * 0.3 / (sum(norms) / AGENTS + 1e-6))


@pytest.mark.parametrize("options", [{"mixing": "all"}, {"mixing": "neighbours"}], ids=str)
def test_under_the_other_ways_of_mixing_synchronize_does_nothing(options):
    def script(rank, **group):
        model, optimizer = wrapped(**options, **group)
        loss_of(model, rank, 0).backward()
        own, sent = model[0].weight.grad.clone(), optimizer.bytes_sent
        optimizer.synchronize()
        return torch.equal(model[0].weight.grad, own) and optimizer.bytes_sent == sent

    assert all(fixed(script))


def test_synchronize_is_refused_before_opacus_has_added_its_noise():
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        model[0].weight.grad_sample = None
        optimizer.synchronize()

    with pytest.raises(InputError, match="before Opacus has added its noise"):
        GROUPS["fixed"](script)
