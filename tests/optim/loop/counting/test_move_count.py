"""Under masks, no sum stands on the moves of fewer than three sites."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from fedcons.network.exchange import Network
from fedcons.optim import PPCM
from fedcons.optim.loop.group.elastic.pace import Pace
from tests.optim.loop.loops import summed_mixings
from tests.optim.loop.sites import both_engines, in_study, refusal_of, values

ROW = torch.tensor([[61.0, 142, 83.5, 1]])
LOADED = {"weight": torch.full((1, 4), 0.25), "bias": torch.zeros(1)}
#: The ways in which two sites can have no move, while site 0 has one.
WAYS = ["load", "overflow", "nan", "no batch", "weight", "zero", "none", "lr"]


def step_with_one_mover(site, way, options):
    """Return the model that the step began at, and the one after it and after `finish`."""
    torch.manual_seed(0)
    model, idles = nn.Linear(4, 1), site.rank > 0
    sgd = torch.optim.SGD(model.parameters(), lr=0.01, weight_decay=0.1)
    optimizer = PPCM(sgd, model=model, weight=float(not (idles and way == "weight")), **options)
    start = values(model)
    if way == "load":
        start = [0.25] * 4 + [0]
        if not idles:
            model.load_state_dict(LOADED)
    if idles and way == "lr":
        sgd.param_groups[0]["lr"] = 0.0
    scaler = torch.amp.GradScaler("cpu", 1e38 if idles else 1.0, enabled=way == "overflow")
    factor = {"nan": torch.nan, "zero": 0.0}.get(way, 1.0) if idles else 1.0
    if not (idles and way == "none"):
        scaler.scale(factor * model(ROW + 7 * site.rank).square().mean()).backward()
    if not (idles and way == "no batch"):
        scaler.step(optimizer)
    after_step = values(model)
    optimizer.finish()
    return start, after_step, values(model), optimizer.masked, site.was_told()


@pytest.mark.slow_after_first
@both_engines
@summed_mixings
def test_one_sites_step_does_not_count_however_the_others_lack_one(command, engine, mixing):
    """Where the gradients are mixed, a site whose lr is 0 still adds its gradient to the sum."""
    ways = [way for way in WAYS if (mixing, way) != ("gradients", "lr")]

    def work(site):
        return {way: step_with_one_mover(site, way, {"mixing": mixing, **engine}) for way in ways}

    for outcomes in in_study(work):
        for way, (start, after_step, end, masked, was_told) in outcomes.items():
            assert start == after_step == end, way
            assert masked and was_told, way


def train_with_a_lone_batch(site, secret, options):
    """Site 0 has steps that the others lack. Return the model, and the totals that were seen."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8, bias=False), nn.BatchNorm1d(8), nn.Linear(8, 1))
    optimizer = PPCM(torch.optim.Adam(model.parameters(), lr=0.01), model=model, **options)
    batch = torch.randn(6, 4, generator=torch.manual_seed(site.rank))
    totals, rough_sum = [], Network.rough_sum

    def overheard(network, why, terms):
        total = rough_sum(network, why, terms)
        if why.label == "model":  # the long numbers are tags of checksums, which are random
            totals.extend(total[np.abs(total) < 1e6].tolist())
        return total

    def take_steps(count, x):
        for _ in range(count):
            optimizer.zero_grad()
            (model(x) - x[:, :1]).square().mean().backward()
            optimizer.step()

    Network.rough_sum = overheard
    Pace.plan = lambda *ignored: None  # a site that is taken for slow would make the runs differ
    take_steps(4, batch)
    if secret is not None:
        take_steps(5 * (site.rank == 0), batch + secret * batch.flip(0))
    optimizer.finish()
    if "min_agents" not in options:  # under which `finish` ends the run
        take_steps(4, batch)
    Network.rough_sum = rough_sum
    state = [s["exp_avg"].tolist() for s in optimizer.state.values()]
    return values(model), state, totals, optimizer.masked


@pytest.mark.slow_after_first
@both_engines
@pytest.mark.parametrize(
    "form",
    [{"local_steps": 2, "compress": "int8"}, {}, {"compress": "lowrank", "rank": 1}],
    ids=str,
)
def test_nothing_that_leaves_later_depends_on_steps_that_did_not_count(command, engine, form):
    """Momentum, multipliers, rounding errors, buffers and step scales could all carry them."""
    options = form | engine
    sites = in_study(lambda s: [train_with_a_lone_batch(s, x, options) for x in (1, 5, None)], 4)
    for first, second, without in sites:
        assert first[0] == second[0] == sites[0][0][0]
        assert first[1] == second[1]
        assert first[3] and second[3]
        # What rounding has left over is sent on at each exchange, even at one with no move.
        np.testing.assert_allclose(first[0], without[0], atol=5e-3)
        if not engine:  # whose totals hold the sites' seconds
            assert first[2] == second[2]


