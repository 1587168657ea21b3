import io
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.commands import FEDCONS, ROOT, TORCHRUN, shell

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.mark.slow
@pytest.mark.fresh_agents
def test_the_same_bits_again_under_torchrun_and_from_the_saved_recipe(train, heart, tmp_path):
    first = train(*heart, "optimizer.name=ppcm")
    assert train(first.folder / "recipe.yaml").bits == first.bits
    words = "train", *heart, "optimizer.name=ppcm", "out=launched"
    printed = shell(*TORCHRUN, "--nproc-per-node", 4, "-m", "fedcons", *words).out
    launched = json.loads((tmp_path / "launched/model.json").read_text())
    assert launched["coefficients"] == first.model.coefficients
    assert printed.count("converged: ppcm") == 1


@pytest.mark.slow
def test_a_mistake_under_torchrun_is_one_message(heart, tmp_path):
    words = "train", heart[0].replace("va.data", "gone.data"), *heart[1:]
    ran = shell(*TORCHRUN, "--nproc-per-node", 4, "-m", "fedcons", *words, status=1, cwd=tmp_path)
    assert ran.err.count("fedcons: error: agent 3: cannot open") == 1
    assert ran.err.count("exitcode  : 2") == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.files=[a.csv,b.csv]"], "agent 0: cannot open a.csv"),
        (["breast_cancer", "modle.l2=1"], "unknown key 'modle.l2'; did you mean 'model.l2'?"),
        (["breast_cancer", "data.target=targt"], "did you mean 'target'?"),
        (["breast_cancer", "data.test=gone.csv"], "cannot open gone.csv"),
        (["breast_cancer", "optimizer.name=ppmc"], "did you mean 'ppcm'?"),
        (["breast_cancer", "optimizer.publish=true"], "did you mean 'published'?"),
        (["breast_cancer", "optimizer.lr=-1"], "lr must be a number"),
        (["breast_cancer", "topology=[[0,1],[2,3]]"], "disconnected"),
        (["data.files=[a,b]", "agents=3"], "2 file(s), but there are 3 agents"),
        (["brest_cancer"], "did you mean 'breast_cancer'?"),
        ([], "give one of data.files"),
    ],
)
def test_a_mistake_is_one_message_and_leaves_nothing(command, tmp_path, words, message):
    ran = command("train", *words, status=2)
    assert message in ran.err
    assert ran.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_too_few_steps(train, command):
    run = train("breast_cancer", "stop.max_steps=3", status=3)
    assert "stop.max_steps=3 was reached" in run.err
    assert (run.result["status"], run.result["steps"], run.model.status) == (
        "max_steps",
        3,
        "max_steps",
    )


def test_a_diverged_run_leaves_no_model(train):
    run = train(
        "data.dataset=diabetes", "model.kind=linear", "optimizer={name: dgd, lr: 9}", status=3
    )
    assert run.result["status"] == "diverged"
    assert not (run.folder / "model.json").exists()


def test_the_papers_stop_is_called_unverified(train):
    run = train("paper_logistic", "optimizer.published=true", "stop.tol=1e-3")
    assert "not verified" in run.out
    assert (run.result["status"], run.result["verified"]) == ("converged", False)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("agents", [1, 2])
def test_one_agent_and_a_ring_of_two(train, agents):
    wanted = train("breast_cancer").model.coefficients
    assert train("breast_cancer", f"agents={agents}").model.coefficients == pytest.approx(wanted)


@pytest.mark.slow
@pytest.mark.fresh_agents
def test_a_run_is_never_overwritten(train, command, tmp_path, monkeypatch):
    run = train("data.dataset=iris")
    before = run.bits
    assert (
        "already holds a run"
        in command("train", "breast_cancer", f"out={run.folder}", status=2).err
    )
    assert run.bits == before
    monkeypatch.setattr("fedcons.cli.launching.here.time_stamp", lambda: "now")
    for _ in range(2):
        command("train", "data.dataset=iris")
    assert sorted(os.listdir("logs")) == ["run-now", "run-now-2"]


