"""Training in the simulated world, over a link that is out for 2 s in every 2.5 s."""

import pytest

from tests.optim.loop.group.elastic.simulation import Simulation

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")


def run(outages):
    simulation = Simulation(0, 4, 100, 0.1, local_steps=2, min_agents=3, timeout=3)
    for rank in range(4):
        simulation.launch(rank)
    for outage in range(outages):
        simulation.world.at(2 + 2.5 * outage, lambda: simulation.world.cut([1], [2], seconds=2))
    finished = simulation.run()
    simulation.check(finished)
    assert [outcome.history[-1][3] for outcome in finished] == [[0, 1, 2, 3]] * 4
    return simulation, max(outcome.history[-1][0] for outcome in finished)


@pytest.mark.slow
def test_the_run_names_the_link_and_keeps_over_half_its_speed():
    (_, calm), (simulation, disturbed) = run(0), run(30)
    assert calm / disturbed > 0.5
    for rank in range(4):
        assert simulation.logged(rank) == [
            f"the link between agents 1 and 2 keeps dropping out; agent {rank} goes on without it, "
            "if there is another way"
        ]
