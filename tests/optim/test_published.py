"""The published forms against plain NumPy transcriptions, and where the default is safer."""

import numpy as np
import pytest
import torch
import torch.distributed as dist

from fedcons import ConvergenceError, optim, spawn

pytestmark = pytest.mark.usefixtures("shared_agents")

N, D, STEPS = 5, 4, 12
EDGES = [[0, 1], [1, 2], [2, 3], [3, 4], [1, 3]]
ADJACENT = np.zeros((N, N))
for a, b in EDGES:
    ADJACENT[a, b] = ADJACENT[b, a] = 1
DEGREE = ADJACENT.sum(axis=1)
LARGER = np.maximum.outer(DEGREE, DEGREE)
RNG = np.random.default_rng(0)
Q, Y = RNG.normal(size=(N, 10, D)), RNG.normal(size=(N, 10))
LOW = -0.05


def g(i, x):
    return Q[i].T @ (Q[i] @ x - Y[i])


def gradients(x):
    return np.array([g(i, x[i]) for i in range(N)])


def with_diagonal(w):
    return w + np.diag(1 - w.sum(axis=1))


def ppcm():
    a = ADJACENT * np.sqrt(1.5 / 2.5) / (2 * LARGER)
    laplacian = np.diag(a.sum(axis=1)) - a
    x, lam, r = np.zeros((N, D)), np.zeros((N, D)), np.ones(N)
    for _ in range(STEPS):
        mu, guess, t = laplacian @ lam, x.copy(), np.zeros(N)
        for i in range(N):
            while True:
                guess[i] = np.maximum(x[i] - (g(i, x[i]) - mu[i]) / r[i], LOW)
                change = np.linalg.norm(g(i, x[i]) - g(i, guess[i]))
                t[i] = np.sqrt(2.5) * change / (r[i] * np.linalg.norm(x[i] - guess[i]))
                if t[i] <= 0.9:
                    break
                r[i] *= 1.5 * max(1, t[i])
        lam = lam - 0.81 * r[:, None] * (laplacian @ guess)
        x = np.maximum(x - (gradients(guess) - laplacian @ lam) / r[:, None], LOW)
        r = np.where(t <= 0.5, r * t / 0.7, r)
    return x


def wagm():
    x = np.zeros((N, D))
    for k in range(STEPS):
        z = with_diagonal(ADJACENT / N) @ x
        x = np.maximum(z - 0.05 / (k + 1) * gradients(z), LOW)
    return x


def extend_music():
    x, previous = np.zeros((N, D)), 0
    for k in range(1, STEPS + 1):
        now = gradients(x)
        v, previous = np.maximum(x - 0.01 * (now + previous), LOW), now
        x = v if k % 3 else with_diagonal(ADJACENT / (1 + LARGER)) @ v
    return x


def least_squares(q, y, name, max_steps, options):
    x = torch.zeros(q.shape[-1], dtype=torch.float64, requires_grad=True)
    q, y = torch.tensor(q[dist.get_rank()]), torch.tensor(y[dist.get_rank()])
    optimizer = getattr(optim, name)([x], **options)

    def closure():
        errors = q @ x.detach() - y
        x.grad = errors @ q
        return errors @ errors / 2

    try:
        while not optimizer.converged and optimizer.steps < max_steps:
            optimizer.step(closure)
    except ConvergenceError as error:
        return type(error).__name__, optimizer.steps
    return x.detach().numpy(), optimizer.converged


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "options", "transcription"),
    [
        ("PPCM", {}, ppcm),
        ("WAGM", {"lr": 0.05}, wagm),
        ("ExtendMUSIC", {"lr": 0.01, "local_steps": 3}, extend_music),
    ],
)
def test_published_forms_are_the_papers(name, options, transcription):
    options = {"published": True, "topology": EDGES, "bounds": (LOW, None), **options}
    results = spawn(least_squares, N, (Q, Y, name, STEPS, options))
    np.testing.assert_allclose([x for x, _ in results], transcription(), rtol=0, atol=1e-9)


def unlike_sites(seed):
    rng = np.random.default_rng(seed)
    q = rng.normal(size=(4, 20, 5)) * 10 ** rng.uniform(-1, 1, size=(4, 1, 1))
    return q, rng.normal(size=(4, 20))


def forty_problems(curvature):
    outcomes = []
    for seed in range(40):
        q, y = unlike_sites(seed)
        own = q[dist.get_rank()]
        options = {"curvature": lambda own=own: own.T @ own} if curvature else {}
        outcomes.append(least_squares(q, y, "PPCM", 1000 if curvature else 100, options))
    return outcomes


@pytest.mark.slow
@pytest.mark.parametrize("curvature", [True, False])
def test_default_ppcm_is_safe_when_sites_differ_in_scale(curvature):
    errors = []
    for seed, (x, converged) in enumerate(spawn(forty_problems, 4, [curvature])[0]):
        q, y = unlike_sites(seed)
        best = np.linalg.lstsq(q.reshape(-1, 5), y.ravel())[0]
        assert not isinstance(x, str), f"seed {seed}: {x}"
        assert converged or not curvature
        errors.append(np.linalg.norm(x - best) / np.linalg.norm(best))
        assert errors[-1] < (1e-5 if converged else 0.75), f"seed {seed}"
    # Without the curvature, a few of the problems need far more than their hundred steps.
    assert np.median(errors) < 1e-5 and np.quantile(errors, 0.8) < 1e-3


def test_published_ppcm_says_on_every_agent_that_it_diverged():
    results = spawn(least_squares, 4, (*unlike_sites(0), "PPCM", 5000, {"published": True}))
    assert results[0][0] == "DivergedError"
    assert len(set(results)) == 1
