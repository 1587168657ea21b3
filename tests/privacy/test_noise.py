"""The total is a trusted party's gradient, with the noise that the accountant is told of."""

import math
from collections import defaultdict

import numpy as np
import pytest
import torch
from opacus.accountants.utils import get_noise_multiplier
from scipy import stats
from torch import nn

from fedcons.network.masking import masks
from fedcons.network.membership.view_links import ViewLinks
from fedcons.privacy import gradient, randomness
from tests.network.in_memory import Link
from tests.network.membership.world import current_process
from tests.privacy.runs import BATCH, ROWS, STEPS, TERMS, Site, cost, elastic, fixed

CLIP = TERMS["max_grad_norm"]


def wide_model():
    """Its 20,000 values measure a standard deviation to within half a percent."""
    return nn.Linear(4, 4000)


def no_loss(outputs):
    return 0 * outputs.sum()


@pytest.fixture
def own_terms(monkeypatch):
    """What each optimizer's sites have put into the sums, by their `PrivateGradient`."""
    terms, release = defaultdict(list), gradient.NoisyGradient.release

    def watched(self, sites):
        released = release(self, sites)
        terms[self].append(torch.cat([term.flatten() for term in released.values()]))
        return released

    monkeypatch.setattr(gradient.NoisyGradient, "release", watched)
    return lambda site: terms[site.optimizer.replica.private]


@pytest.mark.parametrize("is_masked", [True, False], ids=["shared", "whole"])
def test_the_noise_in_the_total_and_with_a_sites_own_taken_off(is_masked, own_terms):
    def script(rank, **options):
        site = Site.of(wide_model(), **options)
        torch.manual_seed(0)
        moves = [site.step(no_loss)[1] for _ in range(2)]
        return site.optimizer.noise_multiplier, moves, own_terms(site)[0], site.optimizer.epsilon()

    results = fixed(script, 4, is_masked)
    sigma, (move, next_move), own, epsilon = results[0]
    assert epsilon == pytest.approx(cost((sigma, 1 / 4, 2)))
    unit = sigma * CLIP / (4 * BATCH)
    total, others = move / unit, (move - own / 4) / unit
    assert total.std() == pytest.approx(math.sqrt(4 / 3) if is_masked else 2, rel=0.025)
    assert others.std() == pytest.approx(1 if is_masked else math.sqrt(3), rel=0.025)
    assert stats.kstest(total / total.std(), "norm").pvalue > 1e-6
    assert abs(np.corrcoef(move, next_move)[0, 1]) < 0.04
    assert all(torch.equal(moves[0], move) for _, moves, _, _ in results)


def test_the_noise_after_a_site_is_lost_and_after_it_returns(own_terms):
    def script(process, **options):
        site, seen = Site.of(wide_model(), timeout=1.0, **options), []
        is_first_life = process.now() < 1
        while site.optimizer.steps < STEPS:
            if process.rank >= 3 and is_first_life and site.optimizer.steps == 2 * process.rank - 4:
                process.kill()
            process.sleep(0.5)
            move = site.step(no_loss)[1]
            if process.rank == 0:
                members = len(site.optimizer.agents)
                # The mean is over the members, and each term has been multiplied by 5 / (5 BATCH).
                unit = site.optimizer.noise_multiplier * CLIP / BATCH
                seen.append((members, (members * move - own_terms(site)[-1]).std() / unit))
        site.optimizer.finish()
        return seen, site.weights, site.optimizer.epsilon()

    results = elastic(script, 5, returns=[(4.2, 4)])
    seen, weights, epsilon = results[0]
    members = [count for count, _ in seen]
    assert members[0] == 5 and 3 in members and members[-1] == 4
    assert [float(noise) for _, noise in seen] == pytest.approx([1] * STEPS, rel=0.025)
    assert torch.equal(results[4][1], weights)
    assert results[4][2] == epsilon <= TERMS["epsilon"]  # though it had no record of its own


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_unequal_sites_take_the_trusted_partys_gradient(reduction, monkeypatch):
    """Also with an empty batch, and without a row whose gradient is not finite."""
    monkeypatch.setattr(gradient, "standard_normal", torch.zeros)
    sizes, batch_sizes = [2, 16, 30], [2, 4, 6]

    def script(rank, **options):
        rows = torch.randn(sizes[rank], 4, generator=torch.Generator().manual_seed(rank))
        rows[: 8 * (rank == 1), 0] = math.nan
        terms = {"loss_reduction": reduction}
        site = Site.of(None, rows, batch_sizes[rank], lr=0.1, terms=terms, **options)
        start, reduce = site.weights, getattr(torch, reduction)
        steps = [site.step(lambda y: reduce(y.square().sum(1))) for _ in range(STEPS)]
        return site, start, *zip(*steps, strict=True)

    sites, starts, batches, moves = zip(*fixed(script), strict=True)
    assert [len(site.loader) for site in sites] == [4] * 3
    weights, norms = starts[0], []
    for step in range(STEPS):
        total = torch.zeros(10)
        for row in torch.cat([own[step] for own in batches]):
            at = weights.clone().requires_grad_()
            (found,) = torch.autograd.grad((at[:8].view(2, 4) @ row + at[8:]).square().sum(), at)
            if found.isfinite().all():
                norms.append(found.norm())
                total += found * min(1, CLIP / found.norm())
        expected = 0.1 * total / (sum(sizes) / 4 if reduction == "mean" else 1)
        torch.testing.assert_close(moves[0][step], expected, atol=1e-5, rtol=1e-4)
        weights = weights - moves[0][step]
    assert min(norms) < CLIP < max(norms)
    assert any(not len(batch) for batch in batches[0])
    assert sum(map(len, batches[2])) / (STEPS * sizes[2]) == pytest.approx(1 / 4, abs=0.12)


