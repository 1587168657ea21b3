"""Finding the factor by which a loop has clipped its gradients."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from fedcons.optim.loop.clipping import GradientWatch, common_factor
from fedcons.optim.loop.faults import LossScaling
from tests.optim.loop.loops import loss_at, mlp


def watched(dtype=torch.float32):
    model = mlp().to(dtype)
    watch = GradientWatch(list(model.parameters()))
    loss_at(model, 0).backward()
    return model, watch


def clip(model, norm=0.1):
    """Returns the factor, by torch's own account."""
    return min(1, norm / (float(nn.utils.clip_grad_norm_(model.parameters(), norm)) + 1e-6))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_it_finds_the_factor_of_a_clip_after_several_backward_passes(dtype):
    model, watch = watched(dtype)
    loss_at(model, 1).backward()
    model[0].bias.grad = None
    assert watch.factor(None) == 1
    assert clip(model) == pytest.approx(watch.factor(None), rel=4 * torch.finfo(dtype).eps)
    assert watch.has_seen_backward
    watch.forget()
    assert (watch.has_seen_backward, watch.factor(None)) == (False, 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda g: g.clamp_(-0.1, 0.1),
        lambda g: g.mul_(0.5).add_(1e-4 * torch.randn_like(g)),
        lambda g: g.div_(g.norm()),
        torch.Tensor.zero_,
        torch.Tensor.neg_,
        lambda g: g.mul_(torch.inf),
    ],
)
def test_any_other_change_is_no_factor(change):
    model, watch = watched()
    for parameter in model.parameters():
        change(parameter.grad)
    assert watch.factor(None) == 1


def test_one_value_shows_no_factor():
    assert common_factor(np.array([0.0, 2.0]), np.array([0.0, 1.0]), 1e-7) is None
    assert common_factor(np.array([4.0, 2.0]), np.array([2.0, 1.0]), 1e-7) == 0.5


def test_a_sparse_gradient_may_be_coalesced():
    table = nn.Embedding(1000, 4, sparse=True)
    watch = GradientWatch([table.weight])
    table(torch.tensor([7, 900, 7])).square().sum().backward()
    table.weight.grad = table.weight.grad.coalesce() * 0.3
    assert watch.factor(None) == pytest.approx(0.3)


def test_under_opacus_there_is_no_factor():
    model, watch = watched()
    clip(model)
    for parameter in model.parameters():
        parameter.grad_sample = None
    assert watch.factor(None) == 1


@pytest.mark.parametrize("takes_scaled_gradients", [False, True])
@pytest.mark.parametrize("norm", [None, 0.1, 1e6])
def test_a_loss_scale_is_not_taken_for_clipping(takes_scaled_gradients, norm):
    class Asking:
        _step_supports_amp_scaling = takes_scaled_gradients

        def step(self):
            return watch.factor(LossScaling.of(self))

    model, optimizer = mlp(), Asking()
    optimizer.param_groups = [{"params": list(model.parameters())}]
    watch = GradientWatch(list(model.parameters()))
    scaler = torch.amp.GradScaler("cpu", init_scale=1000.0)
    scaler.scale(loss_at(model, 0)).backward()
    if norm:
        scaler.unscale_(optimizer)
    expected = clip(model, norm) if norm else 1
    assert scaler.step(optimizer) == (1 if expected == 1 else pytest.approx(expected))


def test_its_hooks_are_few_follow_the_tensors_and_go_with_it():
    def hooked():
        return [k for k, tensor in enumerate(tensors) if tensor._post_accumulate_grad_hooks]  # noqa: SLF001

    tensors = [nn.Parameter(torch.ones(2)) for _ in range(100)]
    watch = GradientWatch(tensors)
    assert (len(hooked()), hooked()[0], hooked()[-1]) == (16, 0, 99)
    watch.follow(tensors[1:3])
    assert hooked() == [1, 2]
    del watch
    assert hooked() == []


def test_a_copy_of_the_model_is_not_watched():
    model, watch = watched()
    watch.forget()
    for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        loss_at(other, 0).backward()
    assert not watch.has_seen_backward


@pytest.mark.slow
def test_a_compiled_model_is_watched():
    model, watch = watched()
    loss_at(torch.compile(model, backend="aot_eager", fullgraph=True), 1).backward()
    assert clip(model) == pytest.approx(watch.factor(None))
