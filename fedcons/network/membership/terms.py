"""What a process asks of the run that it takes part in."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from fedcons.network.graph import Topology
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.linking.layout import Layout

#: Agents start at different speeds, so they wait for each other at least this long.
_SHORTEST_START = 15.0


def start_patience(timeout: float) -> float:
    """Return the seconds for which a new process waits to find the others."""
    return max(timeout, _SHORTEST_START)


@dataclass(frozen=True)
class Terms:
    """The optimizer's arguments that concern the network."""

    topology: Topology
    min_agents: int
    timeout: float
    #: All that the agents must have in common, as JSON values, by the names that an error uses.
    settings: Mapping[str, object]
    #: How many such runs this process has been in before.
    run_number: int = 0

    def hello(self, process: str, rank: int, layout: Layout) -> Hello:
        """Make the hello of a process that has yet to meet any other."""
        settings = {
            "the number of agents": layout.size,
            "topology": layout.name or layout.edges,
            **self.settings,
        }
        return Hello(
            process=process,
            rank=rank,
            wire_number=0,
            run_number=self.run_number,
            has_begun=False,
            settings={key: json.dumps(value) for key, value in settings.items()},
        )
