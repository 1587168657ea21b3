"""Optimizers that are not torch's own keep their habits when they are wrapped."""

import warnings

import pytest
import torch
from torch import nn
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from fedcons import InputError, optim, spawn
from tests.optim.loop.loops import (
    batch,
    both_mixings,
    every_mixing,
    flat,
    loss_at,
    mlp,
    rank,
    summed_mixings,
    train,
    wrapped,
)
from tests.threads import spawn_threads

pytestmark = pytest.mark.usefixtures("shared_agents")


def train_by_closure(model, optimizer, steps):
    """Returns the weights, and how often the closure ran."""
    calls = []
    for step in steps:

        def closure(step=step):
            optimizer.zero_grad()
            (loss := loss_at(model, step)).backward()
            calls.append(loss)
            return loss

        first = len(calls)
        assert optimizer.step(closure) is calls[first]
    return flat(model), len(calls)


class SharpnessAware(torch.optim.SGD):
    """Steps along the gradient that it finds a little way uphill."""

    @torch.no_grad()
    def step(self, closure):
        (group,) = self.param_groups
        with torch.enable_grad():
            loss = closure()
        climbs = [0.05 * p.grad for p in group["params"]]
        for p, climb in zip(group["params"], climbs, strict=True):
            p.add_(climb)
        with torch.enable_grad():
            closure()
        for p, climb in zip(group["params"], climbs, strict=True):
            p.sub_(climb).sub_(p.grad, alpha=group["lr"])
        return loss

    def second_step(self):
        self.step(lambda: None)


def test_alone_an_optimizer_that_needs_its_closure_gives_the_very_bits():
    ours, theirs = mlp(), mlp()
    found = train_by_closure(ours, optim.PPCM(SharpnessAware(ours.parameters(), 0.05)), range(9))
    wanted = train_by_closure(theirs, SharpnessAware(theirs.parameters(), 0.05), range(9))
    assert torch.equal(found[0], wanted[0])
    assert found[1] == wanted[1] == 18


@pytest.mark.slow
@both_mixings
def test_its_second_gradient_is_corrected_too(mixing):
    """Without the multipliers in that one, local steps would settle off the pooled optimum."""

    def agent():
        x = torch.zeros(1, requires_grad=True)
        optimizer = optim.PPCM(SharpnessAware([x], 0.02), mixing=mixing, local_steps=4)
        for _ in range(800):
            optimizer.step(lambda: (optimizer.zero_grad(), pull(x).backward()))
        return x.item()

    def pull(x):
        return ((1 + 4 * rank()) * (x - 6 * rank()) ** 2 / 2).sum()

    assert spawn(agent, 2) == pytest.approx([5, 5], abs=1e-3)


