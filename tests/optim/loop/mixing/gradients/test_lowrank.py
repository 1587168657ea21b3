"""`compress="lowrank"`."""

import pytest
import torch
from torch import nn

from fedcons.optim import PPCM
from fedcons.optim.loop.codecs.lowrank import Frame
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.mixing.gradients.test_steps import every_group


def drawn(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def steps_on(gradient_of, shape, steps, group=fixed, make=None, **settings):
    """Return each agent's weights after each step of SGD at lr 1, and the bytes of a step."""

    def script(rank, **options):
        x = nn.Parameter(torch.zeros(shape))
        plain = make([x]) if make else torch.optim.SGD([x], lr=1)
        optimizer, path = PPCM(plain, compress="lowrank", **settings, **options), []
        for step in range(steps):
            sent, x.grad = optimizer.bytes_sent, gradient_of(rank, step, x.detach())
            optimizer.step()
            path.append(x.detach().clone())
        return torch.stack(path), optimizer.bytes_sent - sent

    paths, sent = zip(*group(script), strict=True)
    assert all(torch.equal(path, paths[0]) for path in paths)
    return paths[0], max(sent)


@pytest.mark.slow_after_first
@every_group
@pytest.mark.parametrize("shape", [(40, 30), (20, 5, 2, 3)], ids=str)
def test_what_is_left_out_of_a_steady_gradient_of_full_rank_comes_later(group, shape):
    gradients = [drawn(*shape, seed=rank) for rank in range(AGENTS)]
    path, _ = steps_on(lambda rank, step, x: gradients[rank], shape, 140, group, rank=4)
    mean, last_steps = sum(gradients) / AGENTS, (path[-81] - path[-1]) / 80
    assert (path[0] + mean).norm() > 0.5 * mean.norm()
    assert (last_steps - mean).norm() < 0.03 * mean.norm()


def test_a_gradient_of_low_rank_arrives_from_its_second_step():
    rows, columns = drawn(200, 3, seed=0), drawn(3, 150, seed=1)

    def gradient_of(rank, step, x):
        return rows @ drawn(3, 3, seed=10 + step) @ columns

    path, _ = steps_on(gradient_of, (200, 150), 8)
    wanted = gradient_of(0, 7, None)
    assert (path[-2] - path[-1] - wanted).norm() < 0.3 * wanted.norm()


def test_the_frames_of_agents_that_round_differently_stay_together():
    rows, columns = drawn(60, 4, seed=0), drawn(4, 50, seed=1)
    narrow, wide = Frame.first(rows @ columns, 4), Frame.first((rows @ columns).double(), 4)
    for step in range(1000):
        means = narrow.project(rows @ drawn(4, 4, seed=2 + step) @ columns)
        narrow, wide = narrow.turned_to(means), wide.turned_to([mean.double() for mean in means])
    for own, theirs in zip(narrow.bases, wide.bases, strict=True):
        assert (own - theirs).norm() < 1e-4


def test_a_wide_matrix_takes_over_a_hundred_times_fewer_bytes():
    _, sent = steps_on(lambda rank, step, x: drawn(1024, 1024, seed=rank), (1024, 1024), 2)
    all_reduced = 4 * 1024**2 * 2 * (AGENTS - 1) / AGENTS
    assert 110 < all_reduced / sent < 128


def test_rows_that_no_agent_has_used_stay_as_they_are_under_adam():
    def gradient_of(rank, step, x):
        return drawn(120, 100, seed=3 * step + rank) * (torch.arange(120) < 10 + step)[:, None]

    path, _ = steps_on(gradient_of, (120, 100), 6, make=torch.optim.Adam)
    assert path[-1, :10].all()
    assert not path[-1, 15:].any()


def test_a_tensor_that_has_a_gradient_at_every_other_step_reaches_its_optimum():
    goals = [drawn(40, 30, seed=rank) for rank in range(AGENTS)]

    def gradient_of(rank, step, x):
        return 0.1 * (x - goals[rank]) if step % 2 else None

    path, _ = steps_on(gradient_of, (40, 30), 300, rank=4)
    assert (path[-100:].mean(0) - sum(goals) / AGENTS).norm() < 0.03 * goals[0].norm()


def test_a_missing_gradient_counts_as_zero():
    steady = drawn(40, 30, seed=0)
    path, _ = steps_on(lambda rank, step, x: None if rank else steady, (40, 30), 140, rank=4)
    last_steps = (path[-81] - path[-1]) / 80
    assert (last_steps - steady / AGENTS).norm() < 0.03 * steady.norm() / AGENTS


def test_an_optimizer_that_writes_to_its_gradients_takes_the_same_steps():
    class Scribbling(torch.optim.SGD):
        def step(self):
            super().step()
            self.param_groups[0]["params"][0].grad.data.fill_(1e6)

    def gradient_of(rank, step, x):
        return drawn(40, 30, seed=rank + step)

    plain, _ = steps_on(gradient_of, (40, 30), 5, rank=4)
    found, _ = steps_on(gradient_of, (40, 30), 5, rank=4, make=lambda x: Scribbling(x, lr=1))
    assert torch.equal(found, plain)


@pytest.mark.parametrize("group", [GROUPS["fixed"], GROUPS["elastic"]])
def test_a_rollback_after_a_divergence_forgets_the_huge_gradients(group):
    def gradient_of(rank, step, x):
        if step == 4:
            x.zero_()
        return drawn(40, 30, seed=rank) * (1e8 if step < 4 else 1)

    path, _ = steps_on(gradient_of, (40, 30), 8, group, rank=4)
    assert path[3].abs().max() > 1e7
    assert 0 < path[-1].abs().max() < 20
