import os
import re
import subprocess
import sys

import pytest
import torch

from tests.cli.launching.test_one_host import free_port
from tests.commands import ROOT, TORCHRUN, shell
from tests.network.tls.studies import free_ports


def numbers(*words):
    return [float(n) for n in re.findall(r"\d+\.\d+|\de-\d+", shell(*words, cwd=ROOT).out)]


@pytest.mark.slow
def test_the_minibatch_loop_under_torchrun():
    accuracies = numbers(*TORCHRUN, "--nproc-per-node", 4, "recipes/minibatch.py")
    assert len(accuracies) == 4
    assert min(accuracies) >= 0.92


@pytest.mark.slow
def test_the_example_that_survives_a_kill():
    port, started = str(free_port()), []

    def start(rank):
        place = {**os.environ, "RANK": str(rank), "MASTER_PORT": port}
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        words = sys.executable, "recipes/survive.py"
        started.append(subprocess.Popen(words, cwd=ROOT, env=place, **options))

    try:
        for rank in range(4):
            start(rank)
        assert any("step 100, agents" in line for line in started[0].stdout)
        started[0].kill()
        start(0)
        printed = [agent.communicate(timeout=200)[0] for agent in started[1:]]
    finally:
        for agent in started:
            agent.kill()
    assert "agent 0 has joined" in printed[0]
    (accuracy,) = {text.split()[-1] for text in printed}
    assert float(accuracy) >= 0.92


@pytest.mark.slow
def test_the_consortium(tmp_path):
    ran = shell(sys.executable, ROOT / "recipes/consortium.py", cwd=tmp_path)
    assert "north has joined" in ran.err
    scores = re.findall(r"step (\d+): accuracy ([\d.]+) over (\d) sites", ran.out)
    last_step, accuracy, sites = scores[-1]
    assert (int(last_step) < 3000, float(accuracy) > 0.95, sites) == (True, True, "4")
    assert ran.out.count(f"has finished at step {last_step},") == 4
    first, *others = (torch.load(path)[0] for path in tmp_path.glob("consortium/*.pt"))
    for weights in others:
        differing = {name for name in first if not torch.equal(first[name], weights[name])}
        assert differing - {"1.num_batches_tracked"} == {
            "1.weight",
            "1.bias",
            "1.running_mean",
            "1.running_var",
        }


@pytest.mark.slow
def test_the_closure_loop():
    assert numbers(sys.executable, "recipes/closure.py")[0] < 1e-5


@pytest.mark.slow
def test_the_dispatch():
    supply, demand, price = numbers(sys.executable, "recipes/dispatch.py")
    assert supply == pytest.approx(demand, rel=1e-5)
    assert 20 < price < 50


@pytest.mark.slow
def test_the_benchmarks_still_import():
    assert "papers_full" in shell(sys.executable, "-m", "benchmarks", "--help", cwd=ROOT).out


@pytest.mark.slow
def test_private_training_prints_one_epsilon_for_the_study():
    pytest.importorskip("opacus")
    words = "recipes/private.py", "--sites", 3, "--epochs", 5, "--port", next(free_ports())
    printed = shell(sys.executable, *words, cwd=ROOT).out
    found = re.findall(r"site\d: ε = ([\d.]+) at δ = 0.0001, accuracy ([\d.]+)", printed)
    epsilon, accuracy = map(float, found[0])
    assert found == [found[0]] * 3 and 2.99 <= epsilon <= 3 and accuracy > 0.75
