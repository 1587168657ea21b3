"""Other devices. torch's lazy device computes on the CPU, but its tensors are no CPU tensors."""

import importlib
from unittest import mock

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from fedcons import optim, spawn
from fedcons.optim.loop.mixing import staging
from tests.optim.loop.loops import MIXINGS, batch, flat, mlp, rank, wrapped


class Watch(TorchFunctionMode):
    """Counts the calls that take values off the device, and refuses what Apple's MPS lacks."""

    downloads = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_cpu:
            assert result.dtype != torch.float64 and function.__name__ != "take", function
        is_from_device = any(isinstance(arg, torch.Tensor) and not arg.is_cpu for arg in args)
        is_on_cpu = isinstance(result, torch.Tensor) and result.is_cpu
        takes_values = function.__name__ in ("numpy", "item", "tolist", "__float__", "__bool__")
        self.downloads += is_from_device and (is_on_cpu or takes_values)
        return result


@pytest.mark.slow
def test_parameters_on_another_device_travel_in_a_few_copies():
    def run(device, mixing, compress):
        torch.manual_seed(rank())
        model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(9)), nn.Linear(4, 1)).to(device)
        options = {"compress": compress, **({"rank": 1} if compress == "lowrank" else {})}
        optimizer = wrapped(model, local="sgd", mixing=mixing, model=model, **options)
        for step in range(4):
            x, y = (tensor.to(device) for tensor in batch(step))
            optimizer.zero_grad()
            (model(x) - y).square().mean().backward()
            with Watch() as watch:
                optimizer.step()
            importlib.import_module("torch._lazy").mark_step()
        with Watch():
            optimizer.average()
        return flat(model).cpu(), watch.downloads

    def agent():
        importlib.import_module("torch._lazy.ts_backend").init()
        forms = [("all", None), ("all", "int4"), ("neighbours", "bf16")]
        forms += [("gradients", None), ("gradients", "lowrank")]
        return [(run("cpu", *form), run("lazy", *form)) for form in forms]

    for (on_cpu, _), (staged, downloads) in spawn(agent, 2)[1]:
        torch.testing.assert_close(staged, on_cpu, atol=1e-4, rtol=0)
        assert 0 < downloads <= 7  # for 20 tensors


def test_memory_for_a_gpu_is_used_again_and_is_not_pinned():
    """CPU tensors stand for a GPU's. torch can pin nothing without one, and would raise."""
    tensors, stage = [torch.ones(3), torch.zeros(2, 2)], staging.Staging()
    with mock.patch.multiple(staging, _DEVICES_THAT_REUSE=["cpu"], _batches=lambda _: [[0, 1]]):
        first = stage.download(tensors)
        tensors[0] += 1
        second = stage.download(tensors)
        second[1] += 5
        stage.upload(tensors)
    assert first[0].data_ptr() == second[0].data_ptr() != tensors[0].data_ptr()
    assert not second[0].is_pinned()
    assert [tensor.unique().item() for tensor in tensors] == [2, 5]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", [*MIXINGS, "closure"])
def test_nothing_depends_on_the_default_device(form):
    def run(default_device):
        model, (x, y) = nn.Sequential(nn.BatchNorm1d(4), mlp(rank())), batch(0)
        plain = torch.optim.SGD(model.parameters(), lr=0.01)

        def closure():
            model.zero_grad()
            (loss := (model(x) - y).square().mean()).backward()
            return loss

        with torch.device(default_device):
            if form == "closure":
                optimizer = optim.PPCM(model.parameters(), bounds=(-1, 1), project=lambda x: x)
            else:
                optimizer = optim.PPCM(plain, mixing=form, compress="int8", model=model)
            for _ in range(3):
                optimizer.step(closure)
                optimizer.load_state_dict(optimizer.state_dict())
            optimizer.average(model)
        return flat(model)

    for first, second in spawn(lambda: (run("meta"), run("cpu")), 2):
        assert torch.equal(first, second)
