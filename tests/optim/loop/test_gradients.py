"""Loops that clip their gradients, and tensors that have a gradient only at times."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from fedcons import optim, spawn
from fedcons.optim.loop.clipping import Clipping
from tests.optim.loop.groups import AGENTS, GROUPS
from tests.optim.loop.loops import rank as own_rank
from tests.optim.loop.loops import stored

FORMS = {
    "all": ("fixed", {"mixing": "all"}),
    "int4": ("fixed", {"mixing": "all", "local_steps": 4, "compress": "int4"}),
    "neighbours": ("fixed", {"mixing": "neighbours"}),
    "neighbours, local steps": ("fixed", {"mixing": "neighbours", "local_steps": 2}),
    "elastic": ("elastic", {"mixing": "all", "local_steps": 2}),
    "masked": ("fixed_and_masked", {"mixing": "all", "local_steps": 2}),
    "elastic and masked": ("elastic_and_masked", {"mixing": "all", "local_steps": 4}),
}
every_form = pytest.mark.parametrize(
    "form", [pytest.param(name, marks=() if name == "all" else pytest.mark.slow) for name in FORMS]
)
#: Where each agent's loss is least. The mean is (3, 1), and the last agent is far from it.
TARGETS = torch.tensor([[0.0, 0.5], [1, 0], [8, 2.5]])


def in_form(form, script):
    group, settings = FORMS[form]
    return GROUPS[group](lambda rank, **options: script(rank, **options, **settings))


def pull(x, target):
    (0.5 * (x - target).square().sum()).backward()


@every_form
def test_a_loop_that_clips_reaches_the_pooled_optimum(form):
    """The gradients that the loop has clipped add up to 0 near (1, 0)."""

    def script(rank, **options):
        x = nn.Parameter(torch.tensor([-5.0, 5]))
        optimizer = optim.PPCM(torch.optim.SGD([x], lr=0.2), **options)
        for _ in range(400 if "neighbours" in form else 100):
            optimizer.zero_grad()
            pull(x, TARGETS[rank])
            nn.utils.clip_grad_norm_([x], 1.0)
            optimizer.step()
        return x.detach()

    for found in in_form(form, script):
        torch.testing.assert_close(found, TARGETS.mean(0), atol=0.01, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["all", "neighbours"])
@pytest.mark.parametrize("scale", ["by hand", "scaler"])
def test_a_scale_gives_no_weight_to_the_one_agent_that_is_clipped(form, scale):
    def script(rank, **options):
        x = nn.Parameter(torch.tensor([1.0, 1]))
        optimizer = optim.PPCM(torch.optim.SGD([x], lr=0.05), **options)
        scaler = torch.amp.GradScaler("cpu", 8.0 * 4**rank, enabled=scale == "scaler")
        by_hand = 1 if scale == "scaler" else 3
        for _ in range(800):
            optimizer.zero_grad()
            scaler.scale(by_hand / 2 * (x - TARGETS[rank]).square().sum()).backward()
            scaler.unscale_(optimizer)
            x.grad /= by_hand
            nn.utils.clip_grad_norm_([x], 4.0)
            scaler.step(optimizer)
            scaler.update()
        return x.detach()

    for found in in_form(form, script):
        torch.testing.assert_close(found, TARGETS.mean(0), atol=0.01, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["all", "neighbours"])
def test_one_huge_gradient_is_still_clipped(form):
    def script(rank, **options):
        x = nn.Parameter(torch.tensor([-5.0, 5]))
        optimizer, errors = optim.PPCM(torch.optim.SGD([x], lr=0.2), **options), []
        for step in range(400):
            optimizer.zero_grad()
            pull(x, TARGETS[rank] * (1e6 if (rank, step) == (2, 300) else 1))
            nn.utils.clip_grad_norm_([x], 1.0)
            optimizer.step()
            errors.append(float((x.detach() - TARGETS.mean(0)).norm()))
        return max(errors[299:])

    assert max(in_form(form, script)) < 0.2 * AGENTS**0.5 + 0.01  # one step of the greatest length


@pytest.mark.slow
@pytest.mark.parametrize("form", ["all", "neighbours"])
@pytest.mark.parametrize("factor", [lambda step: 1 / 3, lambda step: 1 / (2 + step % 5)])
def test_a_factor_that_is_not_clipping_changes_no_bit(form, factor):
    def script(rank, is_seen, **options):
        x = nn.Parameter(torch.tensor([-5.0, 5]))
        optimizer = optim.PPCM(torch.optim.AdamW([x], lr=0.1), **options)
        for step in range(40):
            optimizer.zero_grad()
            if is_seen:
                pull(x, TARGETS[rank])
            else:
                x.grad = x.detach() - TARGETS[rank]
            x.grad *= factor(step)
            optimizer.step()
        return x.tolist()

    seen = in_form(form, lambda rank, **options: script(rank, True, **options))
    assert seen == in_form(form, lambda rank, **options: script(rank, False, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_the_limit_is_learnt_and_follows_the_loop(dtype):
    x, clipping = nn.Parameter(torch.zeros(50, dtype=dtype)), Clipping()
    generator = torch.Generator().manual_seed(0)
    for limit in 1.0, 0.25, 2.0:
        for _ in range(30):
            x.grad = torch.randn(50, generator=generator).to(dtype)
            clipping.record(limit / float(nn.utils.clip_grad_norm_([x], limit)), [x], 1)
        assert clipping.limit == pytest.approx(limit, rel=0.01)
        assert clipping.force_factors(100, spread=2)[0] == pytest.approx(limit / 50, rel=0.01)
        assert clipping.force_factors(0.1, spread=2)[0] == 1


@every_form
def test_a_tensor_for_which_no_agent_has_a_gradient_is_left_alone(form):
    """That holds too while one agent waits in `finish` for the others."""

    def script(rank, **options):
        first, second = (nn.Parameter(torch.ones(2)) for _ in range(2))
        # In a block with the second, what rounding owes the first could come at any later time.
        groups = [{"params": [first]}, {"params": [second]}]
        local = torch.optim.AdamW(groups, lr=0.05, weight_decay=0.1)
        optimizer = optim.PPCM(local, **options)
        for step in range(100 if rank or form not in ("all", "neighbours") else 70):
            if step == 60:
                idle = first.detach().clone()
            optimizer.zero_grad()
            pull(first if step < 20 else second, TARGETS[rank])
            optimizer.step()
        optimizer.finish()
        return idle, first.detach(), int(local.state[first]["step"])

    for idle, at_end, steps in in_form(form, script):
        torch.testing.assert_close(at_end, idle, atol=1e-5, rtol=0)
        assert steps == 20


@pytest.mark.slow
@pytest.mark.parametrize("form", [name for name in FORMS if "masked" not in name])
@pytest.mark.parametrize("every", [1, 3])
def test_a_tensor_that_one_agent_never_uses_reaches_the_pooled_optimum(form, every):
    """The mean of the gradients is (2x − t₁ − t₂)/3, and weight decay adds x/3 when it is used."""

    def script(rank, **options):
        x, other = (nn.Parameter(torch.ones(2)) for _ in range(2))
        optimizer = optim.PPCM(torch.optim.SGD([x, other], lr=0.1, weight_decay=1 / 3), **options)
        for step in range((300 if "neighbours" in form else 120) * every):
            optimizer.zero_grad()
            pull(other, TARGETS[rank])
            if rank and step % every == 0:
                pull(x, TARGETS[rank])
            optimizer.step()
        optimizer.average()
        return x.detach()

    for found in in_form(form, script):
        torch.testing.assert_close(found, TARGETS[1:].sum(0) / 3, atol=0.02, rtol=0)


@pytest.mark.slow
def test_experts_take_the_steps_of_sgd_on_the_mean_gradient():
    """Without weight decay or multipliers, a step on a gradient of zero moves nothing."""
    routes = np.random.RandomState(0).randint(5, size=(60, AGENTS))

    def script(rank, **options):
        experts = [nn.Parameter(torch.zeros(2)) for _ in range(5)]
        local, steps = torch.optim.SGD(experts, lr=0.1), []
        local.register_step_pre_hook(lambda *_: steps.append([x.grad is not None for x in experts]))
        optimizer = optim.WAGM(local, **options)
        for route in [*routes[:, rank], None, None]:
            optimizer.zero_grad()
            if route is not None:
                pull(experts[route], TARGETS[rank])
            optimizer.step()
        return torch.stack(experts).detach(), np.sum(steps, axis=0).tolist()

    wanted, wanted_steps = torch.zeros(5, 2), np.zeros(5)
    for step in routes:
        before = wanted.clone()
        wanted_steps[np.unique(step)] += 1
        for rank, route in enumerate(step):
            wanted[route] -= 0.1 * (before[route] - TARGETS[rank]) / AGENTS
    for found, steps in in_form("all", script):
        torch.testing.assert_close(found, wanted)
        assert steps == wanted_steps.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["PPCM", "ExtendMUSIC"])
@pytest.mark.parametrize("form", ["all", "int4", "neighbours"])
def test_alternating_tasks_train_as_if_each_had_its_own_steps(method, form):
    def script(rank, every, **options):
        x, other = (nn.Parameter(torch.zeros(2)) for _ in range(2))
        local = torch.optim.AdamW([x, other], lr=0.02, weight_decay=0.1)
        optimizer = getattr(optim, method)(local, match_ddp=False, **options)
        for step in range(48 * every):
            optimizer.zero_grad()
            pull(other if step % every else x, 5 + TARGETS[rank])
            optimizer.step()
        optimizer.average()
        return x.detach()

    (alone, *_), (in_turn, *_) = (
        in_form(form, lambda rank, k=every, **options: script(rank, k, **options))
        for every in (1, 3)
    )
    torch.testing.assert_close(in_turn, alone, atol=0, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["all", "int4", "neighbours, local steps"])
def test_a_state_and_a_copy_resume_to_the_same_bits(form):
    def make():
        experts = nn.ParameterList(torch.ones(2) for _ in range(3))
        return experts, optim.PPCM(torch.optim.AdamW(experts.parameters(), 0.05), **FORMS[form][1])

    def train(experts, optimizer, steps):
        for step in steps:
            optimizer.zero_grad()
            route = np.random.RandomState(10 * step + own_rank()).randint(3)
            pull(experts[route], TARGETS[own_rank()] - 3)
            nn.utils.clip_grad_norm_(experts.parameters(), 0.5)
            optimizer.step()
        return [x.tolist() for x in experts]

    def agent():
        experts, optimizer = make()
        train(experts, optimizer, range(26))
        weights, saved = stored([experts.state_dict(), optimizer.state_dict()])
        assert saved["fedcons"]["engine"]["statistics"]["clipping"]["is_found"]
        copied = copy.deepcopy((experts, optimizer))
        wanted = train(experts, optimizer, range(26, 40))
        optimizer.finish()
        assert train(*copied, range(26, 40)) == wanted
        copied[1].finish()
        experts, optimizer = make()
        experts.load_state_dict(weights)
        optimizer.load_state_dict(saved)
        assert train(experts, optimizer, range(26, 40)) == wanted
        optimizer.finish()

    spawn(agent, AGENTS)
