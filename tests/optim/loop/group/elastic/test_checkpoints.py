"""Real agents that start again from checkpoints, over gloo and in a study."""

import copy
import time

import pytest
import torch
import torch.distributed as dist
from torch import nn

from fedcons import spawn
from fedcons.optim import PPCM
from tests.commands import ROOT
from tests.optim.loop.group.elastic.stored_run import accuracy, new_model, new_optimizer, step
from tests.optim.loop.sites import in_study, values

RELEASED = ROOT / "tests/stored/optimizers-v4/min_agents.pt"


@pytest.mark.slow_after_first
@pytest.mark.parametrize("when", ["weights first", "late"])
def test_a_released_checkpoint_at_one_agent_resumes_the_run(when, tmp_path):
    def agent():
        model, is_holder = new_model(), dist.get_rank() == 1
        saved = torch.load(RELEASED, weights_only=True)
        if is_holder and when == "weights first":
            model.load_state_dict(saved["model"])
        optimizer = new_optimizer(model, timeout=2 if when == "late" else 60)
        while is_holder and when == "late" and not (tmp_path / "begun").exists():
            time.sleep(0.05)
        if is_holder and when == "late":
            model.load_state_dict(saved["model"])
        if is_holder:
            optimizer.load_state_dict(saved["optimizer"])
        first = None
        while optimizer.steps < 110:
            step(model, optimizer)
            first = first or (optimizer.steps, accuracy(model))
            if optimizer.steps < 100:
                (tmp_path / "begun").touch()
                time.sleep(0.2)
        optimizer.finish()
        return first, torch.equal(model[0].weight, saved["model"]["0.weight"]), accuracy(model)

    results = spawn(agent, 3)
    steps, first_accuracy = results[1][0]
    assert steps == 101 and first_accuracy > 0.9
    assert (results[0][0][0] == 1) == (when == "late")
    assert all(has_frozen_weights and last > 0.9 for _, has_frozen_weights, last in results)


def test_in_a_study_a_checkpoint_is_compared_without_its_sites_own_steps(command):
    def make():
        model = nn.ParameterDict({"w": torch.zeros(1)})
        sgd = torch.optim.SGD(model.parameters(), lr=1.0)
        return model, PPCM(sgd, model=model, local_steps=2, min_agents=3)

    def work(site):
        def take_steps(count):
            for _ in range(count):
                model["w"].grad = torch.tensor([-1.0])
                optimizer.step()
            return copy.deepcopy((model.state_dict(), optimizer.state_dict()))

        def after_loading(checkpoint, loaders):
            if site.rank in loaders:
                model.load_state_dict(checkpoint[0])
                optimizer.load_state_dict(checkpoint[1])
            optimizer.finish()
            return values(model)[0]

        model, optimizer = make()
        early, late = take_steps(3), take_steps(6)
        optimizer.finish()
        found = [after_loading(early, loaders=[1]), after_loading(early, loaders=[0, 1, 2])]
        model, optimizer = make()
        take_steps(2)
        return [*found, after_loading(late, loaders=[2])], optimizer.masked

    for found, masked in in_study(work):
        assert found == pytest.approx([9, 2, 8]) and masked
