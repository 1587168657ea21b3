"""`check` at a site of a study lists the most that can leave, and refuses what `train` would."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.network.tls.studies import at_all_sites, be_site, own_words, write_study

pytestmark = pytest.mark.usefixtures("shared_agents")


def check(command, *keys, site="east", status=0):
    return command("check", "study.yaml", *own_words(site), "data.target=y", *keys, status=status)


def add_column(name, cells_by_site):
    for site, cells in cells_by_site.items():
        frame = pd.read_csv(f"{site}.csv", dtype=str)
        frame.insert(0, name, np.resize(np.array(cells, dtype=object), len(frame)))
        frame.to_csv(f"{site}.csv", index=False)


def overheard(command, words):
    from fedcons.network.tls.link import TlsLink

    frames, take_frame = [], TlsLink.take_frame
    TlsLink.take_frame = lambda link, frame: frames.append(frame) or take_frame(link, frame)
    try:
        run = be_site(command, words)
    finally:
        TlsLink.take_frame = take_frame
    run.heard = b"".join(frames)
    return run


@pytest.mark.slow
def test_it_shows_the_formula_the_expiry_and_one_fingerprint(command):
    formula = "y ~ " + " + ".join(f"I(age > {age})" for age in range(50, 70))
    study = write_study(model={"formula": formula})
    shown = [check(command, site=site).out for site in ("north", "east")]
    assert f"model.formula = {formula}\n" in shown[0]
    assert len(re.findall(r" 20\d\d-\d\d-\d\d +[0-9a-f]{64}$", shown[0], re.M)) == 3

    def fingerprint(text):
        return re.search(r"the study's fingerprint is ((?:\w{4}-){7}\w{4})", text)[1]

    training = at_all_sites("data.target=y", "resume=true")[1].out
    assert fingerprint(shown[0]) == fingerprint(shown[1]) == fingerprint(training)
    assert fingerprint(check(command, "model.l2=1").out) != fingerprint(shown[0])
    command("key", "other")
    study["sites"]["south"]["certificate"] = "other.crt"
    Path("study.yaml").write_text(json.dumps(study))
    assert fingerprint(check(command).out) != fingerprint(shown[0])


def test_every_word_that_leaves_was_listed(command):
    write_study(model={})
    # Alone, east would take its surnames for identifiers, and its wards for numbers.
    surnames = ["Okafor"] * 3 + [f"Name{number}" for number in range(13)] + [""] * 117
    add_column("surname", {"north": ["Lee", "Ito"], "south": ["Lee", "Ito"], "east": surnames})
    add_column("ward", {"north": ["007", "012"], "south": ["007"], "east": ["4471", "12"]})
    add_column("dose", {site: ["5 mg", "7.5 mg", "6 mg"] for site in ("north", "south", "east")})
    shown = check(command)
    heard = b"".join(run.heard for run in at_all_sites(act=overheard))
    for word in ("Okafor", "4471", "mg", "surname"):
        assert word.encode() in heard and f"'{word}'" in shown.out
    assert b"Name1" not in heard and "Name1" not in shown.out
    assert "none was sent" not in shown.err


def test_a_lone_cell_does_not_leave_as_a_unit(command):
    write_study(model={})
    lone = ["14 Larkfield"] + [""] * 132
    add_column("street", {"north": ["3", "4"], "south": ["5", "9"], "east": lone})
    shown = check(command)
    assert "Larkfield" not in shown.out and "site.min_count" in shown.err
    for run in at_all_sites(act=overheard, status=2):
        assert b"Larkfield" not in run.heard and "too rare to send" in run.err


def test_a_unit_that_is_rare_at_one_site_and_sent_by_another_works(command):
    write_study(model={})
    doses = ["5 mg", "7.5 mg", "6 mg"]
    add_column("dose", {"north": doses, "south": doses, "east": ["5 mg"] + [""] * 132})
    assert "read as numbers in 'mg'" in at_all_sites()[2].err


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (["optimizer=ppcm"], "site.allow_unmasked"),
        (["optimizer=fedavg"], "site.allow_unmasked"),
        (["cv.folds=sites"], "site.allow_unmasked"),
        (["local_baseline=true", "data.test=0.2"], "site.allow_unmasked"),
        (["model.formula=y ~ poly(age, 4, raw=True) * poly(time, 4, raw=True) * arm"], "max_terms"),
        (["model.formula=y ~ I(age * time)"], "site.approve"),
        (["model.formula=y ~ log(age - 60)"], "is not defined"),
        (["model.kind=linear", "data.target=arm"], "numeric target"),
        (["data.target=stage", "data.drop=y"], "needs two classes"),
        (["site.test=few.csv"], "site.min_rows"),
        (["site.columns=[age,arm]"], "site.columns"),
    ],
)
def test_it_refuses_what_train_refuses(command, keys, said):
    write_study()
    add_column("stage", {site: ["i", "ii", "iii"] for site in ("north", "south", "east")})
    pd.read_csv("east.csv")[:4].to_csv("few.csv", index=False)
    refusal = check(command, *keys, status=2).err
    assert said in refusal and "agent 0" not in refusal
    assert said in at_all_sites("data.target=y", *keys, status=2)[0].err


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (["model.formula=y ~ age + I(arm == 'c')"], "other sites' rows may mend it"),
        (["model.formula=y ~ I(age > 83)"], "make up site.min_count"),
        (["data.reference.arm=c", "data.drop=extra"], ""),
    ],
)
def test_what_other_sites_may_mend_is_no_refusal(command, keys, said):
    write_study()
    for site in ("north", "south"):
        frame = pd.read_csv(f"{site}.csv").assign(extra=1)
        frame.loc[:9, ["arm", "age"]] = "c", 85
        frame.to_csv(f"{site}.csv", index=False)
    frame = pd.read_csv("east.csv")
    frame.assign(age=np.r_[90, frame.age[1:].clip(upper=80)]).to_csv("east.csv", index=False)
    assert said in check(command, *keys).err
    at_all_sites("data.target=y", *keys)


def test_it_says_what_consent_would_uncover(command):
    write_study()
    consent = "site.allow_unmasked=true"
    assert "would not cover" in check(command, consent, "optimizer=ppcm").out
    assert "would not cover" not in check(command, consent).out


def test_equal_files_are_found_without_a_checksum_leaving(command):
    from fedcons.training.site import _file_digest

    write_study(model={})
    Path("east.csv").write_bytes(Path("south.csv").read_bytes())
    tests = {"north": ["site.test=south.csv"], "east": ["site.test=south.csv"]}
    first, again = (at_all_sites(only=tests, act=overheard, out=out)[0] for out in "ab")
    assert "east has the same rows as south" in first.err
    assert first.result["metrics"]["test"]["rows"] == 117
    assert _file_digest("south.csv").encode() not in first.heard

    def checksums(run):
        """Whatever stood for the same rows in both runs could be searched for."""
        return set(re.findall(rb'\[\d,"(\w{8,})"\]', run.heard))

    assert checksums(first) and not checksums(first) & checksums(again)
