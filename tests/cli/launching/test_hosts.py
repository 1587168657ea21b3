"""Four hospitals on four hosts, each with its own folder and only its own file."""

import getpass
import os
import re
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest

import fedcons
from fedcons.cli.launching.torchrun import assign
from tests.cli.launching.hosts import PORT, address
from tests.commands import (
    FEDCONS,
    ROOT,
    distance,
    heart_frame,
    pooled_scores,
    prepared,
    shell,
    wait_until,
)

KEYS = ["data.target=13", "data.positive=[1,2,3,4]", "optimizer=ppcm", "out=out"]
RUN = ["train", "data.files=[0.csv,1.csv,2.csv,3.csv]", *KEYS]
LONG = ["stop.tol=0", "checkpoint.steps=50"]


@pytest.fixture
def folders(tmp_path, hospitals):
    for host, file in enumerate(hospitals):
        (tmp_path / f"host{host}").mkdir()
        shutil.copy(file, tmp_path / f"host{host}/{host}.csv")
    return sorted(tmp_path.glob("host?"))


def logs(folders):
    return [(folder / "log").read_text() for folder in folders]


def is_under_way(folders):
    return all(list(folder.glob("out/checkpoints/*/step-*.pt")) for folder in folders)


def assert_pooled(folders, hospitals):
    frame = heart_frame(hospitals)
    y = frame.pop("13") > 0
    assert len({(folder / "out/model.json").read_bytes() for folder in folders}) == 1
    found = fedcons.load(folders[3] / "out").decision_function(frame)
    assert distance(found, pooled_scores("logistic", prepared(frame), y)) < 1e-5


@pytest.mark.slow
def test_the_pooled_model_though_ranks_do_not_follow_the_sites(hosts, folders, hospitals):
    ranks = [0, 2, 3, 1]
    started = [hosts.torchrun(host, RUN, folders[host], ranks[host]) for host in range(4)]
    assert [process.wait(120) for process in started] == [0] * 4, logs(folders)
    assert_pooled(folders, hospitals)
    assert [os.listdir(folder / "out/checkpoints") for folder in folders] == [
        [f"agent-{i}"] for i in range(4)
    ]


LOOP = """
import hashlib, torch, fedcons
torch.manual_seed(0)
for topology, mixing in [("ring", "all"), ("line", "all"), ("line", "gradients")]:
    model = torch.nn.Sequential(torch.nn.Linear(300, 300), torch.nn.BatchNorm1d(300))
    plain = torch.optim.Adam(model.parameters())
    options = {"topology": topology, "mixing": mixing, "compress": "int4"}
    optimizer = fedcons.optim.PPCM(plain, model=model, **options)
    rank = torch.distributed.get_rank()
    for _ in range(5 + rank):
        model(torch.randn(8, 300) * (1 + rank)).relu().mean().backward()
        optimizer.step()
    optimizer.finish()
    data = b"".join(tensor.numpy().tobytes() for tensor in model.state_dict().values())
    print("model", hashlib.sha256(data).hexdigest())
"""


