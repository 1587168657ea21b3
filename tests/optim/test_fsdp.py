"""FSDP leaves each agent a shard of the parameters, and is refused."""

import pytest
import torch

from fedcons import InputError, optim, spawn


@pytest.mark.slow
def test_fsdp1_is_refused_before_any_shard_is_overwritten():
    def agent():
        from torch.distributed.fsdp import FullyShardedDataParallel

        for use_orig_params in (False, True):
            torch.manual_seed(0)
            model = FullyShardedDataParallel(
                torch.nn.Linear(4, 4),
                device_id=torch.device("cpu"),
                use_orig_params=use_orig_params,
            )
            (before := model(torch.ones(4))).sum().backward()
            for given in (torch.optim.SGD(model.parameters(), lr=0.1), model.parameters()):
                with pytest.raises(InputError, match="FSDP"):
                    optim.PPCM(given)
            assert torch.equal(model(torch.ones(4)), before)

    spawn(agent, 2)