def test_tensorboard_follows_the_run_at_no_cost_in_sums(train):
    run = train("breast_cancer")
    events = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    curves = {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert {"train/residual", "train/disagreement", "train/step_size"} < set(curves)
    assert curves["train/objective"][-1] == pytest.approx(run.result["objective"])
    assert curves["traffic/rounds"][-1] == run.result["rounds"] < 1.5 * run.result["steps"]
    assert curves["train/disagreement"][-1] < 1e-5 * curves["train/disagreement"][0]
    assert "\x1b" not in run.out


@pytest.mark.slow
def test_a_terminal_gets_a_live_line(tmp_path):
    ours, theirs = pty.openpty()
    options = {"stdout": theirs, "cwd": tmp_path, "env": {**os.environ, "TERM": "xterm"}}
    with subprocess.Popen([*FEDCONS, "train", "breast_cancer"], **options):
        os.close(theirs)
        shown = b""
        while b"holds" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"\x1b[2K" in shown
    assert b"step 1 of" in shown


def test_predict_with_or_without_the_target(train, command, data):
    frame = pd.read_csv(data / "letter/letter-recognition.data", header=None, nrows=400)
    frame.to_csv("with.csv", header=False, index=False)
    frame.drop(columns=0).to_csv("without.csv", header=False, index=False)
    frame[[1, 2]].to_csv("narrow.csv", header=False, index=False)
    run = train("data.file=with.csv", "data.target=0", "data.classes=[A,B,C]")
    printed = command("predict", run.folder, "with.csv").out
    assert command("predict", run.folder, "without.csv").out == printed
    table = pd.read_csv(io.StringIO(printed))
    assert list(table) == [
        "prediction",
        *(f"{k}_{c}" for k in ("score", "probability") for c in "ABC"),
    ]
    np.testing.assert_allclose(table.iloc[:, 4:], run.model.predict_proba(frame))
    assert (table.prediction == frame[0])[frame[0] < "D"].mean() > 0.95
    assert "has 2 columns" in command("predict", run.folder, "narrow.csv", status=2).err
    assert "cannot open" in command("predict", "nowhere", "with.csv", status=2).err


def test_predict_into_a_full_disk():
    words = "predict", ROOT / "tests/stored/v1/ppcm", ROOT / "tests/stored/v1/rows.csv"
    ran = shell("sh", "-c", '"$@" >/dev/full', "-", *FEDCONS, *words, status=2)
    assert ran.err.endswith("error: cannot write the predictions: No space left on device\n")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["auto", "lbfgs", "ppcm"])
def test_tensorboard_gets_each_step_once(command, name):
    words = "train", "breast_cancer", f"optimizer={name}", "agents=2", "out=run"
    command(*words, "stop.max_steps=2", status=3)
    for _ in range(2):
        command(*words, "resume=true")
    events = EventAccumulator("run/tensorboard", purge_orphaned_data=False).Reload()
    steps = [event.step for event in events.Scalars("traffic/rounds")]
    assert steps == list(range(1, len(steps) + 1))


def test_check_lists_links_and_what_would_leave(command, data, tmp_path):
    keys = "data.target=species", "data.split=by:island"
    out = command("check", f"data.file={data}/penguins/penguins.csv", *keys).out
    assert out.count(" ms\n") == out.count("what leaves agent") == 3
    assert "the levels of 'island': 'Torgersen'\n" in out
    assert not list(tmp_path.iterdir())


def test_a_printed_recipe_runs(command, train, tmp_path):
    assert "breast_cancer" in command("recipes").out
    (tmp_path / "mine.yaml").write_text(command("recipes", "breast_cancer").out)
    assert train("mine.yaml").result["optimizer"] == "ppcm"


@pytest.mark.slow
def test_the_wheel_holds_the_recipes_and_runs_outside_the_checkout(tmp_path):
    shell(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    shell(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "-t",
        tmp_path / "site",
        wheel,
    )
    options = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    where = shell(sys.executable, "-c", "import fedcons; print(fedcons.__file__)", **options).out
    assert where.startswith(str(tmp_path))
    assert (tmp_path / "site/fedcons/py.typed").exists()
    assert (
        "converged" in shell(tmp_path / "site/bin/fedcons", "train", "breast_cancer", **options).out
    )
