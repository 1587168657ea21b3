"""A script that starts its own process group can be restarted on a store that lives on."""

import os
import sys
import time

import pytest
import torch
import torch.distributed as dist

from fedcons import spawn
from fedcons.network.gloo.rendezvous import default_store
from fedcons.network.gloo.store import serve_on_loopback
from fedcons.network.launcher import Master
from fedcons.optim import PPCM
from tests.cli.launching.test_one_host import free_port
from tests.commands import ROOT, shell
from tests.network.gloo.test_listening import become_launched


def start_own_group(backend, port, count):
    become_launched("127.0.0.1", port)
    os.environ.update(TORCHELASTIC_USE_AGENT_STORE="True", TORCHELASTIC_RESTART_COUNT=str(count))
    if backend == "gloo":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        dist.init_process_group("gloo")
    else:
        import torch.testing._internal.distributed.fake_pg  # noqa: F401 (it stands in for NCCL)

        store, rank, size = next(dist.rendezvous("env://"))
        dist.init_process_group("fake", store=store, rank=rank, world_size=size)


def mean_of_ranks(size):
    x = torch.zeros(size, requires_grad=True)
    optimizer = PPCM(torch.optim.SGD([x], lr=1))
    x.grad = torch.full([size], -float(dist.get_rank()))
    optimizer.step()
    optimizer.finish()
    return x.tolist()


@pytest.fixture
def port():
    """The port of a store that outlives the agents, as torchrun's does."""
    yield serve_on_loopback(Master("127.0.0.1", 0, False), "127.0.0.1").port
    serve_on_loopback.cache_clear()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("backend", ["fake", "gloo"])
def test_no_attempt_reads_the_keys_of_an_earlier_one(backend, port):
    """The count of restarts never moves, as at a host that has replaced another.

    Each attempt has a model of its own size, so that an old greeting would be refused.
    """

    def agent(attempt):
        start_own_group(backend, port, count=0)
        if dist.get_rank() == attempt - 1:
            time.sleep(0.3)
        return mean_of_ranks(1 + attempt)

    for attempt in range(3):
        assert spawn(lambda n=attempt: agent(n), 2) == [[0.5] * (1 + attempt)] * 2


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.4 keys its store by the count")
def test_hosts_may_count_restarts_differently(port):
    def agent():
        start_own_group("fake", port, count=dist.get_rank())
        return mean_of_ranks(1)

    assert spawn(agent, 2) == [[0.5]] * 2


def test_the_address_of_the_users_gloo_group_is_withdrawn_and_the_group_still_works(port):
    def agent():
        start_own_group("gloo", port, count=0)
        key = f"cpu//0/{dist.get_rank()}"
        before = default_store().check([key])
        mean_of_ranks(1)
        dist.all_reduce(total := torch.ones(1))
        return before, default_store().check([key]), total.item()

    assert spawn(agent, 2) == [(True, False, 2)] * 2


def test_a_group_may_meet_in_a_file_under_torchrun(tmp_path):
    """Such a store says that it has deleted any key, even one that it never had."""

    def agent():
        become_launched("127.0.0.1", 0)
        os.environ.update(TORCHELASTIC_USE_AGENT_STORE="True", GLOO_SOCKET_IFNAME="lo")
        place = {"rank": int(os.environ["RANK"]), "world_size": 2}
        dist.init_process_group("gloo", f"file://{tmp_path}/store", **place)
        return mean_of_ranks(1)

    assert spawn(agent, 2) == [[0.5]] * 2


SCRIPT = """
import os, time, torch
from pathlib import Path
from fedcons.optim import PPCM
rank, attempt = int(os.environ["RANK"]), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
time.sleep(attempt * rank)
torch.distributed.init_process_group("gloo")
x = torch.zeros(1, requires_grad=True)
optimizer = PPCM(torch.optim.SGD([x], lr=1))
x.grad = torch.tensor([-1.0 * rank])
optimizer.step()
if attempt == 0:
    os._exit(1)
optimizer.finish()
Path(f"model-{rank}").write_text(str(x.item()))
"""


@pytest.mark.slow
def test_torchrun_restarts_a_script_that_starts_its_own_group(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    torchrun = sys.executable, "-m", "fedcons.network.gloo.torchrun", "--max-restarts", 1
    place = "--nnodes", 1, "--nproc-per-node", 2, "--master-port", free_port()
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    shell(*torchrun, *place, "script.py", cwd=tmp_path, env=environment, timeout=200)
    assert [path.read_text() for path in tmp_path.glob("model-?")] == ["0.5"] * 2
