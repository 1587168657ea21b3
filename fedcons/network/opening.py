"""Opening a `Network`: finding this process's links, and agreeing with the others on a graph."""

from dataclasses import dataclass
from functools import partial

from fedcons import __version__
from fedcons.errors import AgentLostError, InputError
from fedcons.network.agreement import digest, require_same
from fedcons.network.exchange import Network
from fedcons.network.gloo.launched import existing_launched_links, launched_links, on_renewed_links
from fedcons.network.graph import Graph, Topology
from fedcons.network.links import Links
from fedcons.network.membership import joining
from fedcons.network.study import Study, feasible


@dataclass(frozen=True)
class _Opened:
    """A graph that the agents have agreed on, without the buffers of the network that uses it."""

    links: Links
    graph: Graph
    timeout: float


_latest: _Opened | None = None


def latest_network() -> Network | None:
    """Make a network over the graph that was opened last, if its links are still in use."""
    study = Study.current
    links = study.links if study else existing_launched_links()
    if _latest is None or _latest.links is not links:
        return None
    return Network(_latest.links, _latest.graph, _latest.timeout, study)


def open_network(topology: Topology = "ring", timeout: float = 60, seed: int = 0) -> Network:
    """Lay a graph over the study that this process has joined, or else the launched agents."""
    study = Study.current
    if study is not None:
        study.wait_for_sites(len(study.sites))
        if study.uses_wires:
            raise InputError(
                "this study's links serve a run with min_agents, and so no optimizer without it. "
                "To pool figures, call fedcons.all_reduce"
            )
        return _agreed_network(study.links, topology, study.timeout, seed)
    lay_over = partial(_agreed_network, topology=topology, timeout=timeout, seed=seed)
    links = launched_links()
    if links is None:
        return Network(None, Graph(topology, 1, seed))
    if not links.greetings:
        return lay_over(links)
    try:
        network = lay_over(links)
        with network.unmetered():
            network.barrier()  # so that all agents agree on whether their earlier work failed
        return network
    except (AgentLostError, InputError):
        failure = links.failure
        if failure is None or failure.is_final:
            raise
    return on_renewed_links(failure, timeout, lay_over)


def _agreed_network(links: Links, topology: Topology, timeout: float, seed: int) -> Network:
    """Connect the neighbours, once all agents are known to have built the same graph."""
    global _latest
    study = Study.current
    try:
        if study is not None:
            names = [site.name for site in study.sites]
            listens = [bool(site.address) for site in study.sites]
            topology = feasible(topology, names, listens, seed)
        graph = Graph(topology, links.size, seed)
    except InputError as error:  # the others must hear of it, or they would wait
        links.exchange_greetings({"error": f"agent {links.rank}: {error}"})
        raise
    named = topology if isinstance(topology, str) else graph.edges
    own = {"version": __version__, "topology": named, "edges": digest(graph.edges)}
    greetings = links.exchange_greetings(own)
    for greeting in greetings:
        if "error" in greeting:
            raise InputError(str(greeting["error"]))
    require_same(greetings)
    _latest = _Opened(links, graph, timeout)
    joining.give_up_sums()
    return Network(links, graph, timeout, study)
