"""What the other agents cost this one, and who is there, for an operator to watch."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fedcons.errors import InputError
from fedcons.network.exchange import Traffic
from fedcons.network.liveness.calls import seconds_waited
from fedcons.site_names import with_site_names

if TYPE_CHECKING:
    from fedcons.event_log import EventLog


@dataclass(frozen=True)
class Exchanged:
    """How things stand at one agent after an exchange."""

    rank: int
    steps: int
    traffic: Traffic
    disagreement: float
    #: The ranks that have trained in it.
    agents: list[int]
    #: The number of agents in all, if some may be absent, and otherwise 0.
    listed_agents: int


class Monitor:
    """Times an optimizer's waits, and keeps any TensorBoard log of it."""

    def __init__(self, folder: object) -> None:
        """Each agent logs in a folder of its own within `folder`, which may be None."""
        if not isinstance(folder, str | os.PathLike | None):
            raise InputError(f"tensorboard must be a folder's path, not {folder!r}")
        self.seconds_waiting = 0.0
        self._folder = None if folder is None else Path(folder).absolute()
        self._log: EventLog | None = None
        self._rounds = -1

    @contextlib.contextmanager
    def timing_waits(self) -> Iterator[None]:
        before, own = seconds_waited(), self.seconds_waiting
        try:
            yield
        finally:
            self.seconds_waiting = own + seconds_waited() - before

    def is_due(self, traffic: Traffic) -> bool:
        """Say whether there has been an exchange to log. An agent that is alone makes none."""
        return self._folder is not None and (traffic.rounds != self._rounds or not traffic.rounds)

    def log(self, now: Exchanged) -> None:
        if self._folder is None:
            return
        if self._log is None:
            from fedcons.event_log import EventLog  # which takes a while to import

            self._log = EventLog(self._folder / _name_of(now.rank))
        scalars = {
            "fedcons/agents": len(now.agents),
            "fedcons/bytes_sent": now.traffic.bytes_sent,
            "fedcons/disagreement": now.disagreement,
            "fedcons/seconds_waiting": self.seconds_waiting,
        }
        for rank in range(now.listed_agents):
            scalars[f"present/{_name_of(rank)}"] = rank in now.agents
        self._log.scalars(now.steps, scalars)
        self._rounds = now.traffic.rounds


def _name_of(rank: int) -> str:
    return with_site_names(f"agent {rank}").replace(" ", "-")
