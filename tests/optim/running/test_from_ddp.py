"""The script of docs/faults.md, before and after its changes."""

import os
import re
import signal
import sys
import time
from types import SimpleNamespace

import pytest
import torch

from tests.commands import ROOT
from tests.optim.loop.group.elastic.processes import Agents

(DIFF,) = re.findall(r"^```diff\n(.*?)^```$", (ROOT / "docs/faults.md").read_text(), re.S | re.M)


def test_eight_lines_change():
    marks = "".join(line[:1] or " " for line in DIFF.splitlines())
    assert sum(max(run.count("-"), run.count("+")) for run in marks.split()) == 8


def script(folder, rank, report, side, dies_at=None, waits_for_return=False):
    """Run one side of the diff, on a model and rows of our own."""
    os.chdir(folder)
    torch.manual_seed(0)
    x, model = torch.randn(288, 4).double() * 10, torch.nn.Linear(4, 2).double()
    rows, calls, names = torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long()), [], {}

    def before_forward(*_):
        calls.append(None)
        if len(calls) == dies_at:
            os.kill(os.getpid(), signal.SIGKILL)
        while waits_for_return and len(calls) == 20 and not (folder / "back").exists():
            time.sleep(0.05)
        time.sleep(0.1 * waits_for_return)

    model.register_forward_pre_hook(before_forward)
    if (folder / "checkpoint.pt").exists():
        model.register_forward_hook(lambda *_: (folder / "back").touch())
    sys.modules["mine"] = SimpleNamespace(EPOCHS=8, dataset=rows, model=model)
    code = "\n".join(line[1:] for line in DIFF.splitlines() if line[:1] in f" {side}")
    if not waits_for_return:  # so that none is taken for slow, however busy the machine is
        code = code.replace("min_agents=2", "min_agents=3")
    exec(code, names)
    report(last=[model.weight.tolist(), names["scheduler"].last_epoch])


def ending(folder, side, victim=None):
    folder.mkdir()
    agents = Agents(folder, 3, script=f"{__name__}.script", side=side)
    try:
        for rank in range(3):
            dies_at = 9 if rank == victim else None
            agents.start(rank, dies_at=dies_at, waits_for_return=victim is not None)
        if victim is not None:
            agents.latest[victim].join(60)
            agents.start(victim, waits_for_return=True)
        agents.join(0, 1, 2)
    finally:
        agents.close()
    first, *others = (agents.said(rank, "last") for rank in range(3))
    assert others == [first] * 2
    weight, steps = first[0]
    assert (steps, torch.load(folder / "checkpoint.pt")[0]) == (24, 8)
    return torch.tensor(weight, dtype=torch.float64)


@pytest.mark.slow
def test_it_takes_ddps_steps_and_outlives_agent_0(tmp_path):
    wanted = ending(tmp_path / "ddp", side="-")
    torch.testing.assert_close(ending(tmp_path / "ours", side="+"), wanted, rtol=0, atol=1e-9)
    assert 0 < (ending(tmp_path / "killed", side="+", victim=0) - wanted).abs().max() < 0.05