@summed_mixings
def test_a_closure_that_is_only_called_once_runs_once(mixing):
    class Plain(torch.optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    def agent():
        ours, theirs = mlp(), mlp()
        optimizer = optim.PPCM(Plain(ours.parameters(), 0.05), mixing=mixing)
        found = train_by_closure(ours, optimizer, range(5))
        wanted = train_by_closure(theirs, wrapped(theirs, local="sgd", mixing=mixing), range(5))
        return torch.equal(found[0], wanted[0]), found[1]

    assert spawn(agent, 2) == [(True, 5)] * 2


def test_its_step_and_zero_grad_keep_their_own_arguments():
    class Scaled(torch.optim.SGD):
        def zero_grad(self):
            super().zero_grad()

        def step(self, closure=None, scale=0.0):
            for p in self.param_groups[0]["params"]:
                p.data -= scale * p.grad

    x = torch.zeros(1, requires_grad=True)
    optimizer = optim.PPCM(Scaled([x]))
    for keywords in ({"scale": 3.0}, {}):
        optimizer.zero_grad()
        x.sum().backward()
        optimizer.step(**keywords)
    with pytest.raises(TypeError, match="scael"):
        optimizer.step(scael=1.0)
    assert x.item() == -3


def test_a_method_of_its_own_may_not_step_behind_the_wrappers_back():
    model = mlp()
    optimizer = optim.PPCM(SharpnessAware(model.parameters(), 0.05))
    loss_at(model, 0).backward()
    with pytest.raises(InputError, match=r"SharpnessAware.second_step\(\).*train alone"):
        optimizer.second_step()
    assert torch.equal(flat(model), flat(mlp()))
    with pytest.raises(AttributeError, match="'PPCM' object has no attribute 'third_step'"):
        optimizer.third_step()


@pytest.mark.slow
@every_mixing
def test_schedule_free_switches_modes_and_reaches_the_pooled_least_squares(mixing):
    pytest.importorskip("schedulefree")

    def agent():
        from schedulefree import AdamWScheduleFree

        torch.manual_seed(rank())
        model = nn.Linear(4, 1)
        optimizer = optim.PPCM(AdamWScheduleFree(model.parameters(), lr=0.2), mixing=mixing)
        for _ in range(3):
            optimizer.train()
            train(model, optimizer, [0] * 150)
            optimizer.eval()
        assert not optimizer.param_groups[0]["train_mode"]
        optimizer.average()
        return flat(model)

    x, y = map(torch.cat, zip(batch(0, 0), batch(0, 1), strict=True))
    best = torch.linalg.lstsq(torch.cat([x, torch.ones(len(x), 1)], 1), y).solution[:, 0]
    assert max((found - best).norm() for found in spawn(agent, 2)) < 1e-3 * best.norm()


class Mastered(torch.optim.Optimizer):
    """SGD on copies, which it keeps in its state, in an optimizer, in a list or in one vector."""

    def __init__(self, params, place):
        super().__init__(params, {"lr": 0.05})
        self.place, self.masters = place, None

    def find_masters(self, params):
        if self.place == "state":
            return [self.state[p].setdefault("master", p.double()) for p in params]
        if self.place == "optimizer":
            self.masters = self.masters or torch.optim.SGD([p.double() for p in params])
            return self.masters.param_groups[0]["params"]
        if self.place == "list":
            self.masters = self.masters or [p.double() for p in params]
            return self.masters
        if self.masters is None:
            self.masters = nn.utils.parameters_to_vector(params).double()
        return self.masters.split([p.numel() for p in params])

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        for p, master in zip(group["params"], self.find_masters(group["params"]), strict=True):
            p.copy_(master.view_as(p).sub_(p.grad, alpha=group["lr"]))


@pytest.mark.slow_if(lambda mixing, place: (mixing, place) != ("all", "state"))
@pytest.mark.parametrize("place", ["state", "optimizer", "list"])
@every_mixing
def test_master_weights_follow_the_exchanges(mixing, place):
    def agent():
        found = []
        for keeps_masters in (False, True):
            torch.manual_seed(rank())
            model = nn.Linear(4, 1)
            params = model.parameters()
            local = Mastered(params, place) if keeps_masters else torch.optim.SGD(params, 0.05)
            found.append(train(model, optim.PPCM(local, mixing=mixing), range(300)))
        return found

    for plain, mastered in spawn(agent, 2):
        torch.testing.assert_close(mastered, plain, atol=1e-4, rtol=0)


@pytest.mark.parametrize("local_steps", [1, 4])
@both_mixings
def test_a_copy_that_cannot_be_followed_is_refused_in_the_first_steps(mixing, local_steps):
    def agent(network):
        x = torch.ones(2, 8, requires_grad=True)
        options = {"mixing": mixing, "local_steps": local_steps, "topology": network}
        optimizer = optim.PPCM(Mastered([x], "vector"), **options)
        for _ in range(20):
            x.grad = x.detach() - (1 + 2 * (-1) ** network.rank)
            optimizer.step()

    with pytest.raises(InputError, match="Mastered writes its own copy over the weights"):
        spawn_threads(agent, 2)


class Clamped(torch.optim.SGD):
    @torch.no_grad()
    def step(self):
        super().step()
        self.param_groups[0]["params"][0].clamp_(0.9, 1.1)


class Lookahead(torch.optim.SGD):
    steps = 0

    @torch.no_grad()
    def step(self):
        (x,) = self.param_groups[0]["params"]
        slow = self.state[x].setdefault("slow", x.clone())
        super().step()
        self.steps += 1
        if self.steps % 2 == 0:
            x.copy_(slow.lerp_(x, 0.5))


@pytest.mark.parametrize("kind", [Clamped, Lookahead])
@every_mixing
def test_an_optimizer_whose_steps_only_look_like_that_is_not_refused(mixing, kind):
    """Without multipliers, each of these steps takes its agent back to where the last one did."""

    def agent(network):
        x = torch.ones(2, 8, requires_grad=True)
        optimizer = optim.WAGM(kind([x], lr=0.1), mixing=mixing, topology=network)
        for _ in range(150):
            x.grad = x.detach() - (1 + 2 * (-1) ** network.rank)
            optimizer.step()
        optimizer.average()
        return x.detach()

    for x in spawn_threads(agent, 2):
        torch.testing.assert_close(x, torch.ones(2, 8), atol=1e-3, rtol=0)


@summed_mixings
def test_an_optimizer_that_compiles_itself_does_so_once_and_decays_as_adamw_does(mixing):
    def agent():
        graphs = []

        @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph, dynamic=False)
        def decay(weights, lr, weight_decay):
            weights.mul_(1 - lr * weight_decay)

        class Compiled(torch.optim.AdamW):
            @torch.no_grad()
            def step(self):
                (group,) = self.param_groups
                decay(group["params"][0].detach(), group["lr"], group["weight_decay"])
                weight_decay, group["weight_decay"] = group["weight_decay"], 0
                super().step()
                group["weight_decay"] = weight_decay

        found = []
        for kind, lr in [(torch.optim.AdamW, 0.01), (Compiled, torch.tensor(0.01))]:
            torch.manual_seed(rank())
            x = torch.ones(500, requires_grad=True)
            optimizer = optim.PPCM(kind([x], lr=lr, weight_decay=1.0), mixing=mixing)
            for _ in range(30):
                x.grad = torch.randn(500)
                optimizer.step()
            found.append(x.detach())
        assert optimizer.param_groups[0]["lr"] is lr
        return found, len(graphs), lr

    for (plain, compiled), graphs, lr in spawn(agent, 2):
        torch.testing.assert_close(compiled, plain, atol=1e-4, rtol=0)
        assert (graphs, lr) == (1, torch.tensor(0.01))


