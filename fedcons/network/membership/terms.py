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
    #: Whether the run has no model yet, and only makes the script's sums.
    is_prelude: bool = False
    #: The agents that are known to be on their way, if not all are. It begins once they have come.
    expected: int | None = None
    #: The seconds after which a process gives up a run that has not begun, if not the usual.
    patience: float | None = None

    def hello(self, process: str, rank: int, layout: Layout) -> Hello:
        """Make the hello of a process that has yet to meet any other."""
        settings = {
            "the number of agents": layout.size,
            "all_reduce's topology" if self.is_prelude else "topology": layout.name or layout.edges,
            **self.settings,
        }
        return Hello(
            process=process,
            rank=rank,
            wire_number=0,
            run_number=self.run_number,
            has_begun=False,
            settings={key: json.dumps(value) for key, value in settings.items()},
            first_totals=0 if self.is_prelude else None,
        )
