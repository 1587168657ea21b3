"""Noticing a model that is still wrapped in DistributedDataParallel."""

import gc
import warnings
from collections.abc import Collection

import torch
from torch.nn.parallel import DistributedDataParallel


def warn_if_in_ddp(parameters: Collection[torch.Tensor], agents: int) -> None:
    """Warn if DDP all-reduces any of these parameters over all the agents.

    DDP within a part of the agents, such as one host, is a fair thing to do.
    """
    # A parameter does not know its wrapper, so look among the instances of the wrapper's class.
    classes = DistributedDataParallel, *DistributedDataParallel.__subclasses__()
    for found in gc.get_referrers(*classes):
        if not issubclass(type(found), DistributedDataParallel):
            continue
        covers_all_agents = found.process_group.size() == agents
        if covers_all_agents and any(p in parameters for p in found.parameters()):
            warnings.warn(
                "the model is wrapped in DistributedDataParallel, which goes on all-reducing "
                "every gradient. Remove that wrapper: the fedcons optimizer does its job",
                stacklevel=5,
            )
            return
