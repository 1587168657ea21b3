"""What has been spent is never forgotten, and never passes the budget."""

import copy
import io
import json
import os
import shutil
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import fedcons
from fedcons import InputError
from tests.commands import ROOT
from tests.network.tls.studies import NAMES, write_study
from tests.optim.loop.group.elastic.simulation import Simulation, Trigger
from tests.privacy.runs import STEPS, TERMS, Site, cost, elastic, fixed

RATE = 1 / 4


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_ledger(**terms):
    return Site.of(terms={"ledger": "ledger", **terms})


def steps_in(path):
    return [entry["steps"] for entry in json.loads(Path(path).read_text())["spent"]]


def test_a_step_beyond_the_epochs_is_refused():
    site = Site.of()
    assert site.optimizer.epsilon() == 0
    weights = site.train().weights
    with pytest.raises(InputError, match="3 epochs of 4 steps, and all have been taken"):
        site.step()
    assert torch.equal(site.weights, weights)


def test_a_checkpoint_carries_what_was_spent_and_a_rollback_gives_none_back(caplog):
    site, file = Site.of().train(3), io.BytesIO()
    early = copy.deepcopy(site.optimizer.state_dict())
    site.train(8).optimizer.load_state_dict(early)
    assert site.optimizer.steps == 3
    torch.save(site.train(4).optimizer.state_dict(), file)
    file.seek(0)

    resumed = Site.of()
    resumed.optimizer.load_state_dict(torch.load(file, weights_only=True))
    sigma = resumed.optimizer.noise_multiplier
    assert resumed.optimizer.epsilon() == cost((sigma, RATE, 9))
    assert [bool(resumed.step()[1].any()) for _ in range(8)] == [True] * 3 + [False] * 5
    assert resumed.optimizer.epsilon() == cost((sigma, RATE, STEPS))
    assert "covers only 2 of the 7 steps" in caplog.text and "is spent" in caplog.text


def test_batches_resumes_in_the_middle_of_an_epoch():
    site = Site.of()
    site.optimizer.load_state_dict(Site.of().train(6).optimizer.state_dict())
    for (batch,) in site.optimizer.batches(site.loader, STEPS):
        site.model(batch).sum().backward()
        site.optimizer.step()
        assert len(list(site.loader)) == 4  # as an evaluation would
    assert site.optimizer.epsilon() == cost((site.optimizer.noise_multiplier, RATE, STEPS))


def test_a_run_that_is_started_again_goes_on_spending():
    with_ledger().train(2)
    again = with_ledger().train(5)
    assert again.optimizer.epsilon() == cost((again.optimizer.noise_multiplier, RATE, 7))
    third = with_ledger()
    weights = third.weights
    for _ in range(2):
        with pytest.raises(InputError, match=r"earlier runs have spent ε = 0\.7.*delete .*ledger"):
            third.step()
    assert torch.equal(third.weights, weights) and steps_in("ledger") == [7]
    os.remove("ledger")
    assert with_ledger().train().optimizer.epsilon() <= 1


@pytest.mark.slow
def test_epsilon_is_the_total_of_runs_with_other_settings():
    first = with_ledger().train().optimizer
    second = with_ledger(epsilon=2).train().optimizer
    _, steps = steps_in("ledger")

    def total(steps):
        return cost((first.noise_multiplier, RATE, STEPS), (second.noise_multiplier, RATE, steps))

    assert second.epsilon() == total(steps) <= 2 < total(steps + 1)


def test_two_runs_at_once_share_one_ledger():
    sites = with_ledger(), with_ledger()
    assert sum(bool(site.step()[1].any()) for _ in range(8) for site in sites) == STEPS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not known"),
        ('{"format_version": 1, "spent": [{"steps": 3}]}', "not known"),
        ('{"format_version": 2}', "later fedcons"),
    ],
)
def test_a_ledger_that_cannot_be_read_is_not_taken_for_an_empty_one(text, words):
    Path("ledger").write_text(text)
    with pytest.raises(InputError, match=words):
        with_ledger()
    assert Path("ledger").read_text() == text


def test_a_stored_ledger_opens():
    shutil.copy(ROOT / "tests/stored/ledger-v1/north.key.ledger", "ledger")
    assert with_ledger().optimizer.epsilon() == pytest.approx(2.99, abs=0.01)


def test_a_ledger_that_cannot_be_written_is_refused_at_once():
    with pytest.raises(InputError, match="Pass ledger="):
        with_ledger(ledger="missing/ledger")


def test_no_sum_leaves_without_the_noise_of_every_site(caplog):
    def script(rank, **options):
        site = Site.of(terms={"ledger": f"{rank}"}, **options).train(2)
        weights = site.weights
        if rank:
            site.step()
        site.optimizer.finish()
        return torch.equal(site.weights, weights), steps_in(f"{rank}")

    assert fixed(script, size=4) == [(True, [2])] * 4
    assert "needs the noise of 4 sites, and only 3 had" in caplog.text


def test_a_sum_that_was_given_up_is_spent():
    def script(process, **options):
        site = Site.of(terms={"ledger": f"{process.rank}"}, timeout=1.0, **options)
        moved = [bool(site.step()[1].any()) for _ in range(STEPS)]
        site.optimizer.finish()
        return sum(moved), steps_in(f"{process.rank}"), site.optimizer.epsilon()

    simulation = Simulation(0, 4)
    simulation.triggers.append(Trigger("sum", 0, lambda process: process.kill()))
    results = elastic(script, 4, simulation)
    assert len(results) == 3
    for moved, spent, epsilon in results.values():
        assert (moved, spent) == (STEPS - 1, [STEPS]) and epsilon <= TERMS["epsilon"]


@pytest.mark.slow
def test_a_real_study_keeps_its_ledgers_beside_the_keys():
    def site():
        name = NAMES[dist.get_rank()]
        fedcons.join("study.yaml", f"{name}.key")
        rows = torch.randn(8 + 4 * dist.get_rank(), 4)
        first = Site.of(rows=rows, min_agents=3)
        scheduler = torch.optim.lr_scheduler.LinearLR(first.optimizer, 1, 0.5, 9)
        first.optimizer.keep_in_step(scheduler)
        for (batch,) in first.optimizer.batches(first.loader, 3 * len(first.loader)):
            first.model(batch).square().mean().backward()
            first.optimizer.step()
            scheduler.step()
        lr = first.optimizer.param_groups[0]["lr"]
        return first.weights.tolist(), first.optimizer.epsilon(), first.optimizer.masked, lr

    write_study([True] * 3)
    results = fedcons.spawn(site, 3)
    _, epsilon, masked, lr = results[0]
    assert results == [results[0]] * 3 and masked and 0.99 <= epsilon <= 1
    assert lr == pytest.approx(0.5)
    assert [steps_in(f"{name}.key.ledger") for name in NAMES[:3]] == [[9]] * 3
