"""Training loops in a study on loopback, with and without `min_agents`."""

import logging

import pytest
import torch
import torch.distributed as dist

import fedcons
from tests.network.tls.studies import NAMES, write_study

both_engines = pytest.mark.parametrize("engine", [{}, {"min_agents": 3}], ids=["fixed", "elastic"])


class Site:
    """What the work at one site is given."""

    def __init__(self, **terms):
        self.rank = dist.get_rank()
        fedcons.join("study.yaml", f"{NAMES[self.rank]}.key", audit=f"audit-{self.rank}", **terms)
        self.warnings, handler = [], logging.Handler()
        handler.emit = lambda line: self.warnings.append(line.getMessage())
        logging.getLogger("fedcons").addHandler(handler)

    def was_told(self):
        """Say whether it has been warned, since the last call, of steps that do not count."""
        told = any("do not count" in warning for warning in self.warnings)
        self.warnings.clear()
        return told


def in_study(work, count=3, **terms):
    """Return what `work(site)` gives at each site."""
    write_study([True] * count)
    return fedcons.spawn(lambda: work(Site(**terms)), count)


def values(model):
    return torch.cat([tensor.double().ravel() for tensor in model.state_dict().values()]).tolist()


def refusal_of(work, *arguments):
    try:
        work(*arguments)
    except fedcons.InputError as error:
        return str(error)
    return None
