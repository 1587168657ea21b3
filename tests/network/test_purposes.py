"""docs/privacy.md and `fedcons check` list every purpose that real runs send for."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist

from fedcons import all_reduce, join, spawn
from fedcons.cli.launching.here import run_command_at_agent
from fedcons.network.links import Links
from fedcons.network.purposes import Purpose
from fedcons.optim import PPCM
from fedcons.recipe.reading import load_job
from fedcons.saved.run_folder import RunLocation
from tests.commands import ROOT
from tests.data.test_sites import save
from tests.network.tls.studies import NAMES, at_all_sites, write_study

RUNS = [
    ["data.files=site*.csv", "model.inference=true", "cv.folds=sites", "cv.values=[1]"],
    ["data.files=site*.csv", "optimizer=extend_music", "data.test=0.3", "local_baseline=true"],
    [f"data.file={ROOT}/tests/cases/small-but-huge/high-index.svm"],
    ["data.dataset=coupled_logistic", "stop.max_steps=5"],
]


def sent_by(command, words, out):
    """Each message that reached the transport, as its purpose and its bytes."""
    sent, post = [], Links.post

    def watched(links, what, outbox, inbox):
        sent.append((re.fullmatch(r".* \[(.*)\]", what)[1], outbox.values.tobytes()))
        return post(links, what, outbox, inbox)

    Links.post = watched
    run_command_at_agent(
        command, load_job(words).recipe, RunLocation(Path(out), False, "test", dist.get_rank() == 0)
    )
    return sent


def everything_sent(command, words, out="out"):
    return [message for own in spawn(sent_by, 3, (command, words, out)) for message in own]


def purposes_of_a_study():
    """Some are used only under a study's rule for totals, or by a training loop."""
    write_study()
    at_all_sites("model.formula=y ~ poly(time, 4, raw=True)", out="study")  # whose ends stand out

    def site():
        name = NAMES[dist.get_rank()]
        join("study.yaml", f"{name}.key", audit=f"study-{name}/audit.jsonl")
        all_reduce(torch.ones(1))
        PPCM([torch.full([3], float(dist.get_rank()), requires_grad=True)], 0.1, min_agents=3)

    spawn(site, 3)
    return set(pd.read_json("study-north/audit.jsonl", lines=True).what)


@pytest.mark.slow
def test_the_page_and_the_check_list_what_runs_send(command):
    save(lambda frame: frame.replace("a", "A"))
    used = set()
    for number, words in enumerate(RUNS):
        purposes = {label for label, _ in everything_sent("train", words, f"out{number}")}
        listed = re.findall(r"^  ([a-z ]+): ", command("check", *words, "agents=3").out, re.M)
        assert purposes <= set(listed)
        used |= purposes
    used |= purposes_of_a_study()
    page = re.findall(r"^\| `([a-z ]+)` \|", (ROOT / "docs/privacy.md").read_text(), re.M)
    assert sorted(page) == sorted(used) == sorted(purpose.label for purpose in Purpose)


def test_with_data_positive_no_label_is_sent(command):
    save(
        lambda frame: frame.assign(y=np.resize(["well", "hepatitis", "syphilis"], 40)),
        everywhere=True,
    )
    for keys, leaves in [([], True), (["data.positive=well"], False)]:
        sent = everything_sent("train", ["data.files=site*.csv", *keys], f"out{leaves}")
        assert any(b"syphilis" in data for _, data in sent) == leaves


@pytest.mark.parametrize("holder", [0, 2])
def test_the_joined_levels_do_not_show_who_holds_one(holder):
    from fedcons.data.agreement.vocabulary import agree_on_spellings
    from fedcons.network.opening import open_network

    def agent():
        network, heard, post = open_network("line"), [], Links.post

        def watched(links, what, outbox, inbox):
            heard.append(inbox)
            return post(links, what, outbox, inbox)

        Links.post = watched
        agree_on_spellings(
            network, Purpose.LEVELS, [["common", *["rare"] * (network.rank == holder)]]
        )
        return [inbox.values[0, 1:].tobytes().strip() for inbox in heard if inbox.peers]

    assert spawn(agent, 5)[4] == [b'[["common","rare"],[]]']


def test_check_cuts_no_list_short(command):
    save(
        lambda frame: frame.assign(**{f"x{i}": frame.dose * i for i in range(1, 30)}),
        everywhere=True,
    )
    assert "'x28', 'x29'\n" in command("check", "data.files=site*.csv", "data.target=y").out
