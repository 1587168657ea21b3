"""A slow agent among agents that mix their gradients."""

from unittest import mock

import pytest
import torch

from fedcons.optim.loop.mixing.gradients import mixing
from tests.optim.loop.group.elastic.test_scenarios import by_rank, longest_stall, started

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("slowness", [3, 6])
def test_its_shard_keeps_its_share_of_the_model(slowness):
    """Each agent pulls the weights to its rank. Without agent 3's share they would end near 1.2."""
    simulation = started(steps=200, local_steps=1, min_agents=3)
    simulation.step_seconds[3] *= slowness
    outcomes = by_rank(simulation)
    assert len(outcomes[3].history) < 1.2 * 200 / slowness + 4
    torch.testing.assert_close(outcomes[0].model.weight[0].item(), 1.5, atol=0.05, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("longest", [8, 1024])
def test_the_others_wait_only_once_it_holds_too_many_means(longest):
    simulation = started(steps=100, local_steps=1, min_agents=3, timeout=5)
    simulation.step_seconds[1] *= 4
    simulation.world.at(2, lambda: simulation.hangs.update({simulation.process(1).name: 2}))
    with mock.patch.object(mixing, "_LONGEST_BACKLOG", longest):
        stall = longest_stall(by_rank(simulation)[0])
    assert (stall > 1) == (longest == 8)


@pytest.mark.parametrize("slowness", [1, 4])
def test_no_copy_of_a_mean_is_kept_unless_an_agent_lags(slowness):
    simulation = started(steps=20, local_steps=1, min_agents=3)
    simulation.step_seconds[3] *= slowness
    commit, holders = mixing.GradientMixing.commit, set()

    def watched_commit(self, part):
        commit(self, part)
        if self.new_step is not None and self.new_step.mean.is_held:
            holders.add(self)

    with mock.patch.object(mixing.GradientMixing, "commit", watched_commit):
        by_rank(simulation)
    assert bool(holders) == (slowness > 1)
