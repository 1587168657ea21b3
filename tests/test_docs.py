"""The manual's code runs, and its reference is whole."""

import inspect
import os
import re
import shlex
import sys
from dataclasses import asdict
from pathlib import Path

import pytest

import fedcons
from fedcons import optim
from fedcons.recipe.reading import load_job
from fedcons.recipe.schema import Recipe, dotted
from fedcons.recipe.sweeps import runs_of
from tests.commands import ROOT, shell

pytestmark = pytest.mark.usefixtures("shared_agents")

PAGES = {path.stem: path for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, *languages):
    """Return the language and the text of each fenced block of the page, in order."""
    found = re.findall(r"^```(\w+)\n(.*?)^```$", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)
    return [(language, code) for language, code in found if language in languages]


def follow(page, folder):
    """Run the page's shell and Python blocks in new processes, and return what they print."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    options = {"cwd": folder, "env": {**os.environ, "PATH": path}}
    runners = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"]}
    return "".join(
        shell(*runners[kind], code, **options).out for kind, code in blocks(page, *runners)
    )


@pytest.mark.slow
def test_the_walkthrough_word_for_word(tmp_path):
    printed = follow("walkthrough", tmp_path)
    assert [text in printed for _, text in blocks("walkthrough", "text")] == [True] * 3
    assert "['no' 'yes']" in printed


@pytest.mark.parametrize("page", ["data", "methods", "models", "recipes"])
def test_the_opening_example(page, command, tmp_path):
    """Each of these writes any files that it needs, and then runs one fedcons command."""
    ((_, code),) = blocks(page, "sh")
    *set_up, last_line = code.splitlines()
    shell("bash", "-ec", "\n".join(set_up), cwd=tmp_path)
    program, *words = shlex.split(last_line)
    assert program == "fedcons"
    printed = command(*words).out
    for _, shown in blocks(page, "text"):
        assert shown in printed


def test_the_python_page(capsys):
    for _, code in blocks("python", "python"):
        exec(code, {"__name__": "__main__"})
    weights, accuracy = capsys.readouterr().out.splitlines()
    assert re.match(r"tensor\(\[ 0\.9\d+, -1\.9\d+,  0\.0000\]", weights)
    assert float(accuracy) > 0.98


def test_the_ddp_page():
    ((_, code),) = blocks("ddp", "python")
    names = {}
    exec(code, names)
    assert names["optimizer"].steps == 8


def test_the_compare_page(command, tmp_path):
    ((_, line),) = blocks("compare", "sh")
    ((_, recipe),) = blocks("compare", "yaml")
    assert command(*line.split()[1:]).out.endswith("tensorboard --logdir race\n")
    (tmp_path / "recipe.yaml").write_text(recipe)
    assert len(runs_of(load_job(["recipe.yaml"]).recipe)) == 2 + 1 + 4


@pytest.mark.slow
def test_the_compare_pages_own_model(tmp_path, monkeypatch):
    ((_, code),) = blocks("compare", "python")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    exec(code, names)
    ddp, _, int4 = names["results"].values()
    assert min(ddp["accuracy"], int4["accuracy"]) > 0.8
    assert int4["bytes_sent"] < ddp["bytes_sent"] / 4
    page = PAGES["compare"].read_text()
    keys = [*inspect.signature(fedcons.compare).parameters, *int4.keys() - {"accuracy"}]
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_the_studies_page(command, tmp_path):
    key, check, train = (code for _, code in blocks("studies", "sh"))
    ((_, study),) = blocks("studies", "yaml")
    for name in ("north", "south", "west"):
        command(*key.replace("north", name).split()[1:])
    (tmp_path / "study.yaml").write_text(study)
    (tmp_path / "patients.csv").write_text("age,outcome\n" + "61,no\n70,yes\n" * 10)
    assert "the classes of 'outcome': 'no', 'yes'" in command(*check.split()[1:]).out
    assert train == check.replace("check", "train")


def test_every_key_and_argument_is_documented():
    keys = PAGES["recipes"].read_text() + PAGES["studies"].read_text()
    api = PAGES["python"].read_text()
    assert [key for key, _ in dotted(asdict(Recipe())) if f"`{key}`" not in keys] == []
    for name in optim.__all__:
        assert f"`{name}`" in api
        if not name.endswith("Error"):
            signature = inspect.signature(getattr(optim, name))
            arguments = set(signature.parameters) - {"params", "options"}
            assert [argument for argument in arguments if f"`{argument}" not in api] == []


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_pooling_page():
    ((_, code),) = blocks("pooling", "python")
    names = {}
    exec(code, names)
    assert names["x"].std(0, correction=0).tolist() == pytest.approx([1] * 8)
    keywords = set(inspect.signature(fedcons.all_reduce).parameters) - {"tensor"}
    assert all(f"| `{keyword}` |" in PAGES["pooling"].read_text() for keyword in keywords)
