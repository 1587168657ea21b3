"""The threads under `min_agents` work in the loop's own stream, on its own device."""

import threading
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from fedcons.optim.loop.group.elastic.handover import feeding
from fedcons.optim.loop.mixing.staging import Staging
from fedcons.optim.replica.streams import LoopStreams
from tests.network.membership.world import current_process
from tests.optim.loop.group.elastic.test_fetching import returning
from tests.optim.loop.group.elastic.test_scenarios import by_rank


class Accelerator(threading.local):
    """Like `torch.cuda`, it has a current device and streams for each thread."""

    def __init__(self):
        self.device, self.streams = 0, {}

    def current_device(self):
        return self.device

    def set_device(self, device):
        self.device = device.index

    def current_stream(self, device):
        return self.streams.get(device.index, (device.index, "default"))

    def set_stream(self, stream):
        self.device = stream[0]
        self.streams[self.device] = stream


@pytest.mark.parametrize(("current", "wanted"), [(1, {1}), (2, {2}), (0, {1, 2})])
def test_another_thread_takes_each_stream_and_a_device_that_is_in_use(current, wanted):
    cuda, found = Accelerator(), []
    devices = [torch.device(name) for name in ("cuda:1", "cuda:2", "cpu", "mps", "lazy")]
    with mock.patch.object(torch, "cuda", cuda):
        streams = LoopStreams(SimpleNamespace(device=device) for device in devices)
    cuda.set_stream((2, "own"))
    cuda.device = current
    streams.note()
    thread = threading.Thread(target=lambda: (streams.follow(), found.append(dict(vars(cuda)))))
    thread.start()
    thread.join()
    assert found[0]["streams"] == {1: (1, "default"), 2: (2, "own")}
    assert found[0]["device"] in wanted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Detected call of")
def test_exchanges_and_feeds_follow_a_loop_that_has_a_stream_of_its_own():
    cpu, simulation, seen = Accelerator(), returning(steps=40), set()
    simulation.when_made = lambda script: cpu.set_stream((None, script.rank))

    def watched(owner, name):
        original = getattr(owner, name)

        def call(*arguments):
            if simulation.world.now > 1 and current_process().rank < 3:
                seen.add(
                    (name, cpu.current_stream(torch.device("cpu"))[1] == current_process().rank)
                )
            return original(*arguments)

        return mock.patch.object(owner, name, call)

    names = ("current_device", "set_device", "current_stream", "set_stream")
    with (
        mock.patch.multiple(torch.cpu, create=True, **{name: getattr(cpu, name) for name in names}),
        watched(Staging, "upload"),
        watched(feeding, "state_to_send"),
    ):
        by_rank(simulation)
    assert seen == {("upload", True), ("state_to_send", True)}
