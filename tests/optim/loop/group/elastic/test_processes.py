"""Real processes that are killed, frozen and started again, over gloo and over a study's links."""

import json
import signal
import socket
import time

import pytest

from fedcons.network.gloo.wires.directory import ProcessInfo
from tests.commands import wait_until
from tests.network.tls.studies import write_study
from tests.optim.loop.group.elastic.processes import Agents

ALL = [0, 1, 2, 3]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Starts four agents, and returns once they train together."""
    monkeypatch.chdir(tmp_path)
    started = []

    def start(links="gloo", **options):
        if links == "tls":
            write_study([True, True, False, True], timeout=3)
        agents = Agents(tmp_path, 4, **{"min_agents": 2, **options})
        started.append(agents)
        agents.start(*ALL)
        agents.wait_for(ALL)
        return agents

    yield start
    for agents in started:
        agents.close()


def without(*ranks):
    return [rank for rank in ALL if rank not in ranks]


def victim_of(agents, name):
    (agents.folder / name).touch()
    path = agents.folder / "victim"
    wait_until(lambda: path.exists() and path.read_text(), 60)
    return int(path.read_text())


@pytest.mark.slow
def test_agents_return_while_the_rendezvous_host_is_dead(run):
    agents = run()
    for gone in ([0], [0, 2]):
        agents.send(gone[-1], signal.SIGKILL)
        agents.wait_for(without(*gone))
    for rank, present in [(2, [1, 2, 3]), (0, ALL)]:
        reached = agents.said(1, "steps")[-1]
        agents.start(rank)
        agents.wait_for(present)
        first = next(
            r for r in agents.reports(rank, "steps") if r["pid"] == agents.latest[rank].pid
        )
        assert first["steps"] == first["epoch"] > reached
        assert first["adam_steps"] >= reached - 4
        assert (first["agents"], first["frozen"]) == (present, 0)
    agents.finish(ALL)
    assert [line.partition(";")[0] for line in agents.said(1)] == [
        "agent 0 was lost: its links closed",
        "agent 2 was lost: its links closed",
        "agent 2 has joined",
        "agent 0 has joined",
    ]


@pytest.mark.slow
def test_a_study_stays_masked_through_losses_and_waits_for_three_sites(run):
    agents = run("tls")
    agents.send(0, signal.SIGKILL)
    agents.wait_for(without(0))
    reached = agents.said(1, "steps")[-1]
    agents.start(0)
    agents.wait_for(ALL)
    first = next(r for r in agents.reports(0, "steps") if r["pid"] == agents.latest[0].pid)
    assert first["steps"] == first["epoch"] > reached and first["frozen"] == 0
    assert first["adam_steps"] <= 1  # another site's state would show that site's gradients
    assert "min_agents=2 counts as 3" in agents.said(1)[0]

    for rank in (0, 2):
        agents.send(rank, signal.SIGKILL)
    agents.join(1, 3)
    assert "where min_agents is 3" in agents.said(1, "error")[0]
    assert all(all(agents.said(rank, "masked")) for rank in ALL)
    lines = [json.loads(line) for rank in ALL for line in open(f"audit-{rank}")]  # noqa: SIM115
    assert "north" in {line["to"] for line in lines if line["form"] == "a newer model"}
    assert {line["masked"] for line in lines if line["what"] == "model"} == {True}


@pytest.mark.slow_if(
    lambda phase, fault, links: (phase, fault, links) != ("handover", "SIGKILL", "gloo")
)
@pytest.mark.parametrize("links", ["gloo", "tls"])
@pytest.mark.parametrize("fault", ["SIGKILL", "SIGSTOP"])
@pytest.mark.parametrize("phase", ["sum", "buffers", "kept", "opening", "handover", "end"])
def test_a_fault_in_each_phase(run, phase, fault, links):
    agents = run(links)
    # The buffers take sums of their own only at a view's first exchange.
    if phase in ("opening", "handover", "kept", "buffers"):
        agents.send(3, signal.SIGKILL)
        agents.wait_for(without(3))
        agents.start(3, pause=0.1 if phase == "kept" else 0.01)
    if phase == "end":
        agents.end_soon(0)
    # In a handover, the first to send is the agent that the returning one copies from.
    victim = victim_of(agents, f"{fault}-{phase}-{'any' if phase in ('handover', 'kept') else 0}")
    rest = without(victim)
    if phase == "end":
        agents.finish(rest, all_to_the_end=False)
        return
    agents.wait_for(rest)
    if fault == "SIGSTOP":
        agents.send(victim, signal.SIGCONT)
        agents.wait_for(rest := ALL)
    agents.finish(rest)


@pytest.mark.slow
def test_a_forked_worker_does_not_hide_its_agents_death(run):
    agents = run(forks=True, timeout=1000)
    agents.send(2, signal.SIGKILL)
    agents.wait_for(without(2))
    agents.start(2)
    agents.wait_for(ALL)
    agents.finish(ALL)


@pytest.mark.slow
def test_a_loop_that_hangs_is_dropped_and_comes_back(run):
    agents = run(timeout=2)
    (agents.folder / "hang-0").touch()
    agents.wait_for(without(0))
    wait_until(lambda: agents.said(1))
    (agents.folder / "hang-0").unlink()
    agents.wait_for(ALL)
    agents.finish(ALL)
    lost, joined = agents.said(1)
    assert "agent 0 was lost: its training loop kept the others waiting for 2 s" in lost
    assert "agent 0 has joined" in joined


@pytest.mark.slow
def test_too_few_wait_for_a_return_and_then_raise(run):
    agents = run(min_agents=4, timeout=5)
    agents.send(1, signal.SIGKILL)
    agents.start(1)
    agents.wait_for(ALL)
    agents.send(2, signal.SIGKILL)
    killed_at = time.monotonic()
    agents.join(0, 1, 3)
    assert time.monotonic() - killed_at > 5
    for rank in without(2):
        (error,) = agents.said(rank, "error")
        assert error.startswith("AgentLostError: agent 2 was lost: its links closed")


@pytest.mark.slow
def test_strangers_are_refused_and_disturb_nobody(run):
    agents = run()
    agents.send(3, signal.SIGKILL)
    agents.wait_for(without(3))
    strangers = {
        "the shape of parameter 0": {"width": 5},
        "the run's id": {"environment": {"TORCHELASTIC_RUN_ID": "another"}},
    }
    for difference, changes in strangers.items():
        agents.start(3, **changes)
        agents.join(3)
        assert agents.said(3, "error")[-1].startswith(
            f"InputError: agent 3 was refused by the run, since agents disagree on {difference}"
        )
    process = ProcessInfo(0, 4, "127.0.0.1", ("127.0.0.1", agents._place["MASTER_PORT"]))  # noqa: SLF001
    for noise in (b"GET / HTTP/1.0\r\n\r\n", b"[" * 20_000, b'{"fedcons": 1}\n', b""):
        with socket.create_connection(("127.0.0.1", process.usual_port(1))) as connection:
            connection.sendall(noise)
    agents.wait_for(without(3))
    agents.finish(without(3))
    said = [line for rank in without(3) for line in agents.said(rank)[1:]]
    assert said
    assert all("refused a process that came as agent 3" in line for line in said)


@pytest.mark.slow
@pytest.mark.parametrize("links", ["gloo", "tls"])
def test_one_that_comes_back_too_late_says_so(run, links):
    agents = run(links, min_agents=1)
    agents.send(3, signal.SIGKILL)
    agents.wait_for(without(3))
    agents.finish(without(3))
    agents.start(3)
    agents.join(3)
    assert "The others have finished" in agents.said(3, "error")[0]
    assert len(list(agents.folder.glob("*.running"))) == (links == "tls")


@pytest.mark.slow
def test_threads_and_descriptors_do_not_pile_up(run):
    agents = run()

    def held_once_calm():
        time.sleep(5)
        return [min(counts) for counts in zip(*agents.said(1, "held")[-20:], strict=True)]

    before = held_once_calm()
    for victim in [0, 2, 3] * 3:
        (agents.folder / "victim").unlink(missing_ok=True)
        victim_of(agents, f"SIGKILL-sum-{victim}")
        agents.start(victim)
        agents.wait_for(ALL)
    assert all(now <= then for now, then in zip(held_once_calm(), before, strict=True))
    agents.finish(ALL)
