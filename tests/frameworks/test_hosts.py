"""Both frameworks on four hosts whose firewalls pass only a ring, through a kill of each."""

import importlib.util
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.cli.launching.hosts import address
from tests.commands import ROOT
from tests.frameworks.consortium import BEST_EPOCH, NAMES, ROWS, STEPS_IN_EPOCH, Scenario


@pytest.fixture(scope="module")
def consortium():
    words = sys.executable, "-m", "tests.frameworks.consortium"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        words, cwd=ROOT, env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes
    ) as it:
        yield it


def reports(consortium, command, scenario):
    sites = {}
    for host, name in enumerate(NAMES if scenario.launch == "study" else ()):
        command("key", name)
        sites[name] = {"certificate": f"{name}.crt", "address": f"{address(host)}:7400"}
    Path("study.yaml").write_text(json.dumps({"sites": sites, "timeout": 30}))
    print(json.dumps(scenario), file=consortium.stdin, flush=True)
    assert consortium.stdout.readline() == "done\n", Path("log").read_text()
    assert {int(path.stem) for path in Path().glob("*.back")} == set(scenario.victims)
    return [json.loads(Path(name, "report.json").read_text()) for name in NAMES]


def possible_rows(framework):
    """Lightning sums the rows of those present. The Trainer takes their mean, weighted by rows."""
    for present in [ROWS, *itertools.combinations(ROWS, 3)]:
        weighted = sum(rows**2 for rows in present) / sum(present)
        yield pytest.approx(sum(present) if framework == "lightning" else weighted)


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["lightning", "transformers"])
@pytest.mark.parametrize(
    ("launch", "options", "victims"),
    [
        ("study", {"min_agents": 3}, [0, 1, 2, 3]),
        ("launcher", {"min_agents": 3, "local_steps": 3}, [1]),
        ("study", {}, []),
        ("launcher", {}, []),
    ],
    ids=["kills in a study", "a kill with local steps", "study", "ring"],
)
def test_unequal_agents_stop_early_together_with_one_model(
    consortium, hosts, command, framework, launch, options, victims
):
    if not importlib.util.find_spec(framework):
        pytest.skip(f"it needs {framework}")
    scenario = Scenario(framework, launch, options, victims, os.getcwd(), hosts.names)
    found, epochs = reports(consortium, command, scenario), BEST_EPOCH + scenario.patience
    last, best = (str(epoch * STEPS_IN_EPOCH) for epoch in (epochs, BEST_EPOCH))
    lr = 0.01 * (0.9**epochs if framework == "lightning" else 1 - epochs / 30)
    for report, rows in zip(found, ROWS, strict=True):
        assert report["model"] == found[0]["model"]
        assert (report["step"], report["epoch"], report["rows"]) == (int(last), epochs, rows)
        assert report["lr"] == pytest.approx(lr)
        assert report["masked"] == (launch == "study")
        assert report["scores"][last][0] == next(possible_rows(framework))
        for step, scores in report["scores"].items():
            assert scores[0] in possible_rows(framework)
            for other in found:
                assert other["scores"].get(step, scores) == scores
                assert other["models"].get(step, report["models"][step]) == report["models"][step]
    saver = "south" if launch == "study" else "north"
    if framework == "lightning":
        assert all(report["last model"] == found[0]["models"][last] for report in found)
        logs = [pd.read_csv(path) for path in Path().glob("*/lightning_logs/*/metrics.csv")]
        assert len(logs) == (4 if launch == "study" else 1)
        assert len({tuple(log.ffill().iloc[-1][["loss_step", "loss_epoch"]]) for log in logs}) == 1
        saved = torch.load(
            f"{saver}/out/epoch={BEST_EPOCH - 1}-step={best}.ckpt", weights_only=False
        )
        weight = saved["state_dict"]["net.up.weight"]
    else:
        from safetensors.torch import load_file

        weight = load_file(f"{saver}/out/checkpoint-{best}/model.safetensors")["up.weight"]
        savers = {path.parts[0] for path in Path().glob("*/out/*/model.safetensors")}
        assert savers == (set(NAMES) if launch == "study" else {"north"})
    assert found[0]["model"][-8:] == weight.flatten().tolist()
