"""A forked child, such as a DataLoader's worker, takes no part in its parent's run."""

import multiprocessing
import os
import socket
import sys

import psutil
import pytest
import torch

from fedcons import spawn
from fedcons.network.liveness import forks
from fedcons.optim import PPCM
from tests.cli.launching.test_one_host import free_port
from tests.commands import ROOT, shell
from tests.network.gloo.test_listening import become_launched, listening_here, take_a_step
from tests.network.tls.studies import free_ports, write_study
from tests.optim.loop.sites import Site, both_engines


def own_ports():
    return {found.laddr.port for found in psutil.Process().net_connections()}


def in_a_worker(function, **options):
    """Make a loader whose two workers each give what the function returns there."""
    options |= {"num_workers": 2, "multiprocessing_context": "fork"}
    return torch.utils.data.DataLoader([0, 0], collate_fn=lambda _: function(), **options)


@pytest.mark.slow_after_first
@both_engines
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_a_studys_workers_end_by_themselves_and_hold_none_of_its_sockets(
    engine, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)

    def site():
        before = own_ports()  # those of the group in which `spawn` has started it
        rank = Site().rank
        x = torch.zeros(1, requires_grad=True)
        optimizer = PPCM(torch.optim.SGD([x], lr=1), **engine)
        held, workers = set(), set()
        loader = in_a_worker(lambda: own_ports() - before, persistent_workers=rank == 0)
        for _ in range(2):
            batches = iter(loader)
            workers.update(multiprocessing.active_children())
            for ports in batches:
                held |= ports
                x.grad = torch.tensor([-1.0 - rank])
                optimizer.step()
        optimizer.finish()
        assert own_ports() - before
        del loader, batches
        return round(x.item(), 3), held, {worker.exitcode for worker in workers}

    write_study([True] * 3)
    assert spawn(site, 3) == [(8, set(), {0})] * 3


def test_a_child_loses_only_the_sockets_that_are_kept_from_it():
    def agent():
        servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
        calls = [socket.create_connection(server.getsockname()) for server in servers]
        answers = [server.accept()[0] for server in servers]
        port = servers[0].getsockname()[1]
        forks.keep_port_from_children(port)
        forks.keep_calls_from_children(f"localhost:{port}")
        socket.setdefaulttimeout(60)
        held, _ = in_a_worker(own_ports)
        calls[0].sendall(b"open")
        pairs = zip(servers, calls, strict=True)
        kept = [{end.getsockname()[1] in held for end in ends} for ends in pairs]
        return kept, answers[0].recv(4), os.get_blocking(calls[1].fileno())

    assert spawn(agent, 1) == [([{False}, {True}], b"open", True)]


def test_a_worker_does_not_keep_the_rendezvous_port_from_the_next_agent_0():
    port = free_port()

    def agent():
        become_launched("127.0.0.1", port)
        take_a_step()
        here, (there, _) = listening_here(), in_a_worker(listening_here)
        return ("127.0.0.1", port) in here, ("127.0.0.1", port) in there

    assert spawn(agent, 2) == [(True, False), (False, False)]


LISTEN_AND_FORK = """
import os, sys, grpc, psutil
from fedcons.network.tls.endpoint import Endpoint
from fedcons.network.tls.identity import Key, Site
keys = [Key.make(), Key.make()]
endpoint = Endpoint([Site("", key.certify("a"), sys.argv[1]) for key in keys], 0, keys[0], 30)
endpoint.listen(sys.argv[1])
if os.fork() == 0:
    os._exit(psutil.Process().num_threads())
print(os.waitstatus_to_exitcode(os.wait()[1]))
endpoint.close()
"""


def test_grpc_starts_no_thread_in_a_child_though_it_was_imported_first():
    environment = os.environ | {"GRPC_ENABLE_FORK_SUPPORT": "1", "PYTHONPATH": str(ROOT)}
    words = sys.executable, "-c", LISTEN_AND_FORK, f"127.0.0.1:{next(free_ports())}"
    assert shell(*words, env=environment, timeout=60).out == "1\n"
