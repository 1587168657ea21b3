"""Studies on loopback: the model, what leaves a site, and each site's limits."""

import json
import re
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import fedcons
from fedcons.network.graph import Graph
from fedcons.network.masking.masks import NARROW
from fedcons.network.study import OPEN, feasible
from fedcons.network.tls.link import FRAME_HEADER
from tests.commands import ROOT
from tests.network.tls.studies import NAMES, approval, at_all_sites, be_site, own_words, write_study

pytestmark = pytest.mark.usefixtures("shared_agents")

POOLED = "data.files=[north.csv,south.csv,east.csv]", "model.l2=0", "model.inference=true"
CONSENT = "site.allow_unmasked=true"


def table(run):
    return pd.read_csv(run.folder / "coefficients.csv", index_col="term")[["estimate", "std_error"]]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        [],
        ["model.kind=cox", "data.time=time", "model.formula=y ~ center(age) * arm"],
        ["optimizer=lbfgs", "cv.folds=3", "cv.values=[0,1]", "data.test=0.2"],
    ],
)
def test_a_study_gives_the_gloo_runs_table(train, keys):
    write_study()
    runs, plain = at_all_sites(*keys), train(*POOLED, *keys)
    np.testing.assert_allclose(table(runs[0]), table(plain), rtol=1e-9)
    assert len({run.bits for run in runs}) == 1
    assert (runs[2].result["masked"], plain.result["masked"]) == (True, False)
    assert runs[0].result["rounds"] == plain.result["rounds"]
    ours, theirs = (run.result["metrics"]["train"].get("auc", 0) for run in (runs[0], plain))
    assert ours == pytest.approx(theirs, abs=0.005)


def test_the_hinge_and_describe_are_masked_too(command):
    write_study(model={"kind": "svm"})
    assert at_all_sites(approval())[0].result["masked"]
    at_all_sites(command="describe")
    command("describe", POOLED[0], "out=plain")
    pd.testing.assert_frame_equal(
        *(pd.read_csv(f"{f}/describe.csv") for f in ("out-east", "plain"))
    )


def overheard(masks):
    """Runs a site, and adds its own terms of every sum and all that it received, decrypted."""

    def act(command, words):
        from fedcons.network.exchange import Network
        from fedcons.network.tls.link import TlsLink
        from fedcons.training import joining

        terms, totals, frames = {}, set(), []
        take_frame, pool = TlsLink.take_frame, Network._reduce  # noqa: SLF001

        def reduce(network, why, maximised, summed):
            terms.setdefault(why.label, []).extend(v for p in summed for v in np.ravel(p))
            found = pool(network, why, maximised, summed)
            totals.update(v for part in found for v in np.ravel(part))
            return found

        Network._reduce = reduce  # noqa: SLF001
        TlsLink.take_frame = lambda link, frame: frames.append(frame) or take_frame(link, frame)
        if not masks:
            connect = joining.StudyConnection.open

            def connect_without_masks(connection):
                session = connect(connection)
                vars(joining.Study.current).update(masks=None, objectors=[])
                return session

            joining.StudyConnection.open = connect_without_masks
        run = be_site(command, words)
        run.terms = {label: [v for v in own if v not in totals] for label, own in terms.items()}
        run.frames = frames
        return run

    return act


