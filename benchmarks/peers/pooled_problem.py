"""The logistic problem that the peers solve, from problem.npz. It needs NumPy alone."""

import numpy as np

ACCURACY = 1e-5
with np.load("problem.npz") as stored:
    X, Y, OWNERS, BEST = (stored[name] for name in ("x", "y", "owners", "best"))
AGENTS = int(OWNERS.max()) + 1
SHARDS = [(X[agent == OWNERS], Y[agent == OWNERS]) for agent in range(AGENTS)]
#: The last column is the intercept's, which has no penalty.
PENALTY = np.r_[np.ones(X.shape[1] - 1), 0] / len(X)


def gradient(agent: int, w: np.ndarray) -> np.ndarray:
    """Of this agent's mean loss plus the penalty."""
    x, y = SHARDS[agent]
    return (0.5 + 0.5 * np.tanh(x @ w / 2) - y) @ x / len(y) + PENALTY * w


def error(w: np.ndarray) -> float:
    return float(np.linalg.norm(X @ w - BEST) / np.linalg.norm(BEST))
