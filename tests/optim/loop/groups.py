"""Runs one training script in each kind of group, with the agents as threads of this process."""

from types import SimpleNamespace
from unittest import mock

from fedcons.network.exchange import Network
from fedcons.network.masking.masks import Masks
from fedcons.network.study import Safeguards, Study
from fedcons.network.tls.identity import Key, Site
from tests.network.in_memory import World
from tests.optim.loop.group.elastic.simulation import Simulation
from tests.threads import spawn_threads

AGENTS = 3


def audit_of_nothing():
    audit = SimpleNamespace(among=lambda ranks: audit, record=lambda *line: None)
    return audit


def study_of(size, key=None):
    """All the simulated processes share it, and so have one key."""
    own = Key.make()
    sites = [Site("site", own.certify("site"), None)] * size
    return Study(Masks(), ["site"], 1, audit_of_nothing(), [], None, 1, sites, key or own, {}, None)


def fixed(script):
    return spawn_threads(lambda network: script(network.rank, topology=network), AGENTS)


def fixed_and_masked(script):
    masks = [Masks() for _ in range(AGENTS)]
    for own in masks:
        own.agree([each.public for each in masks])

    def site(links):
        study = Safeguards(masks[links.rank], ["site"], 1, audit_of_nothing(), [])
        return script(links.rank, topology=Network(links, study=study))

    return raising(World(AGENTS).run(site))


def elastic(script):
    simulation, results = Simulation(0, AGENTS), {}

    def program(process):
        process.leave, process.loaded_training = lambda reason: None, 0
        try:
            results[process.rank] = script(process.rank, min_agents=AGENTS)
        except Exception as error:
            results[process.rank] = error
        process.leave("it has ended")

    for rank in range(AGENTS):
        simulation.world.at(0, lambda rank=rank: simulation.world.launch(rank, program))
    simulation.run()
    return raising([results[rank] for rank in range(AGENTS)])


def elastic_and_masked(script):
    with mock.patch.object(Study, "current", study_of(AGENTS)):
        return elastic(script)


def raising(results):
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


#: Each takes `script(rank, **options)`, which gives the options to its optimizer.
GROUPS = {run.__name__: run for run in (fixed, elastic, fixed_and_masked, elastic_and_masked)}
