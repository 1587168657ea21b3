"""pooled_solvers.py SOLVER: tune and time one pooled solver on problem.pkl.

It prints two fits as JSON: one whose objective matches ours, and one whose coefficients are as
accurate as ours. benchmarks/pooling.py writes the problem and reads the answer.
"""

import functools
import json
import pickle
import statistics
import sys
import time
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from tuning import Fit, coefficient_error, loosest

#: An objective matches ours if it is larger by no more than this fraction.
SAME_OBJECTIVE = 1e-6


@dataclass
class Problem:
    """All sites' prepared rows, the model to fit to them, and the accuracy to match."""

    x: np.ndarray | sparse.sparray
    y: np.ndarray
    loss: str
    l1: float
    l2: float
    #: The weights, a row after another, and then the intercepts if the model has any.
    optimum: np.ndarray
    our_objective: float
    target_error: float

    def objective(self, weights: np.ndarray, intercepts: np.ndarray) -> float:
        scores = np.squeeze(self.x @ weights.T)
        if intercepts.size:
            scores = scores + intercepts
        if self.loss == "linear":
            losses = (scores - self.y) ** 2 / 2
        elif scores.ndim == 2:
            losses = logsumexp(scores, axis=1) - scores[np.arange(len(self.y)), self.y]
        elif self.loss == "hinge":
            losses = np.maximum(1 - scores * (2 * self.y - 1), 0)
        else:
            losses = np.logaddexp(0, -scores * (2 * self.y - 1))
        penalty = self.l2 / 2 * np.sum(weights**2) + self.l1 * np.abs(weights).sum()
        return float(losses.mean() + penalty)

    def error(self, weights: np.ndarray, intercepts: np.ndarray) -> float:
        if intercepts.size > 1:  # softmax ignores a common shift, and the optimum's are centred
            intercepts = intercepts - intercepts.mean()
        return coefficient_error(np.concatenate([weights.ravel(), intercepts]), self.optimum)


def solve(solver: str, problem: Problem, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and the intercepts. The least-squares problem has no intercept."""
    if solver == "LSQR":
        return lsqr(problem.x, problem.y, atol=tol, btol=tol)[0], np.empty(0)
    penalty = problem.l1 + problem.l2
    c = 1 / (len(problem.y) * penalty)
    if solver == "glum":
        import glum

        model = glum.GeneralizedLinearRegressor(
            family="binomial", alpha=penalty, l1_ratio=problem.l1 / penalty, gradient_tol=tol
        )
    elif solver == "skglm":
        import skglm

        model = skglm.SparseLogisticRegression(alpha=problem.l1, tol=tol, max_iter=200)
    elif problem.loss == "hinge":
        model = LinearSVC(loss="hinge", C=c, tol=tol, max_iter=100_000, random_state=0)
    else:
        model = LogisticRegression(
            solver=solver, C=c, l1_ratio=problem.l1 / penalty, tol=tol, max_iter=999, random_state=0
        )
    model.fit(problem.x, problem.y)
    return model.coef_, np.ravel(model.intercept_)


def main(solver: str) -> None:
    warnings.simplefilter("ignore")
    with Path("problem.pkl").open("rb") as file:
        problem = Problem(**pickle.load(file))
    if solver == "skglm":  # it works by columns, and is not charged for the conversion
        problem.x = problem.x.tocsc()
    solve(solver, problem, 0.1)  # nor is any solver charged for imports and compilation

    def fit_at(tolerance: float) -> Fit:
        began = time.perf_counter()
        model = solve(solver, problem, tolerance)
        seconds = time.perf_counter() - began
        excess = problem.objective(*model) / problem.our_objective - 1
        return Fit(tolerance, seconds, excess, problem.error(*model))

    @functools.cache
    def with_median_time(fit: Fit) -> Fit:
        seconds = [fit.seconds, fit_at(fit.tolerance).seconds, fit_at(fit.tolerance).seconds]
        return replace(fit, seconds=statistics.median(seconds))

    fit_once = functools.cache(fit_at)
    fits = {
        "same_objective": loosest(fit_once, lambda fit: fit.excess, SAME_OBJECTIVE),
        "same_error": loosest(fit_once, lambda fit: fit.error, problem.target_error),
    }
    print(json.dumps({name: asdict(with_median_time(fit)) for name, fit in fits.items()}))


if __name__ == "__main__":
    main(sys.argv[1])