@pytest.mark.slow
def test_a_sum_over_all_needs_only_the_graphs_links(hosts, folders, tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    place = {"WORLD_SIZE": "4", "MASTER_ADDR": address(0), "MASTER_PORT": str(PORT)}
    place |= {"GLOO_SOCKET_IFNAME": "eth0"}
    words = sys.executable, tmp_path / "loop.py"
    started = [hosts.start(k, words, folders[k], RANK=str(k), **place) for k in range(4)]
    assert [process.wait(120) for process in started] == [0] * 4, logs(folders)
    first, *others = (re.findall(r"model \w+", log) for log in logs(folders))
    assert len(first) == 3
    assert others == [first] * 3


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["killed", "stopped", "cut"])
def test_a_lost_agent_ends_the_rest(hosts, folders, fault):
    words = [*RUN, *LONG, "stop.max_steps=1000000", "timeout=4"]
    started = [hosts.torchrun(host, words, folders[host]) for host in range(4)]
    wait_until(lambda: is_under_way(folders))
    if fault == "cut":
        hosts.allow_ring(cut=(1, 2))
    else:
        hosts.agent(2).send_signal(signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
    rest, deadline = [0, 1, 3] + [2] * (fault == "cut"), time.monotonic() + 4 + 15
    assert [started[host].wait(deadline - time.monotonic()) for host in rest] == [4] * len(rest)
    for log in logs(folders[host] for host in rest):
        line = next(line for line in log.splitlines() if line.startswith("fedcons: error"))
        assert (
            "agent 2" in line and "agent 1" in line
            if fault == "cut"
            else "agent 2 was lost" in line
        )


@pytest.mark.slow
def test_torchrun_restarts_and_resumes_on_several_hosts(hosts, folders, train, heart):
    words = [*RUN, *LONG, "stop.max_steps=900"]
    started = [hosts.torchrun(host, words, folders[host], MAX_RESTARTS="1") for host in range(4)]
    wait_until(lambda: is_under_way(folders))
    hosts.agent(2).kill()
    assert [process.wait(120) for process in started] == [3] * 4, logs(folders)
    assert all("resuming out from step" in log for log in logs(folders))
    whole = train(*heart, "optimizer=ppcm", *LONG, "stop.max_steps=900", status=3)
    assert {(folder / "out/model.json").read_bytes() for folder in folders} == {whole.bits}


@pytest.mark.slow
@pytest.mark.parametrize("route", ["address", "alias, jump host and tcsh", "IPv6"])
def test_the_ssh_launcher(hosts, folders, hospitals, tmp_path, route):
    sshd = shutil.which("sshd")
    if not sshd or ("tcsh" in route and not shutil.which("tcsh")):
        pytest.skip("sshd or tcsh is not on PATH")
    names = [address(host) for host in range(4)]
    client_config = server_config = ""
    if route == "IPv6":
        names = hosts.use_only_ipv6()
    elif route != "address":
        client_config = "".join(f"Host gpu{k}\nHostName {names[k]}\n" for k in range(4))
        client_config += "Host gpu0\nProxyJump gpu1\n"
        server_config = 'ForceCommand tcsh -c "$SSH_ORIGINAL_COMMAND"\n'
        names = [f"gpu{host}" for host in range(4)]
    os.makedirs("/run/sshd", exist_ok=True)
    shell("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key := tmp_path / "key")
    (tmp_path / "known").write_text("10.77.0.*,fd77::* " + Path(f"{key}.pub").read_text())
    config = f"HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\nPidFile none\n"
    (tmp_path / "config").write_text(config + "PasswordAuthentication no\n" + server_config)
    client_config += f"Host *\nIdentityFile {key}\nUserKnownHostsFile {tmp_path}/known\n"
    (tmp_path / "client").write_text(client_config)
    for host, folder in enumerate(folders):
        (folder / f"{host}.csv").rename(folder / "my site.csv")
        hosts.start(host, [sshd, "-D", "-e", "-f", tmp_path / "config"], folder)
    wait_until(lambda: all("listening" in log for log in logs(folders)))
    lines = [f"{getpass.getuser()}@{names[host]} {folders[host]}" for host in range(4)]
    (tmp_path / "hosts.txt").write_text("\r\n".join(["# the study", *lines]))
    options = f"-F {tmp_path}/client"
    words = [ROOT / "launch/ssh.sh", "hosts.txt", "train", "data.files=[my site.csv]", *KEYS]
    launcher = hosts.start(0, words, tmp_path, SSH_OPTIONS=options, REMOTE_PYTHON=sys.executable)
    assert launcher.wait(120) == 0, logs([tmp_path])
    assert_pooled(folders, hospitals)


@pytest.mark.slow
def test_a_blocked_link_is_named(hosts, folders):
    """By any launcher that sets the four variables."""
    hosts.allow_ring(cut=(1, 2))
    place = {"WORLD_SIZE": "4", "MASTER_ADDR": address(0), "MASTER_PORT": str(PORT)}
    words = [*FEDCONS, "check", *RUN[1:], "timeout=3"]
    started = [
        hosts.start(host, words, folders[host], RANK=str(host), **place) for host in range(4)
    ]
    assert [process.wait(90) for process in started] == [4] * 4
    for log in logs(folders[1:3]):
        assert "no link could be opened" in log
        assert "agent 1" in log
        assert "agent 2" in log


def test_each_site_gets_the_agent_whose_file_it_has():
    assert assign([[0, 1, 2]] * 3) == [0, 1, 2]
    assert assign([[2], [0, 1, 2], [0]]) == [2, 1, 0]
    assert assign([[1], [], [0]]) == [1, 2, 0]
