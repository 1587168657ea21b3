"""A run on loopback listens nowhere else, and a run on several hosts can still be reached."""

import ipaddress
import os
import socket
import sys

import psutil
import pytest
import torch
import torch.distributed as dist

from fedcons import spawn
from fedcons.errors import AgentLostError
from fedcons.network.gloo import libuv
from fedcons.network.gloo.rendezvous import RollCall
from fedcons.network.launcher import Master, current_launch
from fedcons.optim import PPCM
from tests.cli.launching.hosts import PORT, address
from tests.cli.launching.test_one_host import free_port
from tests.commands import ROOT, shell, wait_until


def listening_here():
    connections = psutil.Process().net_connections()
    return {tuple(found.laddr) for found in connections if found.status == psutil.CONN_LISTEN}


def beyond_loopback(places):
    return [(ip, port) for ip, port in places if not ipaddress.ip_address(ip).is_loopback]


def resolving_as_debian(getaddrinfo):
    return lambda name, *rest, **options: getaddrinfo(
        "127.0.1.1" if name == "node1" else name, *rest, **options
    )


def become_launched(name, port):
    """Turn an agent of `spawn` into a process that has only a launcher's four variables."""
    dist.barrier()  # or the other agent may still be connecting to this group
    dist.destroy_process_group()
    for variable in ("GLOO_SOCKET_IFNAME", "LOCAL_WORLD_SIZE"):
        del os.environ[variable]
    os.environ.update(MASTER_ADDR=name, MASTER_PORT=str(port))
    socket.getaddrinfo = resolving_as_debian(socket.getaddrinfo)


