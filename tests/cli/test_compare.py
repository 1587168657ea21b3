import io
import json
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fedcons
from fedcons import optim
from fedcons.data.datasets import coupled_part
from fedcons.recipe.reading import shipped_recipes
from tests.commands import TORCHRUN, shell
from tests.optim.problems import solve_exactly

pytestmark = pytest.mark.usefixtures("shared_agents")

FOUR = ["ppcm", "wagm", "extend_music", "dpmm"]


@pytest.fixture
def compare(command):
    def call(*words):
        command("compare", *words, "out=out")
        return json.loads(Path("out/compare.json").read_text())

    return call


def scalars(label):
    events = EventAccumulator(f"out/{label}/tensorboard").Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def test_heart(compare, train, heart):
    rows = compare(*heart, "stop.max_steps=400")
    assert list(rows) == FOUR
    assert {row["format_version"] for row in rows.values()} == {1}
    assert rows["wagm"]["status"] == "max_steps"
    assert rows.pop("wagm")["error"] > 1e-3
    assert all(row["status"] == "converged" and row["error"] < 1e-5 for row in rows.values())
    for label, row in rows.items():  # the last point is the method's own, not a Newton step's
        *_, before, last = scalars(label)["log10_distance/by_steps"].values()
        assert before - 2 < last == pytest.approx(np.log10(row["error"]))
    assert len({frozenset(scalars(label)) for label in FOUR}) == 1
    alone = train("out/ppcm/recipe.yaml")
    for cost in ("steps", "rounds", "bytes_sent"):  # measuring is not counted
        assert alone.result[cost] == rows["ppcm"][cost]
    assert alone.bits == Path("out/ppcm/model.json").read_bytes()
    assert Path("out/compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_methods_beat_gradient_tracking_at_its_best_step_size(compare, train, heart):
    runs = "compare.optimizers=[ppcm,dpmm,gradient_tracking,{name: atc, lr: 0.5}]"
    rows = compare(*heart, runs, "compare.tune=true", "stop.max_steps=150")
    tuned = rows["gradient_tracking"]
    assert max(rows["ppcm"]["rounds"], rows["dpmm"]["rounds"]) < tuned["rounds"]
    assert train("out/gradient_tracking/recipe.yaml").result["rounds"] == tuned["rounds"]
    by_hand = train("out/gradient_tracking/recipe.yaml", "optimizer.lr=2.5")
    assert tuned["rounds"] < by_hand.result["rounds"]
    assert "lr: 0.5" in Path("out/atc/recipe.yaml").read_text()
    assert "lr:" not in Path("out/ppcm/recipe.yaml").read_text()


@pytest.mark.slow
def test_sweeps_labels_and_divergence_under_torchrun(tmp_path):
    (tmp_path / "r.yaml").write_text(
        "data: {dataset: diabetes}\nmodel: {kind: linear}\nstop: {max_steps: 60}\ncompare:\n"
        "  optimizers: [music, {name: dgd, lr: 50, label: '${x} $a_$', topology: line}]\n"
        "  sweep: {local_steps: [1, 4], topology: [ring, star]}\n"
    )
    shell(
        *TORCHRUN,
        "--nproc-per-node",
        3,
        "-m",
        "fedcons",
        "compare",
        "r.yaml",
        "out=o",
        cwd=tmp_path,
    )
    rows = json.loads((tmp_path / "o/compare.json").read_text())
    assert rows.pop("${x} $a_$")["status"] == "diverged"
    swept = [f"music-local_steps={e}-topology={t}" for e in (1, 4) for t in ("ring", "star")]
    assert list(rows) == swept
    assert len({row["bytes_sent"] for row in rows.values()}) == 4


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("compare.optimizers=[ppcm,ppcm]", "two runs have the label"),
        ("compare.optimizers=[{name: ppcm, label: ../x}]", "cannot name a folder"),
        ("compare.optimizers=[ppcm,{name: wagm, lr: -1}]", "lr must be"),
        ("compare.sweep.momentum=[1,2]", "none of the optimizers takes"),
    ],
)
def test_a_mistake_is_found_before_any_run(command, tmp_path, word, message):
    assert message in command("compare", "breast_cancer", word, status=2).err
    assert not list(tmp_path.iterdir())


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver

    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += (
        f" disable-component-update disable-sync window-size=1400,1000 user-data-dir={tmp_path}/b"
    )
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def race_on_iris(compare):
    compare("data.dataset=iris", "agents=2", "stop.max_steps=40")