def test_the_noise_is_that_of_opacus_on_the_pooled_rows():
    (site, *_) = fixed(lambda rank, **options: Site.of(**options).train())
    pooled = {"sample_rate": BATCH / ROWS, "epochs": TERMS["epochs"], "accountant": "prv"}
    sigma = get_noise_multiplier(target_epsilon=1, target_delta=1e-5, **pooled)
    assert site.optimizer.noise_multiplier == sigma
    assert 0.99 <= site.optimizer.epsilon() == cost((sigma, BATCH / ROWS, STEPS)) <= 1


@pytest.mark.parametrize("kind", ["fixed", "elastic"])
def test_nothing_but_the_masked_gradient_depends_on_the_rows(kind, monkeypatch):
    """The masks are left off, so that this sees each site's own terms in every other sum too."""
    monkeypatch.setattr(masks.Masks, "_add_streams", lambda *_: None)
    monkeypatch.setattr(masks._Pair, "tag", lambda *_: 0)  # noqa: SLF001
    sent, training, post, send = defaultdict(list), set(), Link.post, ViewLinks.send

    def watched_post(link, what, outgoing, incoming):
        if outgoing is not None and link.rank in training:
            sent[link.rank, link.peer].append((what, outgoing.row[:-1].tobytes()))
        return post(link, what, outgoing, incoming)

    def watched_send(links, what, peer, row):
        if current_process().rank in training:
            sent[current_process().rank, peer].append((what, row.tobytes()))
        send(links, what, peer, row)

    monkeypatch.setattr(Link, "post", watched_post)
    monkeypatch.setattr(ViewLinks, "send", watched_send)

    def messages(value):
        def train(rank, sleep=lambda seconds: None, **options):
            model = nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2))
            for parameter in model.parameters():
                nn.init.constant_(parameter, 0.5)
            site = Site.of(model, torch.full((ROWS, 4), value), lr=0.0, **options)
            for _ in range(6):
                sleep(0.5 if rank == 0 and value == 1 else 0.1)  # which would count as slow
                site.step()
                training.add(rank)  # the keys of the first view have been made by now
            site.optimizer.finish()

        sent.clear()
        training.clear()
        if kind == "fixed":
            assert fixed(train) == [None] * 3
        else:
            elastic(lambda process, **options: train(process.rank, process.sleep, **options), 4)
        return [message for link in sorted(sent) for message in sent[link]]

    usual = messages(1.0)
    for value in (-1e3, math.nan):  # with which the first layer has no gradient, or none is finite
        pairs = list(zip(usual, messages(value), strict=True))
        differing = {ours[0] for ours, theirs in pairs if ours != theirs}
        assert differing and all("a sum by optimizer" in what for what in differing)


def test_the_units_of_the_masked_sum_are_far_finer_than_a_share(own_terms):
    def script(rank, **options):
        site = Site.of(wide_model(), **options)
        return site.step()[1], own_terms(site)[0]

    moves, terms = zip(*fixed(script), strict=True)
    assert (moves[0] - sum(terms) / 3).abs().max() < 1e-5 * terms[0].std()


def test_no_seed_repeats_the_batches():
    def batches():
        torch.manual_seed(0)
        site = Site.of(rows=torch.arange(4.0 * ROWS).view(ROWS, 4))
        return [batch.tolist() for _ in range(3) for (batch,) in site.loader]

    assert batches() != batches()


def test_the_whole_state_of_the_samplers_generator_is_secret(monkeypatch):
    """It fails if torch lays that state out otherwise. NumPy's twister is the independent one."""
    words = np.random.default_rng(0).integers(2**32, size=624, dtype=np.uint64)
    monkeypatch.setattr(randomness.os, "urandom", lambda count: words.tobytes())
    found = torch.rand(700, generator=randomness.secret_generator())
    twister = np.random.MT19937()
    twister.state = {"bit_generator": "MT19937", "state": {"key": words, "pos": 624}}
    assert found.tolist() == (twister.random_raw(700) % 2**24 / 2**24).tolist()


def test_the_bound_on_the_noise_holds_at_both_ends(monkeypatch):
    monkeypatch.setattr(randomness.os, "urandom", lambda count: bytes(8) + b"\xff" * 8)
    low, high = randomness.standard_normal(torch.Size([2])).tolist()
    assert 8 < -low == high < randomness.LARGEST_NORMAL