@both_engines
@summed_mixings
def test_each_tensor_and_buffer_is_counted_by_itself(command, engine, mixing):
    def work(site):
        model = nn.ParameterDict({name: torch.zeros(2) for name in ("shared", "rare")})
        for name in ("running_mean", "running_var"):
            model.register_buffer(name, torch.zeros(()))
        sgd = torch.optim.SGD(model.parameters(), lr=1.0)
        optimizer = PPCM(sgd, model=model, mixing=mixing, **engine)
        model["shared"].grad = torch.full([2], -3.0 * (1 + site.rank))
        model["rare"].grad = torch.full([2], 5.0) if site.rank < 2 else None
        model.running_mean += 1 + site.rank
        model.running_var += 137 * (site.rank == 0)
        optimizer.step()
        optimizer.finish()
        return {name: tensor.tolist() for name, tensor in model.state_dict().items()}, site.warnings

    for model, (warning,) in in_study(work):
        assert (model["shared"], model["rare"]) == (pytest.approx([6, 6]), [0, 0])
        assert (model["running_mean"], model["running_var"]) == (2, 0)
        assert "do not count for 1 of 2 trained tensors and 1 buffers" in warning


def lone_steps(site, engine, then):
    """Site 0 alone has a gradient, in the middle of a period."""
    x = torch.zeros(2, requires_grad=True)
    optimizer = PPCM(torch.optim.SGD([x], lr=1.0), local_steps=4, **engine)
    x.grad = torch.full([2], -6.0 * (site.rank == 0))
    optimizer.step()
    then(optimizer)
    seen = x.tolist()
    optimizer.finish()
    return seen, optimizer.masked


@both_engines
def test_a_mean_that_is_asked_for_in_the_middle_of_a_period_is_counted_too(command, engine):
    def regroup(optimizer):
        optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})

    calls = [PPCM.average] if engine else [PPCM.average, regroup]
    for outcomes in in_study(lambda site: [lone_steps(site, engine, call) for call in calls]):
        assert outcomes == [([0, 0], True)] * len(calls)


@both_engines
def test_with_every_sites_consent_a_lone_step_counts(command, engine):
    outcomes = in_study(lambda site: lone_steps(site, engine, PPCM.average), allow_unmasked=True)
    assert outcomes == [(pytest.approx([2, 2]), False)] * 3


@pytest.mark.slow_after_first
@both_engines
def test_a_rollback_is_kept_and_is_no_cover_for_one_sites_step(command, engine):
    def roll_back(site, steps_before, then_steps):
        x = torch.zeros(300, requires_grad=True)
        sgd = torch.optim.SGD([x], lr=1.0)
        optimizer = PPCM(sgd, local_steps=2, compress="int8", **engine)
        for _ in range(steps_before):
            x.grad = torch.full_like(x, 1.0 + site.rank)
            optimizer.step()
        x.data.copy_(good := torch.linspace(50, 60, 300))
        if then_steps and site.rank == 0:
            optimizer.step()
        optimizer.finish()
        return (x - good).abs().max().item(), optimizer.masked

    cases = [(4, False), (4, True), (3, True)]
    for outcomes in in_study(lambda site: [roll_back(site, *case) for case in cases]):
        assert outcomes == [(pytest.approx(0, abs=1e-5), True)] * len(cases)


def test_the_signs_of_one_sites_gradient_do_not_leave_beside_moves_that_count(command):
    """Two sites finish in the middle of a period, so only site 0 has a latest step to tell of."""

    def work(site):
        from fedcons.optim.loop.mixing.summary import Summary

        signs = []
        Summary.compare_signs = lambda total, *ignored: signs.append(total.squared_signs)
        x = torch.zeros(1, requires_grad=True)
        optimizer = PPCM(torch.optim.SGD([x], lr=1.0), local_steps=2)
        for _ in range(4 if site.rank == 0 else 3):
            x.grad = torch.full_like(x, -3.0)
            optimizer.step()
        optimizer.finish()
        return x.item(), signs

    for x, (of_three, of_one, *_) in in_study(work):
        assert x == pytest.approx(10)
        assert of_three > 0 and of_one == 0


def test_a_checkpoint_from_the_middle_of_a_period_resumes_bit_for_bit(command):
    def work(site):
        x = torch.zeros(3, requires_grad=True)
        optimizer = PPCM(torch.optim.Adam([x], lr=0.1), local_steps=4)

        def take_steps(count):
            for _ in range(count):
                x.grad = x.detach() - torch.arange(1.0, 4) * (1 + site.rank)
                optimizer.step()
            return x.tolist()

        weights, state = take_steps(6), copy.deepcopy(optimizer.state_dict())
        unbroken = take_steps(6)
        x.data.copy_(torch.tensor(weights))
        optimizer.load_state_dict(state)
        return unbroken, take_steps(6), site.was_told()

    for unbroken, resumed, was_told in in_study(work):
        assert unbroken == resumed and not was_told


@summed_mixings
def test_the_mean_of_weights_that_one_other_site_has_loaded_is_refused(command, mixing):
    def work(site):
        torch.manual_seed(0)
        model = nn.Linear(4, 1)
        optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=0.1), mixing=mixing)
        if site.rank == 1:
            model.load_state_dict(LOADED)
        before = values(model)
        return refusal_of(optimizer.average), values(model) == before

    for refusal, is_untouched in in_study(work):
        assert "Load the same weights at every site" in refusal and is_untouched