def take_a_step(**options):
    """Returns the model after one exchange, and where this process was listening."""
    x = torch.zeros(1, requires_grad=True)
    optimizer = PPCM(torch.optim.SGD([x], lr=1), **options)
    x.grad = torch.tensor([1.0 + 2 * int(os.environ["RANK"])])
    optimizer.step()
    places = listening_here()
    optimizer.finish()
    return x.item(), places


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{}, {"min_agents": 2}], ids=["all", "min_agents"])
@pytest.mark.parametrize(
    "name", ["127.0.0.1", "127.0.1.1", "localhost", "::1", "::ffff:127.0.0.1", "node1"]
)
def test_a_loopback_rendezvous_keeps_every_port_on_loopback(name, options):
    if name == "::1":
        try:
            socket.create_server((name, 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("this machine has no IPv6")
    port = free_port()

    def agent():
        become_launched(name, port)
        return take_a_step(**options)

    (first, places), (second, other_places) = spawn(agent, 2)
    assert first == second == -2
    assert port in {number for _, number in places}
    assert beyond_loopback(places | other_places) == []


def test_socket_wires_and_a_second_run_keep_to_loopback():
    port = free_port()

    def agent():
        become_launched("127.0.1.1", port)
        libuv.is_in_use = lambda: True
        return [take_a_step(min_agents=2) for _ in range(2)]

    for runs in spawn(agent, 2):
        assert [(x, beyond_loopback(places)) for x, places in runs] == [(-2, [])] * 2


def test_spawn_keeps_to_loopback_whatever_rendezvous_it_inherits(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.1.1")
    monkeypatch.setenv("MASTER_PORT", str(free_port()))
    for x, places in spawn(lambda: take_a_step(min_agents=2), 2):
        assert places
        assert (x, beyond_loopback(places)) == (-2, [])


@pytest.mark.parametrize(
    ("name", "agents_here", "confined_to"),
    [
        ("node1", "", "127.0.1.1"),
        ("node1", "4", "127.0.1.1"),
        ("node1", "1", None),
        ("localhost", "1", "127.0.0.1"),
        ("127.0.1.1", "1", "127.0.1.1"),
        ("10.0.0.1", "4", None),
    ],
)
def test_only_a_hosts_name_and_other_hosts_open_a_loopback_run(
    monkeypatch, name, agents_here, confined_to
):
    monkeypatch.setattr(socket, "getaddrinfo", resolving_as_debian(socket.getaddrinfo))
    place = {"MASTER_ADDR": name, "MASTER_PORT": "29500", "WORLD_SIZE": "4"}
    for variable, value in (place | {"LOCAL_WORLD_SIZE": agents_here}).items():
        monkeypatch.setenv(variable, value)
    assert Master.of_this_process().loopback_address() == confined_to


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("rank", "message"),
    [
        (0, "agent 1 did not reach the rendezvous.*node1 is loopback here.*give every host"),
        (1, "rendezvous at node1:.* does not answer.*resolves node1 to loopback.*give every host"),
    ],
)
def test_agents_that_cannot_meet_at_a_loopback_name_are_told_what_to_do(rank, message, capfd):
    port = free_port()

    def agent():
        become_launched("node1", port)
        os.environ.update(RANK=str(rank), WORLD_SIZE="2")
        RollCall(current_launch(), None, patience=1)

    with pytest.raises(AgentLostError, match=message):
        spawn(agent, 1)
    assert ("no other host can join" in capfd.readouterr().err) == (rank == 0)


def test_a_port_that_is_taken_is_named():
    def agent():
        become_launched("127.0.0.1", port)
        RollCall(current_launch(), None, patience=5)

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(AgentLostError, match=f"127.0.0.1:{port} could not be opened.*in use"):
            spawn(agent, 1)


#: It takes a step, says so in a file, and keeps its ports open until another file is there.
LOOP = """
import json, os, sys, time, torch
from pathlib import Path
from fedcons.optim import PPCM
options, rank = json.loads(sys.argv[1]), int(os.environ["RANK"])
if options.pop("own_group", False):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"  # for the user's own group alone
    store = torch.distributed.FileStore("store", 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    del os.environ["GLOO_SOCKET_IFNAME"]
if url := options.pop("own_group_at", None):
    import torch.testing._internal.distributed.fake_pg  # like NCCL, it opens no port of gloo's
    store, _, _ = next(torch.distributed.rendezvous(url, rank, 2))
    torch.distributed.init_process_group("fake", store=store, rank=rank, world_size=2)
x = torch.zeros(1, requires_grad=True)
optimizer = PPCM(torch.optim.SGD([x], lr=1), **options)
x.grad = torch.tensor([1.0 + 2 * rank])
optimizer.step()
Path(f"stepped-{rank}").write_text(str(x.item()))
while not Path("end").exists():
    time.sleep(0.01)
optimizer.finish()
"""


def start(hosts, host, folder, words, names, **settings):
    """Start a command on a host that resolves `names`, which are lines of /etc/hosts."""
    lines = ["::1 localhost", "127.0.0.1 localhost", *names]
    for name, text in {f"names-{host}": "\n".join(lines) + "\n", "loop.py": LOOP}.items():
        if not (folder / name).exists():  # another command may be reading it
            (folder / name).write_text(text)
    # `ip netns exec` gives the command mounts of its own.
    with_names = "sh", "-c", f'mount --bind names-{host} /etc/hosts && exec "$@"', "sh"
    return hosts.start(host, [*with_names, *words], folder, PYTHONPATH=str(ROOT), **settings)


def listening_at(hosts, host):
    """Read the host's own table of sockets, which has those of the launchers too."""
    lines = shell(*hosts.inside(host), "ss", "--no-header", "--listening", "--tcp", "--numeric").out
    places = [line.split()[3].rpartition(":") for line in lines.splitlines()]
    return {(ip.strip("[]").replace("*", "::"), int(port)) for ip, _, port in places}


def places_after_a_step(hosts, folder, started):
    """Returns where host 0 listened while two agents ran LOOP."""
    wait_until(lambda: len(list(folder.glob("stepped-?"))) == 2, 60)
    places = listening_at(hosts, 0)
    (folder / "end").touch()
    assert [process.wait(60) for process in started] == [0, 0], (folder / "log").read_text()
    assert [path.read_text() for path in folder.glob("stepped-?")] == ["-2.0"] * 2
    return places


#: With this line, gloo would by itself listen on host 0's network.
OWN_NAME_ON_THE_NETWORK = f"{address(0)} {socket.gethostname()}"
HOST_SH = ROOT / "launch/host.sh"


@pytest.mark.slow
def test_the_host_script_keeps_a_script_on_loopback(hosts, tmp_path):
    commands = [[HOST_SH, "localhost", 2, k, "loop.py", '{"min_agents": 2}'] for k in range(2)]
    started = [start(hosts, 0, tmp_path, words, [OWN_NAME_ON_THE_NETWORK]) for words in commands]
    places = places_after_a_step(hosts, tmp_path, started)
    assert ("127.0.0.1", PORT) in places
    assert beyond_loopback(places) == []


@pytest.mark.slow
def test_the_host_script_keeps_a_command_on_loopback(hosts, tmp_path):
    keys = "breast_cancer", "stop.tol=0", "stop.max_steps=1000000", "out=out"
    names = ["127.0.1.1 node1", OWN_NAME_ON_THE_NETWORK]
    start(hosts, 0, tmp_path, [HOST_SH, "node1", 1, 0, "train", *keys], names, AGENTS_PER_HOST="2")
    wait_until((tmp_path / "out/tensorboard").exists, 60)
    places = listening_at(hosts, 0)
    assert ("127.0.1.1", PORT) in places
    assert beyond_loopback(places) == []


@pytest.mark.slow
def test_links_keep_to_loopback_in_a_group_that_the_user_started(hosts, tmp_path):
    place = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(PORT)}
    words, names = [sys.executable, "loop.py", '{"own_group": true}'], [OWN_NAME_ON_THE_NETWORK]
    started = [start(hosts, 0, tmp_path, words, names, RANK=str(k), **place) for k in range(2)]
    assert beyond_loopback(places_after_a_step(hosts, tmp_path, started)) == []


@pytest.mark.slow
def test_links_take_the_route_to_the_store_of_a_group_that_the_user_started(hosts, tmp_path):
    """Both hosts know their own names as loopback, and no variable names the rendezvous."""
    words = [sys.executable, "loop.py", f'{{"own_group_at": "tcp://node1:{PORT}"}}']
    started = []
    for host, ip in enumerate(["127.0.1.1", address(0)]):
        names = [f"{ip} node1", f"127.0.1.1 {socket.gethostname()}"]
        settings = {"RANK": str(host), "GLOO_SOCKET_IFNAME": ""}
        started.append(start(hosts, host, tmp_path, words, names, **settings))
    places = places_after_a_step(hosts, tmp_path, started)
    assert {ip for ip, port in places if port != PORT} == {address(0)}


@pytest.mark.slow
@pytest.mark.parametrize("program", ["script", "script with min_agents", "command"])
def test_other_hosts_reach_a_debian_host_by_its_name(hosts, tmp_path, program):
    words = {
        "script": ["loop.py", "{}"],
        "script with min_agents": ["loop.py", '{"min_agents": 2}'],
        "command": ["check", "breast_cancer"],
    }[program]
    started = [
        start(hosts, host, tmp_path, [HOST_SH, "node1", 2, host, *words], [f"{ip} node1"])
        for host, ip in enumerate(["127.0.1.1", address(0)])
    ]
    if program == "command":
        assert [process.wait(60) for process in started] == [0, 0], (tmp_path / "log").read_text()
    else:
        assert ("::", PORT) in places_after_a_step(hosts, tmp_path, started)