def numbers_in(frames):
    """Every reading of them: as float64, as the masks' fixed point, and as text."""
    found = [np.zeros(0)]
    for body in (frame[FRAME_HEADER.size :] for frame in frames):
        found.append(np.array(re.findall(rb"(?<![\w.])\d+\.\d+", body), dtype=float))
        found.append(words := np.frombuffer(body[: len(body) // 8 * 8]))
        found += [
            NARROW.decode(words[skip:].copy())
            for skip in range(len(words) % 4, min(12, len(words)), 4)
        ]
    return np.concatenate(found)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("masks", [True, False])
@pytest.mark.fresh_agents
def test_no_site_receives_anothers_own_figures(command, masks):
    write_study()
    runs, leaked = at_all_sites("cv.folds=2", "cv.values=[0]", act=overheard(masks)), set()
    for at, run in enumerate(runs):
        heard = np.concatenate([numbers_in(other.frames) for other in runs if other is not run])
        for label, own in run.terms.items():
            others = runs[at - 1].terms[label] + runs[at - 2].terms[label]
            telling = [v for v in set(own) - set(others) if v != round(v, 6) or v == 101 + 16 * at]
            leaked |= {label} if np.isin(telling, heard).any() else set()
    wanted = {
        "cardinality",
        "counts",
        "sketch",
        "moments",
        "target",
        "screening",
        "parameters",
        "derivatives",
        "metrics",
        "inference",
        "folds",
    }
    assert leaked == (set() if masks else wanted)


def test_the_audit_log_and_the_check_agree_with_the_page(command):
    write_study()
    shown = command("check", "study.yaml", *own_words("east")).out
    assert "nothing was sent" in shown and "the levels of 'arm': 'a', 'b'" in shown
    assert not Path("out-east").exists()
    at_all_sites()
    lines = pd.read_json("out-east/audit.jsonl", lines=True)
    assert set(lines.to) == {"north", "south"} and lines.bytes.sum() > 0
    plain, masked = (
        set(re.findall(r"^  ([a-z ]+): ", part, re.M)) for part in shown.split("and masked,")
    )
    assert set(lines.what[~lines.masked]) <= plain and set(lines.what) <= plain | masked
    assert {"derivatives", "moments", "inference"} <= set(lines.what[lines.masked])
    page = (
        (ROOT / "docs/privacy.md").read_text().partition("**Not masked**")[2].partition("\n\n")[0]
    )
    assert set(re.findall(r"`([a-z ]+)`", page)) == {purpose.label for purpose in OPEN}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "east", "said"),
    [
        ([], ["site.min_rows=500"], "site.min_rows"),
        ([], ["site.max_terms_per_row=0.01"], "site.max_terms_per_row"),
        (["site.min_count=99", "data.drop=arm"], [], "site.min_count"),
        ([], ["model.l2=1"], "differ in model.l2"),
        pytest.param([], ["topology=line"], "differ in topology", marks=pytest.mark.slow),
        (["optimizer=ppcm"], [CONSENT], "north, south did not set that"),
        (["cv.folds=sites"], [], "site.allow_unmasked"),
        (["local_baseline=true", "data.test=0.2"], [], "site.allow_unmasked"),
    ],
)
def test_one_refusal_ends_all(command, keys, east, said):
    write_study()
    runs = at_all_sites(*keys, only={"east": east}, status=2)
    assert all(said in run.err for run in runs)
    assert "133" not in runs[0].err
    if "differ" in said:
        assert set(pd.read_json("out-east/audit.jsonl", lines=True).what) == {"settings"}


@pytest.mark.slow
def test_what_masks_cannot_cover_runs_with_consent(train):
    write_study()
    run = at_all_sites("optimizer=ppcm", CONSENT)[1]
    assert run.result["masked"] is False
    np.testing.assert_allclose(table(run), table(train(*POOLED)), rtol=1e-6)
    write_study([True, False])
    assert "two sites" in at_all_sites(count=2, out="two", status=2)[0].err
    assert at_all_sites(CONSENT, count=2, out="two")[0].result["masked"] is False


@pytest.mark.fresh_agents
def test_a_rare_level_is_not_sent(command):
    write_study(model={})
    frame = pd.read_csv("east.csv")
    frame.loc[:1, "arm"] = "zebra"
    frame.to_csv("east.csv", index=False)
    runs = at_all_sites(act=overheard(True))
    assert not any(b"zebra" in frame for run in runs for frame in run.frames)
    assert "2 row(s) have a level of 'arm' that is too rare" in runs[2].err


def test_sites_that_only_dial_out_and_a_site_file(command):
    write_study([False, False, True, False, False])
    Path("own").mkdir()
    Path("own/site.yaml").write_text("data: ../north.csv\nmin_rows: 500\n")
    keys = "site.file=own/site.yaml", "site.min_rows=5"
    assert at_all_sites(count=5, only={"north": keys})[0].result["agents"] == 5
    again = at_all_sites(
        count=5, out="again", act=lambda c, words: be_site(c, ["out-north", *words[1:]])
    )
    assert again[0].bits == Path("out-north/model.json").read_bytes()


@pytest.mark.parametrize("listens", ["10", "0011", "00010", "110011", "0101"])
def test_a_ring_becomes_a_graph_that_can_be_linked(listens):
    listens = [mark == "1" for mark in listens]
    graph = Graph(feasible("ring", list("abcdef"[: len(listens)]), listens, 0), len(listens))
    assert all(listens[a] or listens[b] for a, b in graph.edges)


@pytest.mark.parametrize(
    ("change", "keys", "said"),
    [
        (lambda s: s.update(site={"min_rows": 1}), [], "site.min_rows, which is one site's own"),
        (
            lambda s: s.update(topology="line") or s["sites"]["south"].pop("address"),
            [],
            "between south and east",
        ),
        (lambda s: s["sites"]["south"].update(address="unix:/tmp/x"), [], "host:port"),
        (lambda s: s["sites"]["south"].update(certificate="north.crt"), [], "the same key"),
        (lambda s: s["sites"]["south"].update(certificate="north.csv"), [], "not a site's cert"),
        (lambda s: s["sites"]["south"].update(adress="a:1"), [], "did you mean 'address'"),
        (lambda s: s["sites"].pop("north"), [], "fits no certificate"),
        (lambda s: s, ["site.key=north.crt"], "not a site's private key"),
        (lambda s: s, ["data.files=north.csv"], "site.data"),
    ],
)
def test_a_bad_study_is_refused_at_once(command, change, keys, said):
    change(study := write_study())
    Path("study.yaml").write_text(json.dumps(study))
    assert said in command("train", "study.yaml", *own_words("north"), *keys, status=2).err


def test_a_key_is_private_and_is_never_overwritten(command):
    command("key", "north")
    before = Path("north.key").read_bytes()
    assert stat.S_IMODE(Path("north.key").stat().st_mode) == 0o600
    assert "exists" in command("key", "north", status=2).err
    assert Path("north.key").read_bytes() == before


def loop(rank, options):
    torch.manual_seed(rank)
    model, x = torch.nn.Linear(900, 300), torch.randn(8, 900)  # a message of several frames
    optimizer = fedcons.optim.PPCM(torch.optim.Adam(model.parameters(), lr=0.01), **options)
    for _ in range(15 + rank):
        optimizer.zero_grad()
        model(x).square().mean().backward()
        optimizer.step()
    optimizer.finish()
    optimizer.average(model)
    return model.bias.detach().numpy()


@pytest.mark.fresh_agents
def test_join_puts_a_loop_on_the_links(command):
    write_study()

    def loops(rank):
        forms = [{"mixing": "neighbours"}, {"mixing": "neighbours", "compress": "int8"}]
        return [loop(rank, options) for options in forms]

    def site():
        from fedcons.network.gloo.link import GlooLink

        GlooLink.post = None
        key = f"{NAMES[torch.distributed.get_rank()]}.key"
        return loops(fedcons.join("study.yaml", key=key, allow_unmasked=True).rank)

    wanted = fedcons.spawn(lambda: loops(torch.distributed.get_rank()), 3)
    np.testing.assert_allclose(fedcons.spawn(site, 3), wanted, atol=1e-7)


@pytest.mark.parametrize("fault", ["size", "both wait"])
@pytest.mark.fresh_agents
def test_sites_that_are_out_of_step_do_not_hang(command, fault):
    write_study([True, False])

    def site():
        from fedcons.network.opening import open_network
        from fedcons.network.purposes import Purpose

        key = f"{NAMES[torch.distributed.get_rank()]}.key"
        rank = fedcons.join("study.yaml", key, allow_unmasked=True).rank
        if fault == "size":
            return open_network().exchange(np.zeros(1 + rank))
        return open_network().dispatch(Purpose.CONTROL, "nothing", np.zeros(1), [], [1 - rank])()

    with pytest.raises(fedcons.InputError, match="out of step"):
        fedcons.spawn(site, 2)
