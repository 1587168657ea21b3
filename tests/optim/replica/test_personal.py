"""What `personal` may name, and the errors for a model whose agents would differ in silence."""

import re
import warnings
from collections import OrderedDict

import pytest
import torch
from torch import nn

from fedcons import InputError, spawn
from fedcons.optim import PPCM
from tests.optim.loop.groups import AGENTS, GROUPS, fixed
from tests.optim.loop.loops import batch, flat


def net(seed=0):
    layers = {"body": nn.Linear(4, 8), "norm": nn.BatchNorm1d(8), "act": nn.Tanh()}
    model = nn.Sequential(OrderedDict(**layers, head=nn.Linear(8, 1)))
    for parameter in model.parameters():  # threads share the default generator
        nn.init.normal_(parameter, generator=torch.Generator().manual_seed(seed))
    return model


def sgd(*modules):
    return torch.optim.SGD([p for module in modules for p in module.parameters()], lr=0.01)


def train(model, rank, *optimizers, steps=5):
    for step in range(steps):
        x, y = batch(step, rank)
        (model(x) - y).square().mean().backward()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()


def refusals(script, group="fixed"):
    def caught(rank, **options):
        with pytest.raises(InputError) as error:
            script(rank, **options)
        return str(error.value)

    return GROUPS[group](caught)


@pytest.mark.parametrize(
    ("personal", "message"),
    [
        ("head", r"a list of classes and names, such as \['head'\]"),
        (nn.BatchNorm1d, "a list of classes and names"),
        ([nn.Linear(1, 1)], "not a Linear object"),
        (["haed"], "'haed', which fits no tensor"),
        (["head.training"], "fits no tensor"),
        (["act"], "fits no tensor"),
        ([""], "fits no tensor"),
        ([nn.BatchNorm2d], "BatchNorm2d, which fits no tensor"),
        ([nn.Linear, "norm"], "nothing to share"),
        (["body.bias"], "norm.bias is shared, but is tied to a personal tensor"),
    ],
)
def test_a_bad_choice_is_named(personal, message):
    model = net()
    model.norm.bias = model.body.bias
    with pytest.raises(InputError, match=message):
        PPCM(sgd(model), model=model, personal=personal)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": None}, "needs model="),
        ({"lr": None}, "need lr"),
        ({"tol": 1e-3}, "drop personal"),
        ({"l1": 0.1}, "cannot go with personal"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    model = net()
    with pytest.raises(InputError, match=message):
        PPCM(model.parameters(), **{"lr": 0.1, "model": model, "personal": ["head"], **options})


def test_agents_must_agree_on_what_is_personal():
    def script(rank, **options):
        model = net()
        PPCM(sgd(model), model=model, personal=["norm" if rank == 2 else "head"], **options)

    wanted = 'disagree on personal: agent 0 has ["head"] and agent 2 has ["norm"]'
    assert all(wanted in message for message in refusals(script))


def test_single_tensors_and_what_a_plain_optimizer_trains_may_be_personal():
    def script(rank, **options):
        model = net(rank)
        personal = ["head", "norm.running_mean", "body.bias"]
        optimizer = PPCM(sgd(model.body, model.norm), model=model, personal=personal, **options)
        train(model, rank, sgd(model.head), optimizer)
        optimizer.average()
        return model.state_dict()

    first, second, _ = fixed(script)
    differing = [name for name in first if not torch.equal(first[name], second[name])]
    assert differing == ["body.bias", "norm.running_mean", "head.weight", "head.bias"]


def test_a_second_optimizer_shares_nothing_that_is_personal_to_the_first():
    def script(rank, **options):
        model = net()
        first = PPCM(sgd(model.body), model=model, personal=["norm"], **options)
        for given in (None, model):
            with pytest.raises(InputError, match="personal to another optimizer"):
                PPCM(sgd(model.norm, model.head), model=given, **options)
        second = PPCM(sgd(model.head), **options)
        train(model, rank, first, second, sgd(model.norm))
        second.average(model)
        own = model.norm.running_mean.sum().item()
        PPCM(sgd(model), model=model, **options)  # which takes the model over
        return own, model.norm.running_mean.sum().item()

    own, taken_over = zip(*fixed(script), strict=True)
    assert (len(set(own)), len(set(taken_over))) == (AGENTS, 1)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("gives_model", [True, False])
def test_a_parameter_that_only_a_plain_optimizer_trains_is_refused(group, gives_model):
    def script(rank, **options):
        model = net()
        optimizer = PPCM(
            sgd(model.norm, model.head), model=model if gives_model else None, **options
        )
        train(model, rank, optimizer, sgd(model.body))

    for message in refusals(script, group):
        assert re.search("body.weight .*is being trained", message)
        assert "personal" in message


def test_it_is_found_though_its_optimizer_clears_the_gradient_first():
    def script(rank, **options):
        model = net()
        train(model, rank, sgd(model.body), PPCM(sgd(model.head), model=model, **options))

    assert all(re.search("body.weight .*is being", message) for message in refusals(script))


def test_without_model_a_frozen_layer_from_each_agents_own_seed_is_refused():
    def script(rank, **options):
        model = net(rank)
        model.body.requires_grad_(False)
        train(model, rank, PPCM(sgd(model.norm, model.head), **options), steps=1)

    assert all("differ in the model's body.weight" in message for message in refusals(script))
    assert not nn.modules.module._global_forward_pre_hooks  # noqa: SLF001


@pytest.mark.slow
@pytest.mark.usefixtures("shared_agents")
def test_looking_for_the_model_disturbs_no_compiled_one():
    def agent():
        model = net()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*global hooks")
            filters = warnings.filters[:]
            optimizer = PPCM(sgd(model))
            train(torch.compile(model, backend="eager", fullgraph=True), 0, optimizer, steps=2)
            return optimizer.steps, [f for f in warnings.filters if "hooks" in str(f)] == filters[
                :1
            ]

    assert spawn(agent, 2) == [(2, True)] * 2


@pytest.mark.parametrize("group", ["fixed_and_masked", "elastic_and_masked"])
def test_a_study_never_sends_one_that_needs_gradients_and_refuses_if_it_differs(group):
    def script(rank, **options):
        model = net()
        model.head = net(rank).head
        train(model, rank, PPCM(sgd(model.body, model.norm), model=model, **options), steps=1)

    assert all("personal" in message for message in refusals(script, group))


@pytest.mark.parametrize("group", ["fixed", "fixed_and_masked"])
def test_two_optimizers_and_parameters_that_are_not_trained_are_fine(group):
    def script(rank, **options):
        model = net(rank)
        model.norm = net().norm  # which has gradients, and is loaded once
        model.act.teacher = nn.Parameter(torch.zeros(1))  # which changes, and has no gradient
        first = PPCM(sgd(model.body), model=model, **options)
        second = PPCM(sgd(model.head), **options)
        for turn in range(4):
            train(model, rank, first, second, steps=2)
            model.act.teacher.data += model.head.bias.data
            model.norm.load_state_dict(net(min(turn, 1)).norm.state_dict())
        first.finish()
        return flat(model)

    models = GROUPS[group](script)
    assert all(torch.equal(model, models[0]) for model in models)
