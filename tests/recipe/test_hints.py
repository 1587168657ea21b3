"""A hint that is pasted into a shell runs nothing, and means what it was made from."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from fedcons.notes import plain
from fedcons.recipe.overrides import as_argument, as_path_argument
from fedcons.recipe.reading import load_job

TEXTS = [
    *("no", "0", "007", "1.50", "1e3", "true", "True", "null", "None", "~", "~x", "-", "---"),
    *("a b", "a,b", "a: b", "a #b", "[a]", "*", "&a", "!!binary a", "${x}", "???", ">50K", "..."),
    *("größe", "a\nb", "\x1b[0m", "\u2028", "\U000e0001", "it's", '"', "\\", "\\x41", "!$"),
    *("$(touch marker)", "`touch marker`", "x];touch marker;[", "\\';touch marker;'"),
]


def pasted(hints, shell="sh"):
    """The arguments that a command gets, if the hints are printed and then typed after it."""
    line = "printf '%s\\n' " + plain(" ".join(hints))
    words = subprocess.run([shell, "-c", line], capture_output=True, text=True, check=True).stdout
    assert not Path("marker").exists()
    return words.splitlines()


@pytest.mark.parametrize("shell", ["sh", "bash", "zsh", "fish", "tcsh"])
def test_a_label_and_a_folder_come_back_as_they_were(tmp_path, monkeypatch, shell):
    if not shutil.which(shell):
        pytest.skip(f"{shell} is not installed")
    monkeypatch.chdir(tmp_path)
    labels = pasted([as_argument("data.positive", text) for text in TEXTS], shell)
    folders = pasted([as_path_argument("out", Path(text)) for text in TEXTS], shell)
    for text, label, folder in zip(TEXTS, labels, folders, strict=True):
        recipe = load_job(["data.file=f", label, folder]).recipe
        assert (recipe.data.positive, Path(recipe.out)) == ([text], Path(text))


def test_an_ordinary_folder_needs_no_quotes():
    assert as_path_argument("out", Path("logs/run-1")) == "out=logs/run-1"


def test_the_printed_hints_work(command):
    label, name = "$(touch marker), it's", "a;touch marker;.csv"
    rows = [f'{row % 7},"{label if row % 3 else "yes"}"' for row in range(30)]
    Path(name).write_text("\n".join(["x,y", *rows]))

    (file,) = pasted(re.findall("write (.*)", command("train", name, status=2).err))
    swap = re.findall(r"' \((.*) swaps them", command("train", file, "agents=1").out)
    assert f"the event is '{label}'" in command("train", file, "agents=1", *pasted(swap)).out