@pytest.mark.slow_after_first
@every_mixing
def test_a_step_may_be_inside_a_compiled_function(mixing):
    def agent():
        model = mlp()
        optimizer = wrapped(model, mixing=mixing)

        @torch.compile(backend="eager")
        def update(loss):
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            for step in range(5):
                update(loss_at(model, step))
        assert not [warning for warning in said if "Dynamo" in str(warning.message)]
        eager = mlp()
        return torch.equal(flat(model), train(eager, wrapped(eager, mixing=mixing), range(5)))

    assert all(spawn(agent, 2))


@pytest.mark.parametrize("short", [False, True])
def test_global_hooks_fire_once_and_the_wrapped_optimizers_own_still_fire(short):
    model, seen = mlp(), []
    torch.optim.SGD(model.parameters())  # from now on, torch calls hooks around SGD's step too
    optimizer = optim.PPCM(model.parameters(), lr=0.1) if short else wrapped(model)
    optimizer.optimizer.register_step_post_hook(lambda *_: seen.append("own"))
    with (
        register_optimizer_step_pre_hook(lambda stepping, *_: seen.append(("before", stepping))),
        register_optimizer_step_post_hook(lambda stepping, *_: seen.append(("after", stepping))),
    ):
        train(model, optimizer, range(2))
    assert seen == [("before", optimizer), "own", ("after", optimizer)] * 2
