"""A wrapped optimizer behaves as a torch optimizer does."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.optim import lr_scheduler

from fedcons import InputError, optim, spawn
from tests.optim.loop.loops import (
    LOCAL,
    METHODS,
    MIXINGS,
    assert_balanced,
    assert_tied,
    batch,
    both_mixings,
    every_mixing,
    flat,
    local_steps,
    loss_at,
    mlp,
    multipliers,
    rank,
    stored,
    ties,
    train,
    wrapped,
)

pytestmark = pytest.mark.usefixtures("shared_agents")

SCHEDULERS = {
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=50),
    "cyclic": lambda optimizer: lr_scheduler.CyclicLR(optimizer, 0.001, 0.05, 4),
    "warm-up from 0": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda k: min(1, k / 5)),
}


#: ExtendMUSIC steps along two gradients even when it is alone.
ONE_GRADIENT = [method for method in METHODS if method != "ExtendMUSIC"]


@settings(max_examples=40)
@given(
    *map(st.sampled_from, (ONE_GRADIENT, list(LOCAL), list(SCHEDULERS), [None, "int8"], MIXINGS))
)
def test_alone_it_gives_the_very_bits(method, local, schedule, compress, mixing):
    ours, theirs = mlp(), mlp()
    optimizer, plain = (
        wrapped(ours, method, local, compress=compress, mixing=mixing),
        LOCAL[local](theirs.parameters()),
    )
    found = train(ours, optimizer, range(12), SCHEDULERS[schedule](optimizer))
    optimizer.finish()
    assert torch.equal(found, train(theirs, plain, range(12), SCHEDULERS[schedule](plain)))
    assert (optimizer.steps, optimizer.bytes_sent, optimizer.disagreement) == (12, 0, 0)


@pytest.mark.parametrize("local", LOCAL)
def test_alone_extend_music_steps_along_the_mean_of_its_last_two_gradients(local):
    ours, theirs = mlp(), mlp()
    plain, previous = LOCAL[local](theirs.parameters()), {}

    def take_mean(*_):
        for p in theirs.parameters():
            p.grad, previous[p] = (p.grad + previous.get(p, 0)) / 2, p.grad

    plain.register_step_pre_hook(take_mean)
    found = train(ours, wrapped(ours, "ExtendMUSIC", local), range(12))
    torch.testing.assert_close(found, train(theirs, plain, range(12)))


@pytest.mark.parametrize("method", ONE_GRADIENT)
@pytest.mark.parametrize("schedule", SCHEDULERS)
def test_parameters_and_lr_stand_for_sgd(method, schedule):
    ours, theirs = mlp(), mlp()
    options = {"lr": 0.02, "momentum": 0.9, "weight_decay": 0.1}
    short = getattr(optim, method)(ours.parameters(), **options)
    plain = torch.optim.SGD(theirs.parameters(), **options)
    found = train(ours, short, range(12), SCHEDULERS[schedule](short))
    assert torch.equal(found, train(theirs, plain, range(12), SCHEDULERS[schedule](plain)))


@pytest.mark.parametrize("sign", [1, -1])
def test_mixing_with_neighbours_is_the_iteration_in_the_manual(sign):
    """Against a NumPy transcription, for SGD, whose r is 1/lr."""
    goals = np.random.default_rng(0).normal(size=(4, 3))

    def agent():
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        optimizer = optim.PPCM(torch.optim.SGD([x], lr=0.1, maximize=sign < 0), mixing="neighbours")
        for _ in range(20):
            x.grad = sign * (x.detach() - torch.tensor(goals[rank()]))
            optimizer.step()
        return x.detach().numpy(), optimizer.disagreement

    ring = (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0) - 2 * np.eye(4)) / 3
    x, mu = np.zeros((2, 4, 3))
    for _ in range(20):
        sent, mu = x, mu + 0.1 / 0.1 * ring @ x
        x = sent + ring @ sent - 0.1 * (sent - goals - mu)
    found, disagreements = zip(*spawn(agent, 4), strict=True)
    np.testing.assert_allclose(found, x, atol=1e-12)
    apart = np.sqrt(np.sum((sent[[1, 3]] - sent[0]) ** 2) / 2)
    assert disagreements[0] == pytest.approx(apart / np.linalg.norm(sent[0]))


@pytest.mark.slow
@both_mixings
def test_every_form_reaches_the_pooled_least_squares(mixing):
    forms = [("PPCM", "nesterov", {}), ("PPCM", "sgd", {"compress": "int8"})]
    forms += [("ExtendMUSIC", "sgd", {"compress": "bf16"}), ("DPMM", "sgd", {"local_steps": 2})]
    forms += [("PPCM", "adamw", {})]
    if mixing == "all":
        forms += [("PPCM", "adamw", {"local_steps": 4, "compress": "int4"})]

    def agent():
        found = []
        for method, local, options in forms:
            model, (x, y) = nn.Linear(4, 1), batch(0)
            optimizer = wrapped(model, method, local, weight=1 + rank(), mixing=mixing, **options)
            optimizer.param_groups[0].update(lr=0.05, weight_decay=0)
            scheduler = lr_scheduler.CosineAnnealingLR(
                optimizer, 400 if local == "adamw" else 10**6
            )
            for _ in range(400):
                optimizer.zero_grad()
                (model(x) - y).square().mean().backward()
                optimizer.step()
                scheduler.step()
            found.append((flat(model), multipliers(optimizer)))
        return found

    x, y = map(torch.cat, zip(*(batch(0, i) for i in range(3) for _ in range(1 + i)), strict=True))
    best = torch.linalg.lstsq(torch.cat([x, torch.ones(len(x), 1)], 1), y).solution[:, 0]
    for form, results in zip(forms, zip(*spawn(agent, 3), strict=True), strict=True):
        assert max((found - best).norm() for found, _ in results) < 1e-2 * best.norm(), form
        assert_balanced([mu for _, mu in results])


@pytest.mark.slow
@both_mixings
def test_adam_is_lengthened_only_where_gradients_differ(mixing):
    def agent():
        found = {}
        for noise, match_ddp in [(0, True), (30, True), (30, False)]:
            x = torch.zeros(3000, requires_grad=True)
            local = torch.optim.Adam([x], lr=1e-3)
            optimizer = optim.WAGM(local, match_ddp=match_ddp, mixing=mixing)
            for step in range(300):
                if step == 150:
                    before = x.mean().item()
                x.grad = 1 + noise * torch.randn(3000)
                optimizer.step()
            found[noise, match_ddp] = before - x.mean().item()
            assert local.param_groups[0]["lr"] == 1e-3
        return found

    found = spawn(agent, 4)[0]
    ddp = 150 * 1e-3 / np.sqrt(1 + 30**2 / 4)  # Adam on the mean of four gradients
    assert found[0, True] == pytest.approx(150 * 1e-3, rel=1e-3)
    assert found[30, True] == pytest.approx(ddp, rel=0.15)
    assert found[30, False] == pytest.approx(ddp / 2, rel=0.15)


@pytest.mark.parametrize("short", [False, True])
def test_after_loading_the_scheduler_still_reaches_the_inner_optimizer(short):
    model = mlp()
    optimizer = optim.PPCM(model.parameters(), lr=0.1) if short else wrapped(model)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: float(step < 3))
    train(model, optimizer, range(2), scheduler)
    optimizer.load_state_dict(stored(optimizer.state_dict()))
    assert optimizer.param_groups is optimizer.optimizer.param_groups
    assert optimizer.state is optimizer.optimizer.state
    assert torch.equal(train(model, optimizer, [2], scheduler), train(model, optimizer, [3]))


@every_mixing
def test_weights_that_agent_0_loads_late_become_everyones(mixing):
    def agent():
        found = []
        for first in ("step", "average"):
            model = mlp(rank())
            model[0].bias.requires_grad_(False)
            optimizer = optim.PPCM(torch.optim.SGD(model.parameters(), lr=1e-6), mixing=mixing)
            if rank() == 0:
                model.load_state_dict(mlp(99).state_dict())
            train(model, optimizer, range(1)) if first == "step" else optimizer.average()
            found.append(flat(model))
        return found

    for found in spawn(agent, 3):
        torch.testing.assert_close(found, [flat(mlp(99))] * 2, atol=1e-4, rtol=0)


class Odd(nn.Module):
    """Tied, sparse, channels-last, scalar and half-precision, with parts that few agents use."""

    def __init__(self, sparse):
        super().__init__()
        self.words, self.out = nn.Embedding(6, 3), nn.Linear(3, 6, bias=False)
        self.out.weight = self.words.weight
        self.rows = nn.Embedding(50_000, 2, sparse=sparse)
        self.conv = nn.Conv2d(2, 2, 2).to(memory_format=torch.channels_last)
        self.scalar = nn.Parameter(torch.tensor(0.0))
        self.half_ = nn.Parameter(torch.zeros(3, dtype=torch.bfloat16))
        self.rare, self.unused = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.ones(2))

    def forward(self):
        loss = self.out(self.words(torch.arange(6))).square().mean()
        loss = loss + (self.rows(torch.tensor([49_999])) - rank()).square().sum()
        with torch.autocast("cpu", torch.bfloat16):
            loss = loss + self.conv(torch.ones(1, 2, 2, 2)).square().mean()
        loss = loss + (self.scalar - rank()) ** 2 + (self.half_ - 2 * rank()).square().sum()
        return loss + (self.rare - 3).square().sum() if rank() == 2 else loss


@pytest.mark.slow
@pytest.mark.parametrize(("compress", "period"), [(None, 1), ("int8", 2)])
@every_mixing
def test_odd_models_with_accumulation_and_clipping(mixing, compress, period):
    options = {"compress": compress, "local_steps": local_steps(mixing, period)}

    def agent():
        model = Odd(sparse=True)
        local = torch.optim.SGD(model.parameters(), lr=0.05)
        local.param_groups[0]["params"].pop(3)
        local.add_param_group({"params": [model.unused], "weight_decay": 0.5})
        optimizer = optim.PPCM(local, mixing=mixing, **options)
        for _ in range(400):
            optimizer.zero_grad()
            for _ in range(2):
                (model() / 2).backward()
            nn.utils.clip_grad_norm_(model.conv.parameters(), 1.0)
            before = [(p.grad, p.grad.clone()) for p in model.parameters() if p.grad is not None]
            optimizer.step()
        after = [p.grad for p in model.parameters() if p.grad is not None]
        for now, (same, values) in zip(after, before, strict=True):
            assert now is same
            assert torch.equal(now.to_dense(), values.to_dense())
        assert model.out.weight is model.words.weight
        parts = model.scalar[None], model.half_, model.rare, model.unused, model.rows.weight[-1]
        return torch.cat(parts).detach()

    for found in spawn(agent, 3):
        wanted = torch.tensor([1.0, 2, 2, 2, 3, 3, 1, 1, 1, 1])
        torch.testing.assert_close(found, wanted, atol=0.05, rtol=0)


@pytest.mark.slow
@every_mixing
def test_sparse_adam_unfreezing_a_late_group_and_two_optimizers(mixing):
    def agent():
        table, a, b, c = nn.Embedding(5, 1, sparse=True), *(torch.zeros(2) + rank() for _ in "abc")
        first = optim.PPCM(torch.optim.SparseAdam(table.parameters(), lr=0.03), mixing=mixing)
        local = torch.optim.SGD([a.requires_grad_(), b], lr=0.1)
        second = optim.ExtendMUSIC(local, local_steps=local_steps(mixing, 2), mixing=mixing)
        for step in range(450):
            if step == 25:
                assert b.tolist() == [0, 0]
                b.requires_grad_()
            if step == 50:
                second.add_param_group({"params": [c.requires_grad_()], "lr": 0.2})
                assert c.tolist() == [0, 0]
            first.zero_grad()
            second.zero_grad()
            values = torch.cat([table(torch.tensor([1]))[0], a, b, c])
            (values - rank()).square().sum().backward()
            first.step()
            second.step()
        return values.detach(), ties(second)

    found, mus = zip(*spawn(agent, 3), strict=True)
    torch.testing.assert_close(found, (torch.ones(7),) * 3, atol=0.05, rtol=0)
    assert_tied(mixing, mus)


def test_average_takes_any_buffer():
    def buffers(agent):
        sparse = torch.eye(3).roll(agent, 0)
        return {
            "complex": torch.tensor([1 + 2j]) * agent,
            "coo": sparse.to_sparse(),
            "csr": sparse.to_sparse_csr(),
            "mask": torch.tensor([-torch.inf, agent]),
            "count": torch.tensor(10 * agent),
            "flag": torch.tensor([agent > 0]),
            "shared": torch.tensor([0.1, agent], dtype=torch.float64),
            "huge": torch.tensor([2**62 + 1]),
        }

    def agent():
        model = mlp()
        for name, values in buffers(rank()).items():
            model.register_buffer(name, values)
        wrapped(model).average(model)
        return {name: (b.layout, b.to_dense()) for name, b in model.named_buffers()}

    wanted = buffers(1) | dict.fromkeys(["coo", "csr"], torch.full((3, 3), 1 / 3))
    for found in spawn(agent, 3):
        for name, (layout, values) in found.items():
            assert layout == buffers(0)[name].layout
            assert torch.equal(values, wanted[name]), name


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", [*MIXINGS, "short", "closure"])
def test_a_copy_or_a_pickle_goes_on_alike(kind):
    def agent():
        def go(model, optimizer, steps):
            for step in steps:

                def closure(step=step):
                    optimizer.zero_grad()
                    (loss := loss_at(model, step)).backward()
                    return loss

                optimizer.step(closure) if kind != "short" else (closure(), optimizer.step())
            return flat(model)

        model = mlp()
        lr = 0.01 if kind == "short" else None
        if kind in MIXINGS:
            optimizer = wrapped(model, mixing=kind, model=model)
        else:
            optimizer = optim.PPCM(model.parameters(), lr)
        go(model, optimizer, range(5))
        if rank() == 0:
            copy.deepcopy(optimizer)  # which must send nothing
        copies = copy.deepcopy((model, optimizer)), pickle.loads(pickle.dumps((model, optimizer)))
        return [go(*pair, range(5, 10)) for pair in ((model, optimizer), *copies)]

    for original, *others in spawn(agent, 2):
        assert all(torch.equal(original, other) for other in others)


@pytest.mark.fresh_agents
def test_a_model_that_is_still_in_ddp_is_pointed_out():
    def agent():
        found = []
        for wraps in (False, True):
            model = nn.parallel.DistributedDataParallel(mlp()) if wraps else mlp()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                train(model, wrapped(model, model=model), range(3))
            found.append(sum("DistributedDataParallel" in str(w.message) for w in caught))
        return found

    assert spawn(agent, 2) == [[0, 1]] * 2


@pytest.mark.slow
@every_mixing
def test_a_loop_without_a_closure_still_converges_with_a_prox(mixing):
    def agent():
        found = []
        for method, momentum in [("PPCM", 0), ("PPCM", 0.5), ("ExtendMUSIC", 0)]:
            x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
            options = {"l1": 0.5, "bounds": (None, 2), "momentum": momentum}
            optimizer = getattr(optim, method)([x], lr=0.3, mixing=mixing, **options)
            while not optimizer.converged and optimizer.steps < 3000:
                x.grad = x.detach() - torch.tensor([0.2, -1.5, 4]) * rank()
                optimizer.step()
            found.append((optimizer.converged, x.tolist()))
        return found

    (found,) = {str(results): results for results in spawn(agent, 3)}.values()
    assert found == [(True, pytest.approx([0, -1, 2], abs=1e-6))] * 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: optim.PPCM(torch.optim.LBFGS(p)), "torch.optim.LBFGS"),
        (lambda p: optim.PPCM(optim.PPCM(p, lr=1)), "decentralised already"),
        (lambda p: optim.PPCM(torch.optim.SGD(p), lr=1), "lr goes with parameters"),
        (lambda p: optim.WAGM(torch.optim.SGD(p), l1=1), "l1 goes with parameters"),
        (lambda p: optim.PPCM(torch.optim.SGD(p), published=True), "published"),
        (lambda p: optim.DPMM(torch.optim.SGD(p), equality=p[0].sum), "coupled"),
        (lambda p: optim.Newton(torch.optim.SGD(p)), "only PPCM"),
        (lambda p: optim.PPCM(torch.optim.SGD(p), compress="bf15"), "did you mean 'bf16'"),
        (lambda p: optim.WAGM(torch.optim.SGD(p), compress="int4"), 'add mixing="all"'),
        (lambda p: optim.PPCM(torch.optim.SGD(p), mixing="neighbors"), "mean 'neighbours'"),
        (lambda p: optim.PPCM(torch.optim.SGD(p), model=p), "must be a torch.nn.Module"),
        (lambda p: optim.PPCM(p, mixing="all"), "need lr"),
        (lambda p: optim.PPCM(p, lr=1, published=True, mixing="all"), "published"),
        (lambda p: optim.PPCM(torch.optim.SGD(p), local_steps=0), "local_steps must"),
        (lambda p: optim.PPCM(p, momentum=0.9), "need lr"),
        (lambda p: optim.DGD([{"params": p, "momentum": 0.9}], 1).step(), "no momentum"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make([torch.zeros(2, requires_grad=True)])
