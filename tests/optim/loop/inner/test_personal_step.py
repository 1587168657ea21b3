"""Personal tensors train as in a plain torch loop that has one copy of the model for each agent."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import clip_grad_norm_

from fedcons import InputError, optim
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.loops import batch, every_mixing

PERSONAL = [nn.BatchNorm1d, "head"]
every_group = pytest.mark.parametrize(
    "group", [pytest.param(g, marks=() if g == "fixed" else pytest.mark.slow) for g in GROUPS]
)


class Net(nn.Module):
    """The heads differ in shape, and agent 1's has more tensors. They come first in the order."""

    def __init__(self, rank):
        super().__init__()
        self.head = nn.Sequential(nn.Linear(8, 2 + rank, bias=rank == 1))
        self.first, self.norm, self.second = nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Linear(8, 8)
        self.double()
        for name, parameter in self.named_parameters():  # threads share the default generator
            seed = 0 if is_shared(name) else 1 + rank
            nn.init.normal_(parameter, std=0.5, generator=torch.Generator().manual_seed(seed))

    def loss(self, step, rank):
        x, y = batch(step, rank)
        hidden = self.second(self.norm(self.first(x.double()).tanh())).tanh()
        return (self.head(hidden) - y).square().mean()


def is_shared(name):
    return name.startswith(("first", "second"))


def part(model, shared):
    return [p for name, p in model.named_parameters() if is_shared(name) == shared]


def adamw(parameters):
    return torch.optim.AdamW(parameters, lr=0.01)


def sgd(parameters):
    return torch.optim.SGD(parameters, lr=0.05, weight_decay=0.01)


class Coupled(torch.optim.Optimizer):
    """Its step depends on all gradients, and on figures in its groups, state and attributes."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.1, "squares": 0.0})
        self.calls = 0

    @torch.no_grad()
    def step(self, closure=None):
        (group,) = self.param_groups
        stepped = [p for p in group["params"] if p.grad is not None]
        group["squares"] += sum(p.grad.square().sum().item() for p in stepped)
        self.calls += 1
        self.state.setdefault("count", torch.zeros(())).add_(1)
        length = group["lr"] * (1 / self.calls + 1 / self.state["count"].item())
        for p in stepped:
            p.sub_(p.grad, alpha=length / group["squares"] ** 0.5)


def train(model, optimizer, rank, steps, limit=None):
    for step in steps:
        optimizer.zero_grad()
        model.loss(step, rank).backward()
        if limit:
            optimizer.synchronize()
            clip_grad_norm_(model.parameters(), limit)
        optimizer.step()


def by_plain_torch(make, lengths, weights=(1, 1, 1), limit=None):
    """The shared tensors step along the mean gradient, and the others along their agent's own."""
    models = [Net(rank) for rank in range(AGENTS)]
    optimizers = [make(part(model, shared)) for model in models for shared in (True, False)]
    for step in range(max(lengths)):
        for rank, model in enumerate(models):
            model.zero_grad()
            if step < lengths[rank]:
                model.loss(step, rank).backward()
        for copies in zip(*(part(model, shared=True) for model in models), strict=True):
            pairs = zip(weights, copies, strict=True)
            mean = sum(w * p.grad for w, p in pairs if p.grad is not None) / sum(weights)
            for p in copies:
                p.grad = mean.clone()
        if limit:
            norm = torch.cat([p.grad.ravel() for p in part(models[0], shared=True)]).norm()
            assert norm > limit
            for p in (p for model in models for p in model.parameters() if p.grad is not None):
                p.grad *= limit / (norm + 1e-6)
        for optimizer in optimizers:
            if optimizer.param_groups[0]["params"][0].grad is not None:
                optimizer.step()
    return models


def assert_equal(models, expected, tolerance=1e-9):
    for model, wanted in zip(models, expected, strict=True):
        torch.testing.assert_close(model.state_dict(), wanted.state_dict(), rtol=0, atol=tolerance)
        assert all(map(torch.equal, part(model, shared=True), part(models[0], shared=True)))


