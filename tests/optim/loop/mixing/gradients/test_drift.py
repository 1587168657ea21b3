"""Weights that part, though no exchange carries them, are brought together again."""

import pytest
import torch

from fedcons.optim import PPCM
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.mixing.gradients.pooled import assert_all_are, flat, pooled, train, wrapped
from tests.optim.loop.mixing.gradients.test_steps import every_group


@every_group
def test_a_clamp_at_every_agent_is_kept_and_costs_no_bytes(group):
    def clamp(model, optimizer=None):
        for p in model.parameters():
            p.data.clamp_(-0.2, 0.2)

    def script(rank, clamps, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, [0])
        sent = optimizer.bytes_sent
        train(model, optimizer, rank, range(1, 6), lambda: clamps and clamp(model))
        return flat(model), optimizer.bytes_sent - sent

    weights, sent = zip(*group(lambda rank, **options: script(rank, True, **options)), strict=True)
    _, plain = zip(*group(lambda rank, **options: script(rank, False, **options)), strict=True)
    steps = iter(range(6))
    assert_all_are(weights, pooled(6, before_step=lambda m, _: next(steps) and clamp(m)))
    assert sent == plain


@pytest.mark.parametrize(
    ("name", "share"),
    [("fixed", 1 / AGENTS), ("elastic", 0), ("fixed_and_masked", 0), ("elastic_and_masked", 0)],
)
def test_one_agents_change_takes_the_mean_unless_that_could_spoil_or_show_a_model(name, share):
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, range(2))
        optimizer.param_groups[0]["lr"] = 0
        for p in model.parameters():
            p.data += 0.3 * (rank == 0)
        train(model, optimizer, rank, [2])
        return flat(model)

    assert_all_are(GROUPS[name](script), pooled(2) + 0.3 * share)


def test_rounding_is_let_be_until_the_end():
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, range(2))
        model[0].weight.data *= 1 + 1e-7 * rank
        train(model, optimizer, rank, range(2, 4))
        before = flat(model)
        optimizer.finish()
        return before, flat(model)

    before, after = zip(*fixed(script), strict=True)
    assert not torch.equal(before[0], before[1])
    assert_all_are(after, pooled(4), tolerance=1e-6)


def test_a_weight_that_is_not_finite_takes_the_others_value():
    def script(rank, **options):
        model, optimizer = wrapped(**options)
        train(model, optimizer, rank, range(2))
        if rank == 1:
            model[2].weight.data[5, 7] = torch.nan
        train(model, optimizer, rank, range(2, 5))
        return flat(model)

    assert_all_are(fixed(script), pooled(5, share=lambda rank, step: (rank, step) != (1, 2)))


def test_each_of_many_tensors_has_its_turn():
    def script(rank, **options):
        tensors = [torch.nn.Parameter(torch.ones(3)) for _ in range(200)]
        optimizer = PPCM(torch.optim.SGD(tensors, lr=0.1), **options)
        optimizer.step()
        tensors[131].data += rank
        for _ in range(4):
            optimizer.step()
        return tensors[131].tolist()

    assert fixed(script) == [[2, 2, 2]] * AGENTS
