"""Agents on hosts in network namespaces, whose firewalls pass only a ring's links."""

import json
import os
import signal
import sys

import pytest

from tests.cli.launching.hosts import PORT, address
from tests.commands import ROOT, shell, wait_until
from tests.optim.loop.group.elastic.processes import Watcher

ALL = [0, 1, 2, 3]
SCRIPT = ROOT / "tests/optim/loop/group/elastic/processes.py"


def launch(hosts, host, folder, **options):
    (folder / f"host{host}").mkdir(exist_ok=True)
    words = SCRIPT, folder, json.dumps({"min_agents": 2, "width": 1024, **options})
    return hosts.torchrun(host, words, folder / f"host{host}", PYTHONPATH=str(ROOT))


def finish(watcher, launchers):
    watcher.end_soon(1)
    assert [launcher.wait(60) for launcher in launchers] == [0] * 4
    watcher.check_endings(ALL)


@pytest.mark.slow
def test_torchrun_restarts_an_agent_while_host_0_is_down(hosts, tmp_path):
    edges, watcher = [[0, 1], [1, 2], [2, 3], [0, 3]], Watcher(tmp_path)
    launchers = [launch(hosts, host, tmp_path, topology=edges) for host in ALL]
    watcher.wait_for(ALL)
    for pid in hosts.members(0):
        os.kill(pid, signal.SIGKILL)
    watcher.wait_for([1, 2, 3])
    os.kill(watcher.said(3, "pid")[-1], signal.SIGKILL)
    wait_until(lambda: len(set(watcher.said(3, "pid"))) == 2)
    watcher.wait_for([1, 2, 3])
    launchers[0] = launch(hosts, 0, tmp_path, topology=edges)
    watcher.wait_for(ALL)
    finish(watcher, launchers)


@pytest.mark.slow
def test_a_cut_link_loses_nobody_and_a_split_is_mended(hosts, tmp_path):
    place = {"WORLD_SIZE": "4", "MASTER_ADDR": address(0), "MASTER_PORT": str(PORT)}
    words, watcher = [sys.executable, SCRIPT, tmp_path, '{"min_agents": 2}'], Watcher(tmp_path)
    launchers = [
        hosts.start(host, words, tmp_path, RANK=str(host), PYTHONPATH=str(ROOT), **place)
        for host in ALL
    ]
    watcher.wait_for(ALL)
    hosts.allow_ring(cut=(1, 2))
    watcher.wait_for(ALL)
    assert not any(watcher.said(rank) for rank in ALL)

    shell(*hosts.inside(0), "nft", "insert", "rule", "wall", "input", f"ip saddr {address(3)} drop")
    watcher.wait_for([0, 1])
    watcher.wait_for([2, 3])
    hosts.allow_ring()
    watcher.wait_for(ALL)
    finish(watcher, launchers)
    assert all(sum("was split" in line for line in watcher.said(rank)) == 1 for rank in ALL)