@every_group
@pytest.mark.parametrize(("make", "limit"), [(adamw, None), (sgd, 0.05), (Coupled, None)])
def test_the_steps_are_those_of_plain_torch(group, make, limit):
    weights = 1, 2, 5
    lengths = (6, 6, 6) if "masked" in group else (6, 3, 5)

    def script(rank, **options):
        model = Net(rank)
        optimizer = optim.PPCM(
            make(model.parameters()),
            model=model,
            personal=PERSONAL,
            weight=weights[rank],
            **options,
        )
        train(model, optimizer, rank, range(lengths[rank]), limit)
        optimizer.finish()
        optimizer.average()
        return model

    assert_equal(GROUPS[group](script), by_plain_torch(make, lengths, weights, limit))


@every_group
def test_local_steps_are_those_of_fedbn_and_fedper(group):
    def script(rank, **options):
        model = Net(rank)
        options |= {"mixing": "all", "local_steps": 3, "decay": 0}
        optimizer = optim.WAGM(sgd(model.parameters()), model=model, personal=PERSONAL, **options)
        train(model, optimizer, rank, range(9))
        optimizer.finish()
        return model

    models = [Net(rank) for rank in range(AGENTS)]
    for start in range(0, 9, 3):
        for rank, model in enumerate(models):
            train(model, sgd(model.parameters()), rank, range(start, start + 3))
        for copies in zip(*(part(model, shared=True) for model in models), strict=True):
            mean = sum(copies).detach() / AGENTS
            for p in copies:
                p.data.copy_(mean)
    assert_equal(GROUPS[group](script), models)


def made(rank, /, make=adamw, method="PPCM", **options):
    model = Net(rank)
    wrapper = getattr(optim, method)
    return model, wrapper(make(model.parameters()), model=model, personal=PERSONAL, **options)


