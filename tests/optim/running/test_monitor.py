"""`seconds_waiting`, and the log that `tensorboard` asks for."""

import pickle
import time

import pytest
import torch
import torch.distributed as dist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fedcons
from tests.optim.loop.group.elastic.simulation import Simulation
from tests.optim.running.test_batches import make


def curves(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("options", [{}, pytest.param({"min_agents": 2}, marks=pytest.mark.slow)])
def test_each_agent_logs_each_exchange_and_the_slow_one_does_not_wait(options, tmp_path):
    def agent():
        optimizer = make(local_steps=2, tensorboard=tmp_path, **options)
        unused, began_at, pause = make(), time.perf_counter(), 0.2 * dist.get_rank()
        for _ in range(4):
            time.sleep(pause)
            optimizer.step()
        awake = time.perf_counter() - began_at - 4 * pause
        assert unused.seconds_waiting == 0 < optimizer.seconds_waiting <= awake
        return optimizer.seconds_waiting, optimizer.bytes_sent, optimizer.disagreement

    figures = fedcons.spawn(agent, 2)
    assert figures[0][0] > 0.3  # whatever the load, it cannot have its last exchange sooner
    for rank, wanted in enumerate(figures):
        logged = curves(tmp_path / f"agent-{rank}")
        assert list(logged["fedcons/agents"].items())[-2:] == [(2, 2), (4, 2)]
        names = "seconds_waiting", "bytes_sent", "disagreement"
        assert [logged[f"fedcons/{name}"][4] for name in names] == pytest.approx(wanted)


def test_the_log_shows_who_is_there(tmp_path):
    simulation = Simulation(0, 3, steps=12, min_agents=2, tensorboard=tmp_path)
    for rank in range(3):
        simulation.launch(rank)
    simulation.after_step = lambda s: s.optimizer.steps == 5 and simulation.process(1).kill()
    simulation.run()
    logged = curves(tmp_path / "agent-2")
    assert list(logged["fedcons/agents"].values()) == [3] * 5 + [2] * 7
    assert list(logged["present/agent-1"].values()) == [1] * 5 + [0] * 7
    assert set(logged["present/agent-0"].values()) == {1}


def test_a_copy_goes_on_logging(tmp_path):
    optimizer = make(tensorboard=tmp_path)
    optimizer.step()
    pickle.loads(pickle.dumps(optimizer)).step()
    assert curves(tmp_path / "agent-0")["fedcons/agents"] == {1: 1, 2: 1}


def test_a_folder_that_cannot_be_written_costs_no_step(tmp_path, caplog):
    (tmp_path / "file").touch()
    optimizer = make(tensorboard=tmp_path / "file")
    optimizer.step(), optimizer.step()
    assert (optimizer.steps, len(caplog.records)) == (2, 1)
    with pytest.raises(fedcons.InputError, match="a folder's path"):
        make(tensorboard=torch.ones(1))