def race_on_own_model(compare):
    def train(run):
        model = torch.nn.Linear(1, 1)
        model, optimizer = run.prepare(model, torch.optim.SGD(model.parameters(), lr=0.02))
        for _ in range(40):
            optimizer.zero_grad()
            loss = (model(torch.ones(1)) - 5 * run.rank).square().sum()
            loss.backward()
            optimizer.step()
            run.log(loss=loss)

    methods = [optim.PPCM, optim.WAGM, optim.ExtendMUSIC, partial(optim.DPMM, local_steps=8)]
    fedcons.compare(train, dict(zip(FOUR, methods, strict=True)), agents=2, out="out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("race", "first_chart"),
    [(race_on_iris, "log10_error_by_rounds"), (race_on_own_model, "loss/by_bytes")],
)
def test_tensorboard_overlays_the_runs_in_a_browser(compare, browser, race, first_chart):
    from matplotlib.image import imread
    from selenium.webdriver.support.wait import WebDriverWait

    def curves_drawn(page):
        """How many of the legend's colours the chart's own pixels show."""
        chart = page.find_element("css selector", "scalar-card line-chart")
        pixels = 255 * imread(io.BytesIO(chart.screenshot_as_png))[..., :3]
        dots = page.find_elements("css selector", "scalar-card .row-circle > span")
        colours = {dot.value_of_css_property("background-color") for dot in dots}
        shades = [np.array(re.findall(r"\d+", colour)[:3], dtype=int) for colour in colours]
        return sum((np.abs(pixels - shade).max(axis=2) < 25).sum() > 30 for shade in shades)

    race(compare)
    words = [
        sys.executable,
        "-m",
        "tensorboard.main",
        "--logdir=out",
        "--port=0",
        "--load_fast=false",
    ]
    with subprocess.Popen(
        [*words, "--host=127.0.0.1"], stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            url = next(
                found[0] for line in server.stderr if (found := re.search(r"http://\S+", line))
            )
            browser.get(url)
            WebDriverWait(browser, 60).until(lambda page: curves_drawn(page) == 4)
            card = browser.find_element("tag name", "scalar-card").get_attribute("textContent")
            assert first_chart in card
            assert all(f"{name}/tensorboard" in card for name in FOUR)
        finally:
            server.kill()


# The published step counts, to which agreeing to stop adds up to twice the graph's diameter.
@pytest.mark.slow_if(lambda recipe: recipe != "paper_least_squares")
@pytest.mark.parametrize(
    ("recipe", "words", "published"),
    [
        ("paper_least_squares", ["agents=2", "stop.max_steps=60"], {"ppcm": 30}),
        ("paper_least_squares_v1", ["agents=6", "stop.max_steps=150"], {"ppcm": 60}),
        ("paper_logistic", ["stop.max_steps=150"], {"ppcm": 58}),
        ("paper_svm", ["stop.max_steps=250"], {"ppcm": 43, "wagm": 163}),
    ],
)
def test_the_ppcm_papers_step_counts(compare, recipe, words, published):
    rows = compare(recipe, *words)
    for name, steps in published.items():
        assert 0.8 * steps <= rows[f"{name}-published"]["steps"] <= 1.2 * steps + 2


@pytest.mark.slow
def test_extend_music_trades_accuracy_for_speed_and_the_exact_form_does_not(compare, data):
    words = f"data.file={data}/letter/letter-recognition.data", "agents=6", "stop.max_steps=150"
    rows = compare("paper_extend_music", *words)
    labels = ["published-E1-lr0.2", "published-E3-lr0.2", "published-E3-lr0.4"]
    errors = [rows[label]["error"] for label in labels]
    assert 1e-3 < errors[0] < errors[1] < errors[2]
    assert rows["exact-E3-lr0.2"]["error"] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_the_dpmm_papers_examples_against_cvxpy(compare, number):
    rows = compare(f"paper_dpmm_{number}", "agents=4")
    name, x = ["coupled_logistic", "coupled_lasso"][number - 1], cp.Variable((4, 3))
    parts = [(coupled_part(name, 0, agent, 4), x[agent]) for agent in range(4)]
    constraints = [sum(p.A @ v - p.b for p, v in parts) == 0]
    constraints += [limit for p, v in parts for limit in (v >= p.low, v <= p.high)]
    cost = sum(cp.logistic(p.a @ v) for p, v in parts)
    if number == 2:
        constraints.append(cost <= sum(p.f for p, _ in parts))
        cost = sum(cp.sum_squares(p.C @ v - p.d) / 2 for p, v in parts)
    best = solve_exactly(
        cp.Problem(cp.Minimize(cost + sum(p.l1 * cp.norm1(v) for p, v in parts)), constraints)
    )
    for label in rows:
        result = json.loads(Path("out", label, "result.json").read_text())
        found = json.loads(Path("out", label, "solution.json").read_text())["variables"]
        assert result["objective"] == pytest.approx(best, rel=1e-5)
        assert result["violation"] < 1e-5
        assert np.linalg.norm(found - x.value) < 1e-4 * np.linalg.norm(x.value)


def test_every_shipped_recipe_is_run_by_a_test():
    papers = [
        "least_squares",
        "least_squares_v1",
        "logistic",
        "svm",
        "extend_music",
        "dpmm_1",
        "dpmm_2",
    ]
    assert set(shipped_recipes()) == {"breast_cancer", *(f"paper_{name}" for name in papers)}