FORMS = [
    {"compress": "lowrank", "rank": 1},
    {"method": "ExtendMUSIC", "mixing": "gradients", "compress": "int8"},
    {"method": "DPMM", "local_steps": 2, "compress": "int4"},
    {"mixing": "neighbours", "compress": "bf16"},
    {"method": "WAGM", "decay": 0},
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_every_form_steps_them_on_their_own_gradient_and_leaves_grad_alone(form):
    def script(rank, **options):
        model, optimizer = made(rank, **form, **options)
        own = part(model, shared=False)
        twins = copy.deepcopy(own)
        plain = adamw(twins)
        for step in range(4 + 3 * rank):
            train(model, optimizer, rank, [step])
            for twin, parameter in zip(twins, own, strict=True):
                twin.grad = parameter.grad
            plain.step()
        statistics = model.norm.running_mean.clone()
        optimizer.finish()
        optimizer.average()
        assert all(map(torch.equal, [*own, model.norm.running_mean], [*twins, statistics]))
        return model

    models = fixed(script)
    assert_equal(models, models)


@pytest.mark.parametrize("order", ["step", "unscale, synchronize", "synchronize, unscale"])
def test_a_grad_scaler_changes_nothing(order):
    limit = None if order == "step" else 0.05

    def script(rank, **options):
        model, optimizer = made(rank, sgd, **options)
        scaler = torch.amp.GradScaler("cpu")
        for step in range(4):
            optimizer.zero_grad()
            scaler.scale(model.loss(step, rank)).backward()
            if limit:
                calls = [optimizer.synchronize, partial(scaler.unscale_, optimizer)]
                for call in calls if order.startswith("synchronize") else reversed(calls):
                    call()
                clip_grad_norm_(model.parameters(), limit)
            scaler.step(optimizer)
            scaler.update()
        return model

    assert_equal(fixed(script), by_plain_torch(sgd, [4] * AGENTS, limit=limit))


def test_after_synchronize_an_overflow_in_one_head_has_all_agents_skip_the_step():
    def script(rank, **options):
        model, optimizer = made(rank, **options)
        scaler = torch.amp.GradScaler("cpu", init_scale=8)
        scaler.scale(model.loss(0, rank)).backward()
        model.head[0].weight.grad[0, 0] = torch.inf if rank == 1 else 0
        optimizer.synchronize()
        scaler.step(optimizer)
        scaler.update()
        assert all(map(torch.equal, model.parameters(), Net(rank).parameters()))
        return scaler.get_scale()

    assert fixed(script) == [4] * AGENTS


def test_a_loop_may_add_to_the_mean_or_give_it_up():
    def script(rank, **options):
        model, optimizer = made(rank, sgd, **options)
        for step in range(3):
            model.loss(9, rank).backward()
            optimizer.synchronize()
            model.zero_grad()
            for _ in range(2):
                (model.loss(step, rank) / 2).backward()
                optimizer.synchronize()
            optimizer.step()
            optimizer.zero_grad()
        return list(model.parameters())

    expected = [list(model.parameters()) for model in by_plain_torch(sgd, [3] * AGENTS)]
    torch.testing.assert_close(fixed(script), expected, rtol=0, atol=1e-9)


class Revisiting(torch.optim.SGD):
    """As SAM does, it finds the gradient again at other weights."""

    @torch.no_grad()
    def step(self, closure):
        moves = {p: 0.1 * p.grad for p in self.param_groups[0]["params"] if p.grad is not None}
        for p, move in moves.items():
            p.add_(move)
        self.zero_grad(set_to_none=False)
        closure()
        for p, move in moves.items():
            p.sub_(move)
        for p in self.param_groups[0]["params"]:
            if p.grad is not None:
                p.sub_(p.grad, alpha=0.05)


@every_mixing
def test_a_closure_that_runs_again_gives_them_no_second_step(mixing):
    def script(rank, **options):
        model, optimizer = made(rank, Revisiting, mixing=mixing, **options)
        expected = Net(rank)
        expected.loss(0, rank).backward()

        def closure():
            optimizer.zero_grad()
            model.loss(0, rank).backward()

        optimizer.step(closure)
        optimizer.finish()
        wanted = [p - 0.05 * p.grad for p in part(expected, shared=False)]
        torch.testing.assert_close(part(model, shared=False), wanted, rtol=0, atol=1e-12)

    fixed(script)


@every_group
def test_the_loop_may_train_the_two_parts_in_turn(group):
    def take_turns(model, step):
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(is_shared(name) == bool(step % 2))

    def script(rank, **options):
        model, optimizer = made(rank, **options)
        for step in range(4):
            take_turns(model, step)
            before = copy.deepcopy(model)
            train(model, optimizer, rank, [step], limit=10)
            for now, earlier in zip(model.parameters(), before.parameters(), strict=True):
                assert torch.equal(now, earlier) != now.requires_grad
        optimizer.finish()
        return model

    models = GROUPS[group](script)
    assert_equal(models, models)


@every_mixing
def test_layers_that_are_added_later_are_personal_by_their_class(mixing):
    def script(rank, **options):
        model, optimizer = made(rank, mixing=mixing, **options)
        train(model, optimizer, rank, range(2))
        added = nn.BatchNorm1d(8).double()
        nn.init.constant_(added.weight, 1 + rank)
        model.first = nn.Sequential(model.first, added)
        optimizer.add_param_group({"params": added.parameters()})
        train(model, optimizer, rank, range(2, 4))
        optimizer.average()
        return added.weight.mean().item(), added.running_mean.sum().item()

    weights, means = zip(*fixed(script), strict=True)
    assert weights == pytest.approx([1, 2, 3], abs=0.03)
    assert 1 not in weights
    assert len(set(means)) == AGENTS


def test_local_steps_recognise_clipping_by_the_norm_of_all_gradients():
    def script(rank, **options):
        model, optimizer = made(rank, local_steps=2, **options)
        train(model, optimizer, rank, range(12), limit=0.05)
        return optimizer.state_dict()["fedcons"]["engine"]["statistics"]["clipping"]["limit"]

    assert fixed(script) == pytest.approx([0.05] * AGENTS, rel=1e-3)


def test_an_optimizer_that_moves_what_has_no_gradient_is_refused():
    class Shrinking(torch.optim.SGD):
        def step(self):
            for p in self.param_groups[0]["params"]:
                p.data *= 0.9

    model, optimizer = made(0, Shrinking)
    with pytest.raises(InputError, match="Shrinking moves parameters that have no gradient"):
        train(model, optimizer, 0, [0])
