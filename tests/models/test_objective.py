"""Closed-form derivatives against autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from torch.nn import functional as F

from fedcons.models.cox import CoxObjective
from fedcons.models.linear import LinearModel
from fedcons.models.losses import LOSSES, loss_named
from fedcons.models.objective import Objective


def shortfall(z, y):
    classes = torch.arange(z.shape[1]) if z.shape[1] > 1 else 1
    return (1 - torch.where(y[:, None] == classes, z, -z)).relu()


REFERENCES = {
    ("linear", 1): lambda z, y: (z[:, 0] - y) ** 2 / 2,
    ("poisson", 1): lambda z, y: z[:, 0].exp() - y * z[:, 0],
    ("gamma", 1): lambda z, y: y * (-z[:, 0]).exp() + z[:, 0] - y.log() - 1,
    ("logistic", 1): lambda z, y: F.binary_cross_entropy_with_logits(
        z[:, 0], y.double(), reduction="none"
    ),
    ("logistic", 3): lambda z, y: F.cross_entropy(z, y, reduction="none"),
    ("hinge", 1): lambda z, y: shortfall(z, y).sum(1),
    ("squared_hinge", 1): lambda z, y: shortfall(z, y).square().sum(1),
    ("squared_hinge", 3): lambda z, y: shortfall(z, y).square().sum(1),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "outputs"), sorted({*REFERENCES, *((name, 1) for name in LOSSES if name != "cox")})
)
@settings(max_examples=10)
@given(seed=st.integers(0, 999), is_sparse=st.booleans(), rows=st.sampled_from([1, 7, 300]))
def test_derivatives(name, outputs, seed, is_sparse, rows):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(rows, 4)), rng.integers(max(2, outputs), size=rows)
    y = y + 0.5 if name == "gamma" else y
    weights, at, direction = rng.uniform(0.1, 2, rows), *rng.normal(size=(2, 5 * outputs))
    features = sparse.csr_array(x) if is_sparse else x
    objective = Objective(LinearModel(4, outputs), loss_named(name, outputs), features, y, weights)

    def reference(v):
        z = torch.tensor(x) @ v[:-outputs].reshape(outputs, 4).T + v[-outputs:]
        return REFERENCES[name, outputs](z, torch.tensor(y)) @ torch.tensor(weights / weights.sum())

    point = torch.tensor(at)
    hessian = torch.autograd.functional.hessian(reference, point).numpy()
    value, gradient = objective.evaluate(at)
    assert value == pytest.approx(reference(point).item())
    np.testing.assert_allclose(
        gradient, torch.autograd.functional.jacobian(reference, point), atol=1e-10
    )
    if not objective.smooth:  # its curvature is only a metric
        return
    np.testing.assert_allclose(
        objective.curvature_product(at, direction), hessian @ direction, atol=1e-10
    )
    np.testing.assert_allclose(
        objective.curvature(at, diagonal=True), hessian.diagonal(), atol=1e-10
    )
    # Softmax pins its intercepts' flat direction, so leave their corner out.
    np.testing.assert_allclose(objective.curvature(at)[:-outputs], hessian[:-outputs], atol=1e-10)


@given(
    seed=st.integers(0, 999), rows=st.sampled_from([1, 2, 9, 40]), times=st.sampled_from([1, 4, 99])
)
def test_cox_with_efrons_ties(seed, rows, times):
    rng = np.random.default_rng(seed)
    x, event, time = (
        rng.normal(size=(rows, 3)),
        rng.integers(2, size=rows),
        rng.integers(times, size=rows),
    )
    objective, (at, direction) = (
        CoxObjective(LinearModel(3, 1, False), x, event, time),
        rng.normal(size=(2, 3)),
    )

    def reference(v):
        z = torch.tensor(x) @ v
        total = -z[event == 1].sum()
        for t in set(time[event == 1]):
            tied = z[(time == t) & (event == 1)].exp()
            for k in range(len(tied)):
                total = total + (z[time >= t].exp().sum() - k / len(tied) * tied.sum()).log()
        return total / rows

    point, (value, gradient) = torch.tensor(at), objective.evaluate(at)
    hessian = torch.autograd.functional.hessian(reference, point).numpy()
    assert value == pytest.approx(reference(point).item())
    np.testing.assert_allclose(
        gradient, torch.autograd.functional.jacobian(reference, point), atol=1e-10
    )
    np.testing.assert_allclose(objective.curvature(at), hessian, atol=1e-10)
    np.testing.assert_allclose(
        objective.curvature_product(at, direction), hessian @ direction, atol=1e-10
    )


def test_blocks_and_sampled_hessians_on_a_long_shard():
    rng = np.random.default_rng(0)
    x, y, at = rng.normal(size=(200_000, 3)), rng.normal(size=200_000), rng.normal(size=4)
    objective = Objective(LinearModel(3), loss_named("linear", 1), x, y)
    design = np.c_[x, np.ones(len(x))]
    np.testing.assert_allclose(objective.evaluate(at)[1], (design @ at - y) @ design / len(x))
    exact = design.T @ design / len(x)
    np.testing.assert_allclose(objective.curvature(at, exact=True), exact, atol=1e-12)
    assert 1e-6 < np.abs(objective.curvature(at) - exact).max() < 0.05
