"""This process's gloo links to the agents that it was launched with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch.distributed as dist

from fedcons.errors import AgentLostError
from fedcons.network.gloo.collectives import last_collective
from fedcons.network.gloo.rendezvous import PATIENCE, default_group
from fedcons.network.gloo.transport import GlooTransport
from fedcons.network.links import Links
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.liveness.ending import at_process_end
from fedcons.network.transport import Failure, T


@dataclass(frozen=True)
class _Launched:
    """The links among the agents of torch's default process group."""

    group: object
    links: Links
    #: How many such links this process has had, these included.
    number: int


_launched: _Launched | None = None


def launched_links() -> Links | None:
    """Return the gloo links to the agents that this one was launched with, or None if it is alone.

    It starts torch's default process group if need be.
    """
    group = default_group()
    if group is None or group.size() == 1:
        return None
    return existing_launched_links() or _new_launched_links(group, PATIENCE)


def existing_launched_links() -> Links | None:
    """Return those links if they have been opened already."""
    return _launched.links if _launched and _launched.group is dist.group.WORLD else None


def on_renewed_links(failure: Failure, timeout: float, meet: Callable[[Links], T]) -> T:
    """Replace the launched links after a failure that is not final, and call `meet` on the new.

    Unless all the agents do so within `timeout` seconds, the failure is raised, and is final.
    """
    links = _new_launched_links(default_group(), patience=timeout)
    try:
        return meet(links)
    except AgentLostError:
        links.fail(replace(failure, is_final=True))
        raise failure.error() from None


def _new_launched_links(group: Any, patience: float) -> Links:
    global _launched
    close_launched_links()
    number = 1 if _launched is None else _launched.number + 1
    detector = FailureDetector(group.rank(), last_collective=last_collective)
    links = Links(GlooTransport(group, detector, number, patience), detector)
    _launched = _Launched(group, links, number)
    at_process_end(close_launched_links)  # a thread that is inside gloo at exit would abort it
    return links


def close_launched_links(error: BaseException | None = None) -> None:
    """Close them if there are any. `error` is what ended this agent, if anything did."""
    if _launched is not None:
        _launched.links.close(error)
