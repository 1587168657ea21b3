"""A shared file does not reach into a site, and a resume spoils no folder that holds no run."""

import json
import os
from pathlib import Path

import pytest

from fedcons.recipe.reading import load_job
from tests.network.tls.studies import at_all_sites, be_site, write_study

pytestmark = pytest.mark.usefixtures("shared_agents")

NORTH = "study.yaml", "site.key=north.key", "site.data=north.csv", "site.wait=0"
OWN_FILES = {"recipe.yaml": "a cake", "coefficients.csv": "of friction"}


@pytest.fixture
def no_farewell(monkeypatch):
    """A site that has given up would stay a while, to tell the others if they still came."""
    monkeypatch.setattr("fedcons.network.liveness.detector._GRACE", 0)


def fill(folder, files):
    Path(folder).mkdir(exist_ok=True)
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def contents(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def begun_by(*sites):
    """The files of a run that was stopped before its first checkpoint."""
    problem = {"format_version": 2, "problem": {"sites": sites} if sites else {}}
    return {"checkpoints/agent-0/problem.json": json.dumps(problem), "recipe.yaml": ""}


@pytest.mark.parametrize("out", ["{}/other", "../other", "new/../../other", "~/x", "link/x", "."])
def test_a_shared_out_stays_below_the_current_folder(command, tmp_path, monkeypatch, out):
    fill("other", {})
    fill("site", {})
    monkeypatch.chdir("site")
    monkeypatch.setenv("HOME", str(tmp_path / "other"))
    Path("link").symlink_to("../other")
    out = out.format(tmp_path)
    write_study(out=out)
    before = contents(tmp_path)
    assert "a site may name any folder itself" in command("train", *NORTH, status=2).err
    assert contents(tmp_path) == before
    assert load_job([*NORTH, f"out={out}"]).recipe.out == os.path.expanduser(out)


def test_a_shared_out_makes_no_folder_on_its_way(command, no_farewell, tmp_path):
    write_study(out=f"../{tmp_path.name}-new/../{tmp_path.name}/run")
    command("train", *NORTH, status=4)
    assert Path("run/audit.jsonl").exists() and not Path(f"{tmp_path}-new").exists()


@pytest.mark.parametrize("files", [OWN_FILES, {"a/b.txt": ""}, begun_by(), begun_by("a", "b")])
@pytest.mark.parametrize(
    ("verb", "shared", "own"),
    [
        ("train", {"out": "mine", "resume": True}, []),
        ("train", {"out": "mine"}, []),
        ("describe", {"out": "mine"}, []),
        ("compare", {"out": "new/../mine"}, []),
        ("train", {"resume": True}, ["out=mine"]),
        ("train", {}, ["out=new/../mine", "resume=true"]),
    ],
)
def test_a_folder_that_is_not_this_studys_is_not_touched(command, files, verb, shared, own):
    write_study(**shared)
    fill("mine", files)
    before = contents()
    assert "is not a run of this study" in command(verb, *NORTH, *own, status=2).err
    assert contents() == before


def test_the_study_file_does_not_make_a_folder_a_run(command):
    write_study(out="mine", resume=True)
    fill("mine", {"recipe.yaml": Path("study.yaml").read_text()})
    assert "is not a run of this study" in command("train", *NORTH, status=2).err


def test_a_shared_label_does_not_choose_a_folder_within_the_sites_own(command):
    write_study(model={}, compare={"optimizers": [{"name": "newton", "label": "mine"}]})
    fill("mine", OWN_FILES)
    before = contents()
    assert "is not a run of this study" in command("compare", *NORTH, "out=.", status=2).err
    assert contents() == before


def test_a_link_in_a_shared_out_is_not_followed(command):
    write_study(out="run")
    fill("run", begun_by("north", "south", "east"))
    Path("run/audit.jsonl").symlink_to("../north.csv")
    assert "a link" in command("describe", *NORTH, status=2).err


@pytest.mark.parametrize(
    ("files", "own"),
    [
        ({}, []),
        ({"audit.jsonl": "", "describe.csv": "", ".claim-0a": ""}, []),
        ({"checkpoints/agent-0/.problem.json.partial": ""}, ["resume=true"]),
        ({**begun_by("north", "south", "east"), "notes.txt": ""}, ["resume=true"]),
        ({"notes.txt": ""}, ["out=run"]),
    ],
)
def test_a_site_goes_on_to_wait_for_the_others(command, no_farewell, files, own):
    write_study(out="run")
    fill("run", files)
    assert "did not join" in command("train", *NORTH, *own, status=4).err


def test_a_study_describes_trains_and_resumes_in_its_shared_out(command):
    def with_shared_out(verb, words):
        return be_site(verb, [word for word in words if not word.startswith("out=")])

    write_study(out="run")
    at_all_sites(command="describe", act=with_shared_out)
    at_all_sites("stop.max_steps=1", act=with_shared_out, status=3)
    for path in Path("run").glob("checkpoints/*/problem.json"):
        path.write_text("damaged")
    assert "from step 1" in at_all_sites("resume=true", act=with_shared_out)[0].out


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", [*OWN_FILES, "checkpoints/agent-1/step-1.pt"])
def test_any_resume_keeps_the_files_of_a_folder_without_a_run(command, name):
    words = "train", "breast_cancer", "agents=2", "resume=true", "out=mine"
    fill("mine", {name: "mine", "job.log": ""})
    before = contents()
    assert "holds no run" in command(*words, status=2).err
    assert contents() == before

    Path("mine", name).unlink()
    assert "starts afresh" in command(*words).err


@pytest.mark.parametrize("path", ["pipe", "/dev/null", "secret.txt"])
def test_a_certificate_that_is_none_is_neither_awaited_nor_quoted(command, path):
    study = write_study()
    os.mkfifo("pipe")
    Path("secret.txt").write_text("-----BEGIN CERTIFICATE-----\nswordfish")
    study["sites"]["south"]["certificate"] = path
    Path("study.yaml").write_text(json.dumps(study))
    said = command("train", *NORTH, status=2).err
    assert "is not a site's certificate" in said and "swordfish" not in said


def test_a_shared_file_searches_no_folder(command, monkeypatch):
    write_study(data={"files": ["*/*"]})
    monkeypatch.setattr("glob.glob", lambda pattern: pytest.fail(f"it searched for {pattern}"))
    assert "names no data files" in command("train", *NORTH, status=2).err
