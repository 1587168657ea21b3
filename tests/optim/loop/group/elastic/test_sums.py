"""A script's own sums under `min_agents`, in the simulated world."""

import os
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
import torch

from fedcons import InputError
from fedcons.network.membership import totals
from fedcons.network.membership.view_links import ViewLinks
from fedcons.network.study import Study
from fedcons.optim import PPCM
from tests.network.membership.world import current_process
from tests.optim.loop.group.elastic.simulation import TIMEOUT, Simulation
from tests.optim.loop.group.elastic.test_schedules import FAULTS, Schedule
from tests.optim.loop.groups import GROUPS, study_of

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
SCHEDULES = int(os.environ.get("FEDCONS_SCHEDULES", 40))


class Sums:
    """Has a simulation's scripts sum twice at the start, after some steps, and at the end.

    An agent's terms have a code for the call in its own place, so a total shows who is in it.
    """

    def __init__(self, simulation, every=3, finishes_first=False):
        self.size = simulation.world.size
        #: For each call, the ranks in the total that each process got.
        self.found = defaultdict(dict)
        simulation.when_made = lambda script: self.twice(script, -1)
        simulation.after_finish = lambda script: self.twice(script, 1000)

        def after_step(script):
            if script.optimizer.steps % every == 0:
                if finishes_first:
                    script.optimizer.finish()
                self.twice(script, script.optimizer.steps)

        simulation.after_step = after_step

    def twice(self, script, place):
        for number in range(2):
            code, process = 10 * place + number + 1, current_process()
            total = process.all_reduce(code * np.eye(self.size)[script.rank])
            assert set(total) <= {0, code}, "different sums were added together"
            self.found[place, number][process.name] = np.flatnonzero(total).tolist()

    def members(self, place):
        """The ranks in the first total at that place, which every process must agree on."""
        (ranks,) = {tuple(ranks) for ranks in self.found[place, 0].values()}
        return list(ranks)


def started(size=4, absent=(), **options):
    simulation = Simulation(0, size, **{"steps": 12, "min_agents": 3, **options})
    for rank in set(range(size)) - set(absent):
        simulation.launch(rank)
    return simulation


@pytest.mark.parametrize("options", [{}, {"local_steps": 4}, {"compress": "lowrank", "rank": 2}])
@pytest.mark.slow_after_first
def test_sums_leave_the_training_as_it_was_and_end_no_view(options):
    def train(with_sums):
        simulation = started(**options)
        sums = Sums(simulation, every=1) if with_sums else None
        finished = simulation.run()
        simulation.check(finished)
        views = {tag.rpartition("/")[0] for tag, _ in simulation.exchanges}
        return finished[0].model.weight, len(views), sums

    (weight, views, sums), (wanted, wanted_views, _) = train(True), train(False)
    assert torch.equal(weight, wanted)
    assert views == wanted_views
    assert [sums.members(place) for place in (-1, *range(1, 13), 1000)] == [[0, 1, 2, 3]] * 14


@pytest.mark.parametrize("local_steps", [1, 4])
@pytest.mark.slow_after_first
def test_a_slow_agent_is_brought_to_each_sum_and_counted(local_steps):
    simulation = started(steps=45, local_steps=local_steps)
    simulation.step_seconds[2] *= 3.3
    sums, scored = Sums(simulation, every=15), []
    after_step = simulation.after_step

    def watched(script):
        before = script.model.weight.clone()
        pending = script.model.weight.square().sum()
        after_step(script)
        pending.backward()
        scored.append(torch.equal(before, script.model.weight))

    simulation.after_step = watched
    finished = simulation.run()
    simulation.check(finished)
    assert all(scored) == (local_steps == 1)
    assert len(next(outcome for outcome in finished if outcome.rank == 2).history) < 40
    assert [sums.members(place) for place in (15, 30, 45, 1000)] == [[0, 1, 2, 3]] * 4


@pytest.mark.parametrize("local_steps", [1, 4])
@pytest.mark.parametrize("victim", [0, 2])
@pytest.mark.slow_after_first
def test_one_that_returns_is_given_the_first_sums_and_is_in_the_later_ones(victim, local_steps):
    simulation = started(steps=45, local_steps=local_steps)
    sums = Sums(simulation)
    simulation.world.at(0.8, lambda: simulation.process(victim).kill())
    simulation.launch(victim, after=1.6)
    finished = simulation.run()
    simulation.check(finished)
    assert (len(finished), len(sums.found[-1, 1])) == (4, 5)
    assert sums.members(-1) == sums.members(45) == [0, 1, 2, 3]
    assert [rank for rank in range(4) if rank != victim] in map(sums.members, range(3, 45, 3))


