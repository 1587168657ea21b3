import os
import random
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import psutil
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fedcons.cli.main import run as run_command
from tests.commands import FEDCONS, Ran, wait_until

PROBLEM = ["breast_cancer", "agents=3", "checkpoint.steps=10"]
COSTS = ["steps", "rounds", "bytes_sent"]


def assert_same(run, folder):
    other = Ran(0, "", "", Path(folder))
    assert other.bits == run.bits
    assert [other.result[cost] for cost in COSTS] == [run.result[cost] for cost in COSTS]


def logged(folder):
    events = EventAccumulator(str(folder / "tensorboard"), purge_orphaned_data=False).Reload()
    return [(event.step, event.value) for event in events.Scalars("traffic/rounds")]


def steps(folder, agent):
    return sorted(Path(folder, f"checkpoints/agent-{agent}").glob("step-*.pt"))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "cut"),
    [
        ([], 25),
        (["optimizer=newton"], 3),
        pytest.param(["optimizer=lbfgs", "model.l1=0.01"], 13, marks=pytest.mark.slow),
        pytest.param(
            ["optimizer=dpmm", "model.kind=svm", "stop.tol=1e-3"], 21, marks=pytest.mark.slow
        ),
        pytest.param(["optimizer=extend_music"], 22, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_resuming_gives_the_unbroken_bits(train, command, keys, cut):
    whole = train(*PROBLEM, *keys)
    command("train", *PROBLEM, *keys, f"stop.max_steps={cut}", status=3)
    assert f"from step {cut}" in command("train", *PROBLEM, *keys, "resume=true").out
    (folder,) = Path("logs").iterdir()
    assert_same(whole, folder)
    command("train", folder / "recipe.yaml", "resume=true")  # a finished run stays as it is
    assert_same(whole, folder)


@pytest.mark.usefixtures("shared_agents")
@pytest.mark.slow_if(lambda damage: damage != "one bit")
@pytest.mark.parametrize("damage", ["cut short", "one bit", "missing"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(train, command, damage):
    whole, cut = train(*PROBLEM), train(*PROBLEM, "stop.max_steps=30", status=3)
    path = steps(cut.folder, 1)[-1]
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data[:1000] if damage == "cut short" else data)
    if damage == "missing":
        path.unlink()
    assert "from step 20" in command("train", *PROBLEM, f"out={cut.folder}", "resume=true").out
    assert_same(whole, cut.folder)
    assert logged(cut.folder) == logged(whole.folder)


@pytest.mark.slow
def test_a_changed_problem_is_refused_and_nothing_is_lost(train, command):
    rows = "".join(f"{i % 7},{i % 5},{i % 2}\n" for i in range(60))
    Path("all.csv").write_text(rows)
    keys = "data.file=all.csv", "optimizer=ppcm", "stop.max_steps=5"
    folder = train(*keys, status=3).folder

    def refusal(*words):
        before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        ran = command("train", *keys, f"out={folder}", "resume=true", *words, status=2)
        assert before == {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
        return ran.err

    assert "model.l2 was null and is now 0.5" in refusal("model.l2=0.5")
    assert "agents was 4 and is now 3" in refusal("agents=3")
    Path("all.csv").write_text(rows.replace("6", "7", 1))
    assert "the data has changed" in refusal()
    Path("all.csv").write_text(rows)
    shutil.rmtree(folder / "checkpoints/agent-2")
    assert "agent-2 is missing" in refusal()


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_a_full_disk_leaves_the_last_checkpoint_whole(train, command):
    whole, cut = train(*PROBLEM), train(*PROBLEM, "stop.max_steps=30", status=3)
    (cut.folder / "checkpoints/agent-2/.step-00000040.pt.partial").symlink_to("/dev/full")
    words = "train", *PROBLEM, f"out={cut.folder}", "resume=true"
    error = command(*words, status=2).err
    assert "agent 2: cannot write" in error
    assert "No space left" in error
    assert "from step 30" in command(*words).out
    assert_same(whole, cut.folder)


@pytest.mark.slow
def test_checkpoints_by_the_clock_change_nothing(train):
    timed = train(*PROBLEM, "checkpoint.steps=0", "checkpoint.seconds=0.001")
    assert len(steps(timed.folder, 0)) == 2
    assert_same(train(*PROBLEM), timed.folder)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_a_checkpoint_and_no_process(train, command, number):
    endless = [*PROBLEM, "stop.tol=0", "stop.max_steps=1000000", "checkpoint.steps=100", "out=out"]
    with subprocess.Popen([*FEDCONS, "train", *endless], start_new_session=True) as launcher:
        try:
            wait_until(lambda: steps("out", 2))
            family = psutil.Process(launcher.pid).children(recursive=True)
            sockets = [socket for member in family for socket in member.net_connections("tcp")]
            assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
            assert "another run" in command("train", *endless, "resume=true", status=2).err
            (os.killpg if number == signal.SIGINT else os.kill)(launcher.pid, number)
            assert launcher.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
        finally:
            launcher.kill()
    wait_until(lambda: not any(map(is_alive, family)), 10)
    further = f"stop.max_steps={int(steps('out', 0)[-1].stem[5:]) + 5}"
    assert "from step" in command("train", *endless, further, "resume=true", status=3).out
    assert_same(train(*endless, further, status=3), "out")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def agents():
    """The children of the server that this process forks its agents from."""
    return [agent for child in psutil.Process().children() for agent in child.children()]


@pytest.mark.slow
def test_soak(train):
    """FEDCONS_SOAK=30 makes it the long version."""
    keys, rng, kills = [*PROBLEM, "checkpoint.steps=3"], random.Random(0), 0
    whole = train(*keys)
    began = time.monotonic()
    assert_same(whole, train(*keys).folder)  # timed now that the agents' server is warm
    duration = time.monotonic() - began

    def kill(agent):
        try:
            agents()[agent].kill()
        except (IndexError, psutil.NoSuchProcess):
            return

    for attempt in range(200):
        words = ["train", *keys, f"out=soak{attempt}"]
        timer = threading.Timer(rng.uniform(0, duration), kill, [rng.randrange(3)])
        timer.start()
        status = run_command(words)
        timer.cancel()
        timer.join()
        assert status in (0, 4)
        assert run_command([*words, "resume=true"]) == 0
        assert_same(whole, f"soak{attempt}")
        if (kills := kills + (status == 4)) == int(os.environ.get("FEDCONS_SOAK", 3)):
            return
    pytest.fail("the runs ended before they could be killed")
