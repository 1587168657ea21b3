"""What sites are refused for, and what never leaves them."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch.distributed as dist

from fedcons import InputError, spawn
from fedcons.cli.launching.here import run_command_at_agent
from fedcons.network.gloo.link import GlooLink
from fedcons.recipe.reading import load_job
from fedcons.saved.run_folder import RunLocation

pytestmark = pytest.mark.usefixtures("shared_agents")


def site(seed, rows=40):
    rng = np.random.default_rng(seed)
    numbers = {"age": rng.integers(20, 80, rows), "dose": rng.normal(size=rows).round(3)}
    return pd.DataFrame({**numbers, "ward": rng.choice(["a", "b"], rows), "y": np.arange(rows) % 2})


def save(change=lambda frame: frame, sites=3, everywhere=False):
    for index in range(sites):
        content = change(site(index)) if everywhere or index == 1 else site(index)
        text = content if isinstance(content, str) else content.to_csv(index=False)
        Path(f"site{index}.csv").write_text(text)


def cell(column, value):
    def change(frame):
        frame = frame.astype(object)
        frame.loc[5, column] = value
        return frame

    return change


FAULTS = {
    "a stray word": (
        cell("age", "4O"),
        [],
        "site1.csv, line 7, column 'age': '4O' is not a number",
    ),
    "infinity": (cell("dose", "inf"), [], "site1.csv, line 7, column 'dose': 'inf' is infinite"),
    "a repeated name": (lambda f: f.rename(columns={"dose": "age"}), [], "'age' (a duplicate)"),
    "a ragged row": (lambda f: f.to_csv(index=False) + "1,2,a\n", [], "line 42: the row has 3"),
    "a lacking column": (lambda f: f.drop(columns="dose"), [], "lacks the column 'dose'"),
    "no target": (lambda f: f.drop(columns="y"), ["data.target=y"], "has no column 'y'"),
    "no rows": (lambda f: f[:0], [], "site1.csv has no rows"),
    "an empty file": (lambda f: "", [], "site1.csv has no rows"),
    "no header": (lambda f: f.to_csv(index=False, header=False), [], "site1.csv has no header"),
    "a continuous target": (lambda f: f.assign(y=f.dose), [], "is continuous"),
    "a negative count": (
        cell("y", -1),
        ["model.kind=poisson"],
        "line 7, column 'y': '-1' is negative",
    ),
    "other labels": (
        lambda f: f.replace({"y": {0: "no", 1: "yes"}}),
        [],
        "site1.csv has 'no', 'yes' and other sites have numbers",
    ),
    "too many columns": (lambda f: "1," * 30_000 + "1\n", [], "over the limit of 20,000"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_refusal_is_one_message_that_names_the_cause(train, fault):
    change, keys, message = FAULTS[fault]
    save(change)
    run = train("data.files=site*.csv", *keys, status=2)
    assert run.err.count("\n") == 1
    assert "agent 1" in run.err
    assert message in run.err
    assert not run.folder.exists()


def watched_agent(*words):
    """Its error, the files that it opened, its peers, and all the bytes that it sent."""
    opened, peers, sent, post = set(), set(), [], GlooLink.post
    sys.addaudithook(lambda event, args: event == "open" and opened.add(str(args[0])))

    def watched(link, what, outgoing, incoming):
        if outgoing is not None:
            peers.add(link._peer)  # noqa: SLF001
            sent.append(outgoing.row.tobytes())
        return post(link, what, outgoing, incoming)

    GlooLink.post, error = watched, None
    for collective in (
        "all_reduce",
        "all_gather",
        "broadcast",
        "reduce",
        "gather",
        "barrier",
        "send",
        "isend",
    ):
        setattr(dist, collective, None)
    try:
        recipe = load_job(["data.files=site*.csv", "data.target=y", *words]).recipe
        run_command_at_agent(
            "train", recipe, RunLocation(Path("out"), False, "test", dist.get_rank() == 0)
        )
    except InputError as refusal:
        error = str(refusal)
    files = {os.path.basename(path) for path in opened if path.endswith(".csv")}
    return error, files, peers, b"".join(sent)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["ppcm", "newton"])
@pytest.mark.fresh_agents
def test_agents_open_their_own_file_and_talk_to_neighbours_only(command, name):
    save(sites=5)
    for agent, (error, files, peers, _) in enumerate(
        spawn(watched_agent, 5, [f"optimizer={name}"])
    ):
        assert (error, files) == (None, {f"site{agent}.csv"})
        assert set() < peers <= {(agent - 1) % 5, (agent + 1) % 5}


@pytest.mark.fresh_agents
def test_other_sites_learn_who_failed_and_no_cell(command):
    save(cell("age", "Schmidt"))
    errors, _, _, sent = zip(*spawn(watched_agent, 3), strict=True)
    assert all(error.startswith("agent 1: site1.csv, line 7") for error in errors)
    assert ["Schmidt" in error for error in errors] == [False, True, False]
    assert all(sent)
    assert b"Schmidt" not in b"".join(sent)


@pytest.mark.fresh_agents
def test_names_and_rare_levels_stay_at_home(command, capfd):
    def change(frame):
        frame.loc[:1, "ward"], frame.loc[2:9, "ward"] = "isolation", "maternity"
        return frame.assign(patient=[f"Person {dose} {i}" for i, dose in enumerate(frame.dose)])

    save(change, everywhere=True)
    sent = b"".join(result[3] for result in spawn(watched_agent, 3, ["data.min_count=3"]))
    assert b"maternity" in sent
    assert b"isolation" not in sent
    assert b"Person" not in sent
    assert "left out the column 'patient'" in capfd.readouterr().err


def test_rows_without_a_target_are_dropped_aloud(train):
    save(cell("y", "?"))
    run = train("data.files=site*.csv")
    assert "agent 1: site1.csv: dropped 1 row(s) without a target" in run.err
    assert run.result["rows"] == 119


def test_two_spellings_in_one_file_stay_apart(train):
    save(cell("ward", "A"))
    run = train("data.files=site*.csv")
    assert {"ward=a", "ward=A"} < set(run.model.terms)
    assert "stay apart" in run.err


@pytest.mark.parametrize("name", ["auto", "ppcm", "lbfgs"])
def test_separable_classes_have_no_optimum(train, name):
    save(lambda frame: frame.assign(y=(frame.dose > 0) * 1), everywhere=True)
    keys = "model.l2=0", f"optimizer={name}", "stop.max_steps=400"
    assert "no finite optimum" in train("data.files=site*.csv", *keys, status=3).err


def test_users_text_stays_text(train, command):
    names, labels = {"age": "${x}", "dose": "[red]\x1b[2J", "ward": "=A1"}, {0: "<b>", 1: "=1+1"}
    save(lambda frame: frame.rename(columns=names).replace({"y": labels}), everywhere=True)
    run = train("data.files=site*.csv", "model.inference=true")
    assert run.model.terms == ["${x}", "[red]\x1b[2J", "=A1=a", "=A1=b"]
    assert "${x}" in run.out
    assert "[red]\\x1b[2J" in run.out
    assert pd.read_csv(run.folder / "coefficients.csv").term.iloc[-1] == "'=A1=b"
    printed = pd.read_csv(io.StringIO(command("predict", run.folder, "site0.csv").out))
    assert set(printed.prediction) == {"<b>", "'=1+1"}