@pytest.mark.slow
def test_one_that_is_late_is_given_the_sums_that_were_made_without_it():
    simulation = started(absent=[1], steps=60)
    sums = Sums(simulation)
    simulation.launch(1, after=16.5)
    assert len(simulation.run()) == 4
    assert (sums.members(-1), len(sums.found[-1, 0])) == ([0, 2, 3], 4)
    assert sums.members(60) == [0, 1, 2, 3]


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.slow
def test_one_that_is_dropped_while_it_scores_is_given_the_total_or_is_told(is_kept, monkeypatch):
    monkeypatch.setattr(totals, "_MOST_RECENT", 1024 if is_kept else 2)
    simulation = started(steps=60)
    sums = Sums(simulation)
    after_step = simulation.after_step

    def score_slowly(script):
        if (script.rank, script.optimizer.steps) == (3, 6):
            current_process().sleep(2.5 * TIMEOUT)
        after_step(script)

    simulation.after_step = score_slowly
    simulation.check(simulation.run())
    assert (sums.members(6), len(sums.found[6, 1])) == ([0, 1, 2], 3 + is_kept)
    errors = [str(outcome.error) for outcome in simulation.outcomes if outcome.error]
    assert len(errors) == (not is_kept)
    assert all("all_reduce after step 6, or made it long" in e for e in errors), errors


def test_a_first_sum_that_the_run_did_not_make_is_refused_and_the_run_goes_on():
    simulation = started(absent=[1], steps=60)
    simulation.when_made = lambda s: s.rank == 1 and current_process().all_reduce(np.ones(1))
    simulation.launch(1, after=16.5)
    assert len(simulation.run()) == 3
    assert "have not made call 1 of all_reduce before the first" in str(
        simulation.outcomes[0].error
    )


def one_step(options):
    weight = torch.zeros(2, requires_grad=True)
    optimizer = PPCM(torch.optim.SGD([weight], lr=0.1), **options)

    def step():
        weight.grad = torch.ones(2)
        optimizer.step()

    step()
    return optimizer, step


@pytest.mark.parametrize("group", ["elastic", "elastic_and_masked"])
@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("length", "fewer than 3 agents, since agent 2 did not call it there.*finish"),
        ("size", "has 1 values at one agent, and 2 at another"),
        ("held mean", "before synchronize"),
    ],
)
def test_sums_that_do_not_match_are_refused_and_nothing_is_lost(group, fault, said):
    def script(rank, **options):
        optimizer, step = one_step(options)
        all_reduce = current_process().all_reduce
        if fault == "held mean":
            optimizer.synchronize()
        if (fault, rank) == ("length", 2):
            step()
        else:
            with pytest.raises(InputError, match=said):
                all_reduce(np.ones(1 + (rank == 2)))
        optimizer.finish()
        return all_reduce(np.ones(1)).item()

    assert GROUPS[group](script) == [3, 3, 3]


def test_after_a_rollback_the_same_step_has_a_new_sum():
    def script(rank, **options):
        optimizer, step = one_step(options)
        all_reduce, saved = current_process().all_reduce, optimizer.state_dict()
        first = all_reduce(np.ones(1)).item()
        step()
        optimizer.load_state_dict(saved)
        return first, all_reduce(np.full(1, 2.0)).item()

    assert GROUPS["elastic"](script) == [(3, 6)] * 3


def test_under_masks_no_message_has_a_sites_terms():
    rows, send = [], ViewLinks.send

    def watched(links, what, peer, row):
        rows.append(row.tobytes())
        send(links, what, peer, row)

    def script(rank, **options):
        one_step(options)
        return current_process().all_reduce(np.array([np.pi + rank])).item()

    for group, is_shown in [("elastic", True), ("elastic_and_masked", False)]:
        rows.clear()
        with mock.patch.object(ViewLinks, "send", watched):
            assert GROUPS[group](script) == pytest.approx([3 * np.pi + 3] * 3)
        own = [np.float64(np.pi + rank).tobytes() for rank in range(3)]
        assert any(terms in row for terms in own for row in rows) == is_shown


def run_schedule(seed):
    schedule = Schedule(seed)
    simulation = schedule.simulation
    sums = Sums(simulation, every=schedule.draw.choice([1, 2, 3]), finishes_first=seed % 5 > 2)
    if seed % 2:
        del simulation.triggers[1:]
        schedule.add("pooled", schedule.draw.choice(FAULTS))
        simulation.triggers.reverse()
    schedule.run_and_check()
    for found in sums.found.values():
        assert all(len(ranks) >= schedule.min_agents for ranks in found.values())
        spared = {name for name in found if int(name.split(".")[0]) not in schedule.victims}
        assert len({tuple(found[name]) for name in spared}) <= 1


@pytest.mark.slow_if(lambda seeds: len(seeds) > 2)
@pytest.mark.parametrize("seeds", [range(2), range(2, SCHEDULES)], ids=["few", "many"])
def test_after_any_faults_all_that_go_on_have_the_same_totals(seeds):
    for seed in seeds:
        is_masked = seed % 3 == 0 and Schedule(seed).min_agents >= 3
        with mock.patch.object(Study, "current", study_of(5) if is_masked else None):
            try:
                run_schedule(seed)
            except AssertionError as error:
                raise AssertionError(f"schedule {seed}") from error
