import os
import re
import subprocess
import sys

import pytest

from tests.cli.launching.test_one_host import free_port
from tests.commands import ROOT, TORCHRUN, shell


def numbers(*words):
    return [float(n) for n in re.findall(r"\d+\.\d+|\de-\d+", shell(*words, cwd=ROOT).out)]


def test_the_minibatch_loop_under_torchrun():
    accuracies = numbers(*TORCHRUN, "--nproc-per-node", 4, "recipes/minibatch.py")
    assert len(accuracies) == 4
    assert min(accuracies) >= 0.92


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


def test_the_closure_loop():
    assert numbers(sys.executable, "recipes/closure.py")[0] < 1e-5


def test_the_dispatch():
    supply, demand, price = numbers(sys.executable, "recipes/dispatch.py")
    assert supply == pytest.approx(demand, rel=1e-5)
    assert 20 < price < 50


def test_the_benchmarks_still_import():
    assert "papers_full" in shell(sys.executable, "-m", "benchmarks", "--help", cwd=ROOT).out
