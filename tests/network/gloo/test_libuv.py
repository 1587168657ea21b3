"""Runs end, or go on, where gloo runs on libuv. The processes are real, and libuv is a stand-in."""

import signal
import subprocess
import sys
from datetime import timedelta
from types import SimpleNamespace

import pytest

from fedcons.network.gloo import libuv
from tests.commands import ROOT
from tests.optim.loop.group.elastic.processes import Agents


@pytest.fixture
def start_agents(tmp_path):
    started = []

    def start(fault):
        for rank in range(3):
            words = [sys.executable, "-m", "tests.network.gloo.libuv_agent", tmp_path, str(rank)]
            options = {"cwd": ROOT, "stderr": subprocess.PIPE, "text": True}
            started.append(subprocess.Popen([*words, fault], **options))
        return started

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["SIGKILL", "SIGSTOP", "leaves"])
def test_a_loss_on_libuv_ends_the_other_processes(start_agents, fault):
    for process in start_agents(fault)[:2]:
        _, printed = process.communicate(timeout=60)
        assert "AgentLostError: agent 2 was lost" in printed.splitlines()[-1]
        assert process.returncode == 1


@pytest.mark.slow
def test_a_slow_agent_on_libuv_is_waited_for_and_all_exit_cleanly(start_agents):
    for process in start_agents("slow"):
        _, printed = process.communicate(timeout=60)
        assert process.returncode == 0, printed


@pytest.mark.slow
def test_min_agents_outlives_a_killed_and_a_frozen_agent_on_libuv(tmp_path):
    """torch for Linux refuses this transport, so the run also shows that no wire uses gloo."""
    environment = {"GLOO_DEVICE_TRANSPORT": "UV"}
    agents = Agents(tmp_path, 3, min_agents=2, timeout=2)
    try:
        agents.start(0, 1, 2, environment=environment)
        agents.wait_for([0, 1, 2])
        agents.send(2, signal.SIGKILL)
        agents.wait_for([0, 1])
        agents.start(2, environment=environment)
        agents.wait_for([0, 1, 2])
        agents.send(1, signal.SIGSTOP)
        agents.wait_for([0, 2])
        agents.send(1, signal.SIGCONT)
        agents.wait_for([0, 1, 2])
        agents.finish([0, 1, 2])
    finally:
        agents.close()


@pytest.mark.parametrize(
    ("platform", "named", "is_libuv"),
    [("linux", "", False), ("darwin", "", True), ("linux", "UV", True), ("darwin", "TCP", False)],
)
def test_which_systems_use_libuv(monkeypatch, platform, named, is_libuv):
    monkeypatch.setattr(libuv, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setenv("GLOO_DEVICE_TRANSPORT", named)
    assert libuv.is_in_use() == is_libuv


def test_an_error_that_is_no_timeout_is_not_retried():
    def fail(timeout):
        raise RuntimeError("broken")

    group = libuv.PolledGroup(SimpleNamespace(recv=lambda *_: SimpleNamespace(wait=fail)))
    with pytest.raises(RuntimeError, match="broken"):
        group.recv([], 1, 0).wait(timedelta(seconds=1))
