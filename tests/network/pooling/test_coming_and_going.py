"""A script that pools figures and trains under `min_agents`, in real processes."""

import json
import time
from pathlib import Path

import pytest
import torch

import fedcons
from fedcons.optim import PPCM
from tests.commands import wait_until
from tests.network.tls.studies import write_study
from tests.optim.loop.group.elastic.processes import Agents

pytestmark = pytest.mark.slow


def script(folder, rank, report, pools=True, first_min_agents=None, plain_first=False, pause=0):
    """Each term is 10 ** rank, so a total shows who is in it."""
    own = torch.tensor([10**rank])
    if pools:  # of several frames
        many = fedcons.all_reduce(own.expand(50_000), min_agents=first_min_agents, timeout=5)
        report(first=many.unique().item())
    if plain_first:
        PPCM(torch.optim.SGD([torch.zeros(1, requires_grad=True)])).average()
    time.sleep(pause)
    weight = torch.zeros(3, requires_grad=True)
    optimizer = PPCM(torch.optim.SGD([weight], lr=0.1), min_agents=3)
    report(first=fedcons.all_reduce(2 * own).item())
    while True:
        time.sleep(0.01)
        weight.grad = weight.detach() - rank - 1
        optimizer.step()
        report(agents=optimizer.agents)
        if optimizer.steps % 5 == 0 and fedcons.all_reduce(torch.tensor((folder / "end").exists())):
            break
    optimizer.finish()
    report(last=[fedcons.all_reduce(own).item(), optimizer.steps, weight.tolist()])


@pytest.fixture
def agents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    started = Agents(tmp_path, 4, script=f"{__name__}.script")
    yield started
    started.close()


def end_together(agents, first):
    (agents.folder / "end").touch()
    agents.join(0, 1, 2, 3)
    for rank in range(4):
        assert agents.said(rank, "first")[-len(first) :] == first
        assert agents.said(rank, "last") == agents.said(0, "last")
    assert agents.said(0, "last")[0][0] == 1111


@pytest.mark.parametrize(("is_study", "victim"), [(True, 0), (False, 0)])
def test_one_that_returns_is_given_the_sums_from_before_training(agents, is_study, victim):
    if is_study:
        write_study([True, True, True, False])
    agents.start(0, 1, 2, 3)
    agents.wait_for([0, 1, 2, 3])
    agents.latest[victim].kill()
    agents.wait_for([rank for rank in range(4) if rank != victim])
    agents.start(victim)
    agents.wait_for([0, 1, 2, 3])
    end_together(agents, first=[1111, 2222])
    if is_study:
        lines = [json.loads(line) for line in Path("audit-1").read_text().splitlines()]
        pooled = {(line["form"], line["masked"]) for line in lines if line["what"] == "pooled"}
        assert {form for form, is_masked in pooled if not is_masked} == {"a total"}


@pytest.mark.parametrize(
    ("is_study", "late", "options", "first"),
    [
        (True, 0, {"pools": False}, [2220]),
        (True, 3, {"first_min_agents": 3}, [111, 222]),
        (False, 2, {"first_min_agents": 3}, [1011, 2022]),
    ],
)
def test_a_run_begins_without_one_that_is_late(agents, is_study, late, options, first):
    if is_study:
        write_study([True, True, True, False], timeout=4)
    others = [rank for rank in range(4) if rank != late]
    agents.start(*others, start_patience=3, **options)
    agents.wait_for(others)
    agents.start(late, **options)
    agents.wait_for([0, 1, 2, 3])
    end_together(agents, first)


def test_a_sum_that_is_not_told_of_min_agents_waits_for_a_late_site(agents):
    write_study([True, True, True, False], timeout=2)
    agents.start(0, 1, 2, start_patience=0.1)
    wait_until(lambda: all(agents.said(rank, "joined") for rank in range(3)), 60)
    agents.start(3)
    agents.wait_for([0, 1, 2, 3])
    end_together(agents, first=[1111, 2222])
    assert "give it min_agents" in agents.said(0)[0]


def test_a_plain_optimizer_may_come_before_one_with_min_agents(agents):
    write_study([True] * 4, timeout=600)  # so that any wait for that would end the test
    agents.start(0, 2, 3, plain_first=True)
    agents.start(1, plain_first=True, pause=0.5)
    agents.wait_for([0, 1, 2, 3])
    end_together(agents, first=[1111, 2222])


@pytest.mark.parametrize("change", ["seed", "order"])
def test_a_site_whose_file_differs_is_named_at_both_ends(agents, change):
    study = write_study([True] * 4)
    agents.start(0, 1, 2, 3)
    agents.wait_for([0, 1, 2, 3])
    agents.latest[3].kill()
    if change == "order":
        study["sites"] = dict(reversed(study["sites"].items()))
    Path("study.yaml").write_text(json.dumps(study | {"seed": 21} if change == "seed" else study))
    agents.start(3)
    agents.join(3)
    (error,) = agents.said(3, "error")
    agents.wait_for([0, 1, 2])
    refusals = [line for rank in range(3) for line in agents.said(rank) if "refused" in line]
    wanted = "west has 21" if change == "seed" else 'west has ["west", "east"'
    assert error.startswith("InputError")
    assert wanted in error
    assert wanted in refusals[0]


def plain_script(folder, rank, report):
    total = fedcons.all_reduce(torch.tensor(rank))
    weight = torch.zeros(1, requires_grad=True)
    weight.grad = torch.tensor([float(rank)])
    PPCM(torch.optim.SGD([weight], lr=1)).step()
    report(last=[total.item(), weight.item(), fedcons.all_reduce(torch.tensor(1)).item()])


def test_without_a_process_group_a_plain_optimizer_may_follow_a_sum(agents):
    agents.start(0, 1, 2, 3, script=f"{__name__}.plain_script")
    agents.join(0, 1, 2, 3)
    assert [agents.said(rank, "last") for rank in range(4)] == [[[6, -1.5, 4]]] * 4
