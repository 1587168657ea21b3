import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from tests.cli.launching import slurm
from tests.commands import FEDCONS, ROOT, TORCHRUN, stand_ins, wait_until
from tests.optim.loop.group.elastic import processes


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.mark.slow
def test_torchrun_restarts_and_resumes_by_itself(train, tmp_path):
    keys = "breast_cancer", "agents=2", "checkpoint.steps=20", "stop.tol=0", "stop.max_steps=1500"
    words = [*TORCHRUN, "--nproc-per-node=2", "--max-restarts=1", "-m", "fedcons", "train", *keys]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as launcher:
        wait_until(lambda: list(tmp_path.glob("logs/*/checkpoints/agent-1/step-00000040.pt")))
        psutil.Process(launcher.pid).children()[0].kill()
        assert "resuming" in launcher.communicate(timeout=120)[0]
    (model,) = tmp_path.glob("logs/*/model.json")
    assert model.read_bytes() == train(*keys, status=3).bits


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model.l2=0.5", "disagree on model.l2: agent 0 has null and agent 1 has 0.5"),
        pytest.param("modle.l2=0.5", "agent 1: unknown key 'modle.l2'", marks=pytest.mark.slow),
    ],
)
def test_one_agents_mistake_stops_both(tmp_path, word, message):
    place = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    options = {"stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    started = [
        subprocess.Popen(
            [*FEDCONS, "train", "breast_cancer", *[word] * rank],
            env={**os.environ, **place, "RANK": str(rank)},
            **options,
        )
        for rank in range(2)
    ]
    for process in started:
        assert message in process.communicate(timeout=60)[1]
        assert process.returncode == 2


@pytest.fixture
def sbatch(tmp_path):
    """Submits launch/slurm.sh to the stand-ins for Slurm, for two nodes."""
    environment = stand_ins(tmp_path, slurm.PROGRAMS) | {"PYTHON": sys.executable}
    environment["PYTHONPATH"] = str(ROOT)
    jobs = []

    def submit(*arguments, options=()):
        script = ROOT / "launch/slurm.sh"
        jobs.append(slurm.Job(["--nodes=2", *options], script, arguments, tmp_path, environment))
        return jobs[-1]

    yield submit
    for job in jobs:
        job.cancel()


@pytest.mark.slow
def test_the_slurm_script_with_stand_ins_for_slurm(sbatch, tmp_path):
    job = sbatch("train", "breast_cancer", options=["--cpus-per-task=2"])
    assert job.batch_shell.wait(120) == 0, job.printed
    assert [(task.node, task.cpus) for task in job.tasks] == [(0, 2), (1, 2)]
    assert job.printed.count("converged: ppcm") == 2
    assert len(list(tmp_path.glob("logs/*/model.json"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("reaches_children", [False, True])
def test_the_slurm_script_takes_a_checkpoint_before_the_time_limit(
    sbatch, train, command, tmp_path, reaches_children
):
    """No checkpoint is due by steps or by the clock, so only the signal can leave one."""
    keys = "breast_cancer", "agents=2", "stop.tol=0", "checkpoint.steps=0", "checkpoint.seconds=0"
    job = sbatch("train", *keys, "stop.max_steps=1000000", "out=out", "resume=true")
    wait_until(lambda: job.batch_shell.poll() is not None or list(tmp_path.glob("out/tensorboard")))
    assert job.batch_shell.poll() is None, job.printed
    assert not list(tmp_path.glob("out/checkpoints/*/step-*.pt"))

    seconds_left = job.warn_of_time_limit(reaches_children)
    assert job.batch_shell.wait(seconds_left) == 128 + signal.SIGTERM, job.printed
    checkpoints = list(tmp_path.glob("out/checkpoints/agent-?/step-*.pt"))
    assert len(checkpoints) == 2, job.printed
    first, second = checkpoints
    assert first.name == second.name
    step = int(first.stem.removeprefix("step-"))
    assert job.printed.count(f"stopped with a checkpoint at step {step:,};") == 2

    further = f"stop.max_steps={step + 5}"
    resumed = command("train", *keys, further, "out=out", "resume=true", status=3)
    assert f"from step {step:,}" in resumed.out
    assert (tmp_path / "out/model.json").read_bytes() == train(*keys, further, status=3).bits


def kill_an_agent_of_a_script(folder):
    """Its torchrun restarts it, and the other agent's process lives on."""
    watcher = processes.Watcher(folder)
    watcher.wait_for([0, 1])
    os.kill(watcher.said(0, "pid")[-1], signal.SIGKILL)
    watcher.wait_for([1])
    watcher.wait_for([0, 1])
    watcher.end_soon(1)
    wait_until(lambda: len(list(folder.glob("ending-?.pt"))) == 2)
    assert [len(set(watcher.said(rank, "pid"))) for rank in (0, 1)] == [2, 1]
    return watcher


@pytest.mark.slow
def test_the_slurm_script_restarts_one_agent_of_a_script(sbatch, tmp_path):
    job = sbatch(processes.__file__, tmp_path, json.dumps({"min_agents": 1}))
    watcher = kill_an_agent_of_a_script(tmp_path)
    assert job.batch_shell.wait(60) == 0, job.printed
    watcher.check_endings([0, 1])


@pytest.mark.slow
def test_the_ssh_launcher_restarts_one_agent_of_a_script(tmp_path):
    """A stand-in for ssh hands its last word to a shell on this machine."""
    (tmp_path / "hosts.txt").write_text(f"127.0.0.1 {tmp_path}\n" * 2)
    ssh = 'for last; do :; done; exec env --default-signal sh -c "$last"'
    env = stand_ins(tmp_path, {"ssh": ssh})
    env |= {"REMOTE_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    env |= {"RENDEZVOUS": f"127.0.0.1:{free_port()}"}
    script = processes.__file__, tmp_path, json.dumps({"min_agents": 1})
    launcher = subprocess.Popen(
        [ROOT / "launch/ssh.sh", "hosts.txt", *script], cwd=tmp_path, env=env
    )
    try:
        watcher = kill_an_agent_of_a_script(tmp_path)
        assert launcher.wait(60) == 0
    finally:
        launcher.kill()
    watcher.check_endings([0, 1])
