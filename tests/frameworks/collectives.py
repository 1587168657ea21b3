"""A guard against torch's own collectives, which need links between all agents."""

import contextlib
from unittest import mock

import torch.distributed as dist

NAMES = (
    "all_gather",
    "all_gather_into_tensor",
    "all_gather_object",
    "all_reduce",
    "barrier",
    "broadcast",
    "broadcast_object_list",
    "new_group",
    "_broadcast_coalesced",
)


@contextlib.contextmanager
def no_collectives():
    """It looks at the calls afterwards, since Lightning swallows the errors of some."""
    stand_ins = {name: mock.Mock(wraps=getattr(dist, name)) for name in NAMES}
    with mock.patch.multiple(dist, **stand_ins):
        yield
    assert [name for name, stand_in in stand_ins.items() if stand_in.called] == []
