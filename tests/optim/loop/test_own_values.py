"""In a study, only what all sites are to have in common is handed from one site to another."""

import copy

import pytest
import torch
from torch import nn

from fedcons.optim import PPCM
from tests.optim.loop.loops import summed_mixings
from tests.optim.loop.sites import both_engines, in_study, refusal_of, values


@both_engines
def test_a_clamp_loses_no_sites_steps_or_head(command, engine):
    def work(site):
        sizes = {"w": 2, "bias": 1, "head": 1}
        model = nn.ParameterDict({name: torch.zeros(size) for name, size in sizes.items()})
        model["head"].data += site.rank
        sgd = torch.optim.SGD([model["w"], model["bias"]], lr=1.0)
        optimizer = PPCM(sgd, model=model, personal=["head"], local_steps=4, **engine)
        own = torch.optim.SGD([model["head"]], lr=1.0)
        for step in range(3):
            model["w"].grad = -torch.tensor([61.0, 142]).add(7 * site.rank) * (step == 0)
            model["head"].grad = torch.tensor([-10.0]) * (step == 0)
            model["bias"].grad = torch.tensor([-1.0]) * (step == 1)
            own.step()
            optimizer.step()
            model["bias"].data.clamp_(max=0.25)
        before = model["w"].tolist()
        optimizer.finish()
        return before, {n: p.tolist() for n, p in model.items()}, optimizer.masked, site.warnings

    for rank, (before, after, masked, warnings) in enumerate(in_study(work)):
        assert before == [61 + 7 * rank, 142 + 7 * rank]
        assert after["w"] + after["bias"] == pytest.approx([68, 149, 0.25])
        assert after["head"] == [10 + rank] and masked
        assert not warnings


def load_at_site_0(site, engine):
    torch.manual_seed(0)
    model = nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1))
    optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=0.1), model=model, **engine)
    if site.rank == 0:
        model.load_state_dict({name: tensor + 1 for name, tensor in model.state_dict().items()})
    model(torch.randn(5, 2) + site.rank).square().mean().backward()
    before = model[0].running_mean.tolist()
    refusal = refusal_of(optimizer.step)
    if refusal is None:
        optimizer.finish()
    return refusal, before, model[0].running_mean.tolist(), optimizer.masked


@both_engines
@summed_mixings
def test_a_lone_load_hands_on_no_buffer_that_has_seen_rows(command, engine, mixing):
    options = {"mixing": mixing, **engine}
    for refusal, before, after, _ in in_study(lambda site: load_at_site_0(site, options)):
        assert "Load them at every site" in refusal
        assert before == after


@both_engines
def test_with_every_sites_consent_it_does(command, engine):
    sites = in_study(lambda site: load_at_site_0(site, engine), allow_unmasked=True)
    for refusal, _, after, masked in sites:
        assert refusal is None and not masked
        assert after == pytest.approx(sites[0][1])


@pytest.mark.slow_after_first
@both_engines
@pytest.mark.parametrize("used", ["buffer", "weights"])
def test_no_optimizer_starts_from_values_that_one_sites_rows_have_gone_into(command, engine, used):
    def work(site):
        model = nn.ParameterDict({"w": torch.zeros(1)})
        sgd = torch.optim.SGD(model.parameters(), lr=1.0)
        own = [137.0, 412.0, 58.0][site.rank]
        if used == "buffer":
            model.register_buffer("cases", torch.tensor(own))
        else:
            model["w"].grad = torch.tensor([-own])
            PPCM(sgd, local_steps=2, **engine).step()
        return refusal_of(lambda: PPCM(sgd, model=model, **engine)), values(model)[-1] == own

    for refusal, has_own_value in in_study(work):
        assert "one seed or one checkpoint at every site" in refusal and has_own_value


@both_engines
@summed_mixings
def test_weights_that_sites_have_each_loaded_are_not_handed_on(command, engine, mixing):
    def work(site):
        model = nn.ParameterDict({"w": torch.zeros(1)})
        optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=1.0), mixing=mixing, **engine)
        model.load_state_dict({"w": torch.tensor([[137.0], [412.0], [0.0]])[site.rank]})
        return refusal_of(optimizer.finish), model["w"].item()

    refusals, weights = zip(*in_study(work), strict=True)
    assert all("Load the same weights at every site" in refusal for refusal in refusals)
    assert weights == (137, 412, 0)


def test_a_checkpoint_is_resumed_without_the_steps_that_only_its_site_took(command):
    def make():
        model = nn.ParameterDict({"w": torch.zeros(1)})
        sgd = torch.optim.SGD(model.parameters(), lr=1.0)
        return model, PPCM(sgd, model=model, local_steps=2, min_agents=3)

    def work(site):
        model, optimizer = make()
        for _ in range(3):
            model["w"].grad = torch.tensor([-1.0 - site.rank])
            optimizer.step()
        weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
        optimizer.finish()

        model, optimizer = make()
        optimizer.load_state_dict(state)
        model.load_state_dict(weights)
        optimizer.finish()
        return weights["w"].item(), values(model), optimizer.masked

    for saved, resumed, masked in in_study(work):
        assert saved > 5
        assert resumed == pytest.approx([4]) and masked


def test_keep_in_step_takes_no_weights_or_momentum(command):
    def work(site):
        model = nn.Linear(4, 1)
        optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=0.1), min_agents=3)
        kept = copy.deepcopy(model), torch.optim.Adam(nn.Linear(2, 2).parameters())
        refusals = [refusal_of(optimizer.keep_in_step, one) for one in kept]
        optimizer.keep_in_step(torch.optim.lr_scheduler.StepLR(optimizer, 3))
        optimizer.finish()
        return refusals, optimizer.masked

    for (of_model, of_optimizer), masked in in_study(work):
        assert "own Linear" in of_model and "own Adam" in of_optimizer and masked
