"""The public function, and its choice of the links that a sum goes over."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.gloo.rendezvous import PATIENCE, has_default_group
from fedcons.network.graph import Topology
from fedcons.network.liveness.calls import within
from fedcons.network.membership import joining
from fedcons.network.membership.terms import Terms
from fedcons.network.membership.totals import Total
from fedcons.network.opening import latest_network, open_network
from fedcons.network.pooling.prelude import Prelude
from fedcons.network.purposes import Purpose
from fedcons.network.study import Study

#: Sums are made in float64, which holds every whole number below this.
_LARGEST_WHOLE = 2**53


@dataclass(frozen=True)
class _Meeting:
    """How the agents are to meet, if no optimizer has settled that."""

    topology: Topology
    min_agents: int | None
    timeout: float


def all_reduce(
    tensor: torch.Tensor,
    *,
    topology: Topology | None = None,
    min_agents: int | None = None,
    timeout: float = 60.0,
) -> torch.Tensor:
    """Return the sum of a tensor over the agents, with the same bits at each.

    It goes along the links of the latest optimizer's graph, and is masked in a study. Every agent
    must call it at the same point. Under `min_agents` it is the sum over those present, and an
    agent that returns is given the sums that were made before the first step.

    Args:
        tensor: It is left as it is. Whole numbers and booleans give an int64 sum.
        topology, min_agents, timeout: As for an optimizer, and only until one has been made. The
            graph is by default a ring, or the study's. Without `min_agents` it waits for all.

    Example::

        total, rows = fedcons.all_reduce(torch.tensor([x.sum(), len(x)]))
    """
    if not isinstance(tensor, torch.Tensor) or tensor.is_complex():
        found = tensor.dtype if isinstance(tensor, torch.Tensor) else type(tensor).__name__
        raise InputError(f"all_reduce takes a tensor of real numbers, not {found}")
    if min_agents is not None and (type(min_agents) is not int or min_agents < 1):
        raise InputError(f"min_agents must be a whole number of 1 or more, not {min_agents!r}")
    if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
        raise InputError(f"timeout must be a number above 0, not {timeout!r}")
    topology = topology or (Study.current.topology if Study.current else "ring")
    values = tensor.detach().to_dense().cpu().double().flatten().numpy()
    with within("all_reduce()"):
        total = _sum(values, _Meeting(topology, min_agents, timeout))
    dtype = tensor.dtype if tensor.is_floating_point() else torch.int64
    if dtype is torch.int64 and (np.abs(total) >= _LARGEST_WHOLE).any():
        raise InputError("all_reduce adds whole numbers exactly only below 2**53; pass floats")
    return torch.tensor(total, dtype=dtype, device=tensor.device).reshape(tensor.shape)


def _sum(terms: np.ndarray, meeting: _Meeting) -> np.ndarray:
    if joining.summer:
        return joining.summer(terms)
    network = latest_network()
    if network is None and _may_come_and_go(meeting.min_agents):
        return _begin_prelude(meeting)(terms)
    network = network or open_network(meeting.topology, meeting.timeout)
    total: np.ndarray = network.sum(Purpose.POOLED, terms)[0]
    if Study.current:  # whose run may yet turn out to have `min_agents`
        joining.first_totals.add(joining.first_totals.next_first_key(), Total(total))
    return total


def _may_come_and_go(min_agents: int | None) -> bool:
    """Say whether to meet over wires, where a process that returns can find its run.

    In a process group, and in a study whose sites have all just joined, none is returning.
    """
    if joining.is_alone(min_agents or 1):
        return False
    if min_agents is not None:
        return True
    if (study := Study.current) is None:
        return not has_default_group()
    if not study.uses_wires and (study.expected or math.inf) < len(study.sites):
        logging.getLogger("fedcons").warning(
            "all_reduce() waits for every site. To begin without a late one, give it min_agents"
        )
    study.wait_for_sites(len(study.sites))
    return study.uses_wires


def _begin_prelude(meeting: _Meeting) -> Callable[[np.ndarray], np.ndarray]:
    min_agents = meeting.min_agents
    terms = Terms(
        meeting.topology,
        min_agents or joining.count_agents(),
        meeting.timeout,
        settings={"all_reduce's min_agents": min_agents},
        is_prelude=True,
        patience=None if min_agents or Study.current else PATIENCE,
    )
    membership = joining.open_membership(terms)
    joining.leave_at_exit(membership.close)
    joining.sum_by(summer := Prelude(membership).sum)
    return summer
