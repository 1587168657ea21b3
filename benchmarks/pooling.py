"""fedcons against solvers that have all the rows in one process, on the same cores."""

import warnings

import numpy as np
from scipy.sparse.linalg import lsqr
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from benchmarks.harness import adult, distance, ours, shards, table, timed
from fedcons.data.datasets import gaussian_shard

ACCURACY = 1e-5


def correlated(rows: int, features: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring features have a correlation of 0.9."""
    rng, index = np.random.default_rng(0), np.arange(features)
    root = np.linalg.cholesky(0.9 ** np.abs(index - index[:, None]))
    x = rng.standard_normal((rows, features)) @ root.T
    return x, (rng.random(rows) < expit(x @ rng.normal(0, 0.2, features))).astype(int)


def logistic() -> None:
    x, y = correlated(1_000_000)
    for site in range(2):
        np.savez(f"site{site}.npz", X=x[site::2], y=y[site::2])
    best = LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(x, y).decision_function(x)
    peers = []
    for solver in ("newton-cholesky", "lbfgs", "newton-cg"):
        for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10):  # the loosest that is accurate enough
            model = LogisticRegression(solver=solver, tol=tol, max_iter=1000)
            _, seconds = timed(lambda model=model: model.fit(x, y))
            if (error := distance(model.decision_function(x), best)) < ACCURACY:
                peers.append((f"scikit-learn {solver}, tol {tol:g}", seconds, error))
                break
    outcome, seconds = sorted(
        (ours(["data.files=site*.npz"], 2) for _ in range(3)), key=lambda r: r[1]
    )[1]
    found = outcome.survey.x
    own = f"fedcons auto ({outcome.optimizer})", seconds, distance(x @ found[:-1] + found[-1], best)
    fastest = min(row[1] for row in peers)
    table(
        "Solver | Seconds | Error | Time / scikit-learn's best",
        [(*r, r[1] / fastest) for r in [own, *peers]],
    )


def least_squares() -> None:
    whole = gaussian_shard(63_000, 4000, 0, 0, 1)
    q, y = whole.features, whole.extras.columns["y"].to_numpy()
    best, direct = timed(lambda: np.linalg.lstsq(q, y)[0])
    rows = [("`numpy.linalg.lstsq`", direct, 0.0)]
    for tol in (1e-6, 1e-7, 1e-8, 1e-9):
        found, iterative = timed(lambda tol=tol: lsqr(q, y, atol=tol, btol=tol)[0])
        if (error := distance(q @ found, q @ best)) < ACCURACY:
            rows.append((f"LSQR, tol {tol:g}", iterative, error))
            break
    problem = ["paper_least_squares", "data.rows=63000", "data.features=4000"]
    for name, words in {
        "fedcons auto": ["optimizer=auto"],
        "fedcons ppcm": [],
        "fedcons ppcm, `stop.tol=1e-3`": ["stop.tol=1e-3"],
        "fedcons ppcm, published, tol 1e-3": ["optimizer.published=true", "stop.tol=1e-3"],
    }.items():
        outcome, seconds = ours([*problem, *words], 2)
        rows.append((name, seconds, distance(q @ outcome.survey.x, q @ best)))
    ratios = [(*row, direct / row[1], row[1] / iterative) for row in rows]
    table("Solver | Seconds | Error | Times faster than `lstsq` | Time / LSQR's", ratios)


def svm() -> None:
    (pooled,) = shards(adult(), 1)
    x, signs = pooled.features, 2 * pooled.y - 1
    outcome, seconds = ours([*adult(), "model.kind=svm"], 4)
    with warnings.catch_warnings(action="ignore"):
        model, theirs = timed(lambda: SVC(kernel="linear", cache_size=4000).fit(x, signs))

    def objective(w: np.ndarray, b: float) -> str:
        return f"{(np.maximum(1 - signs * (x @ w + b), 0).sum() + w @ w / 2) / len(x):.9f}"

    found = outcome.survey.x
    rows = [
        (
            f"fedcons auto ({outcome.steps} steps, {outcome.status})",
            seconds,
            objective(found[:-1], found[-1]),
        ),
        ('`SVC(kernel="linear")`', theirs, objective(model.coef_[0], model.intercept_[0])),
    ]
    table("Solver | Seconds | Objective | Time / SVC's", [(*row, row[1] / theirs) for row in rows])
