"""Under a study's masks, no fault lets one site's move be worked out from the sums."""

from collections import Counter
from unittest import mock

import pytest

from fedcons.network.study import Study
from fedcons.network.tls.identity import Key
from fedcons.optim.loop.group.elastic.exchanges import Exchanges
from fedcons.optim.loop.mixing.common_model import CommonModel
from fedcons.optim.loop.mixing.gradients.summing import GradientSum
from tests.network.membership.world import current_process
from tests.optim.loop.group.elastic.simulation import Simulation
from tests.optim.loop.group.elastic.test_schedules import Schedule
from tests.optim.loop.groups import study_of

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")


def watch_sums(run, size):
    """Returns how often each move went into a sum, and the sites that moved in each whole sum."""
    uses, movers, add_up = Counter(), [], CommonModel.add_up
    summed, add_up_gradients = [], GradientSum.add_up

    def watched(common, header, trust, is_present):
        own, base = common._tensors[0][0].item(), common.values()[0][0].item()  # noqa: SLF001
        if trust and own != base:
            uses[current_process().name, own, base] += 1
        add_up(common, header, trust, is_present)
        movers.append(header.figures.movers)

    def watched_gradients(gradient_sum, header, factor, batches, holds, bound):
        if factor:
            gradient = gradient_sum._tensors[0].grad  # noqa: SLF001
            summed.append(gradient)  # so that no other gets its id
            uses[id(gradient)] += 1
        add_up_gradients(gradient_sum, header, factor, batches, holds, bound)
        movers.append(header.figures.movers if header.figures.weight else 0)

    with (
        mock.patch.object(Study, "current", study_of(size)),
        mock.patch.object(GradientSum, "add_up", watched_gradients),
        mock.patch.object(CommonModel, "add_up", watched),
    ):
        run()
    return uses, movers


def sums_of_schedules(count):
    schedules = (Schedule(seed) for seed in range(10_000))
    chosen = (schedule for schedule in schedules if schedule.min_agents >= 3)
    uses, movers = [], []
    for _, schedule in zip(range(count), chosen, strict=False):
        own_uses, own_movers = watch_sums(schedule.run_and_check, schedule.size)
        uses += own_uses.values()
        movers += own_movers
    return set(uses), set(movers)


@pytest.mark.slow_if(lambda count: count == 100)
@pytest.mark.parametrize("count", [6, pytest.param(100, id="hundred")])
def test_no_move_is_summed_twice_or_with_fewer_than_two_others(count):
    uses, movers = sums_of_schedules(count)
    assert uses == {1}
    assert {3, 4} <= movers <= {0, 3, 4, 5}


@pytest.mark.slow
def test_without_that_rule_the_same_schedules_would_show_a_move():
    with mock.patch.object(Exchanges, "_spend_move", lambda self, count, request, trust: trust):
        uses, _ = sums_of_schedules(6)
    assert max(uses) > 1


def test_the_moves_of_two_sites_that_go_on_alone_are_dropped():
    simulation = Simulation(0, 4, steps=12, min_agents=3, local_steps=2)
    for rank in range(4):
        simulation.launch(rank, stops_at=4 if rank < 2 else 12)
    _, movers = watch_sums(simulation.run, 4)
    assert set(movers) == {0, 4}
    assert any("do not count" in line for line in simulation.logged(3))


def test_a_key_for_the_masks_that_its_site_did_not_sign_is_refused():
    simulation = Simulation(0, 3, min_agents=3)
    for rank in range(3):
        simulation.launch(rank)
    with mock.patch.object(Study, "current", study_of(3, key=Key.make())):
        assert simulation.run() == []
    assert any("did not sign" in str(outcome.error) for outcome in simulation.outcomes)
