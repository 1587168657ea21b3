"""The same tests for every method, way of mixing, codec and kind of group.

The table is made from the package's own lists, so a new entry in any of them is tested here.
"""

import copy
import functools
import itertools
from dataclasses import astuple, dataclass

import pytest
import torch

from fedcons import InputError, optim
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.methods import METHODS
from fedcons.optim.loop.mixing import MIXINGS
from tests.optim.loop.groups import AGENTS, GROUPS
from tests.optim.loop.loops import stored

CLASSES = {cls.label: cls for cls in (optim.PPCM, optim.WAGM, optim.ExtendMUSIC, optim.DPMM)}
SHAPE, STEPS = (15, 20), 90
_draw = functools.partial(torch.rand, AGENTS, *SHAPE, generator=torch.Generator().manual_seed(0))
GOALS, CURVATURES = 4 * _draw(), 0.5 + _draw()
OPTIMUM = (CURVATURES * GOALS).sum(0) / CURVATURES.sum(0)


@dataclass(frozen=True)
class Combination:
    method: str
    mixing: str
    compress: str | None
    group: str

    @property
    def refusal(self):
        if self.mixing == "neighbours" and "elastic" in self.group:
            return 'min_agents needs mixing="all"'
        if self.mixing != "gradients" and self.compress == "lowrank":
            return 'needs mixing="gradients"'
        if self.mixing != "neighbours":
            return None
        if self.compress and CODECS[self.compress].bits < 8:
            return "too coarse"
        return "shows a site's own model" if "masked" in self.group else None

    def __str__(self):
        return "-".join(map(str, astuple(self)))


TABLE = [Combination(*row) for row in itertools.product(METHODS, MIXINGS, [None, *CODECS], GROUPS)]
# A method never sees how the mean gradient has travelled, so one is enough for those codecs.
WORKABLE = [
    row
    for row in TABLE
    if not (row.refusal or (row.mixing == "gradients" and row.compress and row.method != "ppcm"))
]


def is_quick(row):
    """The quick tests have every codec in every group and mixing, and the methods take turns."""
    turn = [None, *CODECS].index(row.compress) + list(GROUPS).index(row.group)
    if row.mixing == "gradients":
        return row.method == "ppcm" and turn % len(GROUPS) == 0
    return row.method == list(METHODS)[turn % len(METHODS)]


every_combination = pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=() if is_quick(row) else pytest.mark.slow) for row in WORKABLE],
    ids=str,
)


class Loop:
    """Each agent's loss is a quadratic with a goal and a curvature of its own."""

    def __init__(self, row, rank, **group):
        self.rank, self.model = rank, torch.nn.Module()
        self.x = self.model.x = torch.nn.Parameter(torch.ones(SHAPE))
        self.model.register_buffer("running_mean", torch.zeros(2))
        options = {"mixing": row.mixing, "compress": row.compress, **group}
        options.setdefault("local_steps", 1 if row.mixing == "gradients" else 2)
        if row.compress == "lowrank":
            options["rank"] = 4
        sgd = torch.optim.SGD([self.x], lr=0.3)
        self.optimizer = CLASSES[row.method](sgd, model=self.model, **options)

    def train(self, steps, lr=0.3, factor=1.0):
        self.optimizer.param_groups[0]["lr"] = lr
        for _ in range(steps):
            self.x.grad = factor * CURVATURES[self.rank] * (self.x.detach() - GOALS[self.rank])
            self.model.running_mean += 1 + self.rank
            self.optimizer.step()
        return self.x.detach().clone()

    def multipliers(self):
        agent = self.optimizer._steppers.current.group.agent  # noqa: SLF001
        (correction,) = agent.multipliers.corrections
        return torch.zeros(SHAPE) if correction is None else correction.clone()


def run(row, script):
    return GROUPS[row.group](lambda rank, **group: script(Loop(row, rank, **group)))


@pytest.mark.parametrize("row", [row for row in TABLE if row.refusal], ids=str)
def test_what_cannot_work_is_refused_when_the_optimizer_is_made(row):
    with pytest.raises(InputError, match=row.refusal):
        run(row, lambda loop: None)


@every_combination
def test_it_reaches_the_pooled_optimum_in_spite_of_a_bad_batch(row):
    def script(loop):
        loop.train(3)
        loop.train(1, factor=torch.inf if loop.rank == 1 else 1.0)
        x = loop.train(5 * STEPS if row.mixing == "neighbours" else STEPS)
        return x, loop.model.running_mean.clone(), loop.multipliers()

    weights, seen, multipliers = map(torch.stack, zip(*run(row, script), strict=True))
    error = (weights.mean(0) - OPTIMUM).norm() / OPTIMUM.norm()
    if row.mixing == "gradients":
        # The agents' own gradients stay long, and the last step is off by part of their unit.
        assert error < (
            1e-6 if row.compress is None else 2 ** (1 - min(CODECS[row.compress].bits, 8))
        )
        assert not multipliers.any()
    elif METHODS[row.method].has_multipliers:
        assert error < 1e-3
        assert multipliers.sum(0).norm() < 1e-4 * multipliers[0].norm()
    else:  # local steps leave it a little off
        assert 1e-3 < error < 0.1
        assert not multipliers.any()
    if row.mixing != "neighbours":
        assert (weights == weights[0]).all()
        # It grows by the mean of 1, 2 and 3 in a step. Two sites' gradients alone do not count.
        lost_steps = row.mixing == "gradients" and "masked" in row.group
        assert (seen == 2 * (STEPS + 4 - lost_steps)).all()


@every_combination
def test_each_of_several_rollbacks_is_kept(row):
    def script(loop):
        loop.train(6)
        loop.optimizer.average()
        good, errors = copy.deepcopy(loop.model.state_dict()), []
        for _ in range(3):
            loop.train(4, lr=3.0)
            loop.model.load_state_dict(good)
            loop.train(2, lr=1e-9)
            loop.optimizer.average()
            errors.append((loop.x - good["x"]).abs().max().item())
        return errors

    assert max(map(max, run(row, script))) < 1e-5


@every_combination
def test_it_resumes_from_a_checkpoint(row):
    more = 20 if row.compress == "lowrank" else 4  # under min_agents its frames start again

    def script(loop):
        loop.train(6)
        weights, state = stored([loop.model.state_dict(), loop.optimizer.state_dict()])
        paths = [loop.train(more)]
        for _ in range(2):
            loop.model.load_state_dict(weights)
            loop.optimizer.load_state_dict(copy.deepcopy(state))
            paths.append(loop.train(more))
            assert loop.optimizer.steps == 6 + more
        return paths

    for unbroken, resumed, again in run(row, script):
        assert torch.equal(resumed, again)
        if "fixed" in row.group:
            assert torch.equal(resumed, unbroken)
        elif row.compress == "lowrank":  # whose rounding goes another way from there
            assert (resumed - OPTIMUM).norm() < 0.05 * OPTIMUM.norm()
        else:  # where the multipliers start from 0
            assert (resumed - unbroken).norm() < 0.05 * unbroken.norm()


@pytest.mark.parametrize("group", GROUPS)
def test_no_two_methods_take_the_same_steps(group):
    found = [
        run(Combination(method, "all", None, group), lambda loop: loop.train(8))[0]
        for method in METHODS
    ]
    assert all((a - b).norm() > 1e-3 for a, b in itertools.combinations(found, 2))


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("method", METHODS)
def test_each_method_is_the_iteration_in_its_file(method, group):
    """Against a transcription for SGD, whose stiffness is 1/lr."""
    lr, period = 0.3, 2
    x, mix = torch.ones(AGENTS, *SHAPE), None
    mu, previous = torch.zeros(2, AGENTS, *SHAPE)
    for step in range(1, 9):
        gradient = CURVATURES * (x - GOALS)
        force = (gradient + previous) / 2 - mu if method == "extend_music" else gradient - mu
        if method == "dpmm" and mix is not None:
            force += 0.1 / lr / period * (x - mix)
        x, previous = x - lr * force, gradient
        if step % period == 0:
            mix = x.mean(0)
            mu = mu - (method != "wagm") * 0.25 / (lr * period) * (x - mix)
            x = mix.expand_as(x)
    for found in run(Combination(method, "all", None, group), lambda loop: loop.train(8)):
        torch.testing.assert_close(found, mix, atol=1e-5, rtol=0)


@pytest.mark.parametrize("group", GROUPS)
def test_the_buffers_are_equal_from_the_first_exchange(group):
    def script(rank, **options):
        loop = Loop(Combination("ppcm", "all", None, group), rank, local_steps=1, **options)
        loop.train(1)
        seen = loop.model.running_mean.tolist()
        loop.optimizer.finish()
        return seen

    assert GROUPS[group](script) == [[2, 2]] * AGENTS
