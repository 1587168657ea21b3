"""What a test of optimality starts from and ends with, and the relative measures that it uses."""

import math
from dataclasses import dataclass

import numpy as np

from fedcons.optim.numerics.problem import Problem

#: The relative error that is accepted of parameters in float64, unless `tol` says otherwise.
DEFAULT_TOL = 1e-7


@dataclass
class Verdict:
    """The outcome of a test of optimality."""

    #: The model to keep if the error is small enough. The test may have improved it.
    x: np.ndarray
    #: The relative error, which is held against `tol`.
    error: float
    objective: float


@dataclass
class Origin:
    """Where the run began, which gives the tests a scale. The fields are in the saved state."""

    x: np.ndarray
    #: The loss's pooled Hessian there, which for a linear model is the norm of the scores.
    curvature: np.ndarray | None = None
    #: This agent's first gradient's length, when there is no closure to probe with.
    slope: float | None = None


def norm(v: np.ndarray) -> float:
    return float(np.linalg.norm(v))


def ratio(part: float, whole: float) -> float:
    """Return part/whole. That is 0 if the part is, and else infinite if the whole is no scale."""
    if part == 0:
        return 0.0
    if whole > 0 and math.isfinite(whole):
        return part / whole
    return math.inf


def reference_length(size: float, distance: float, value: float) -> float:
    """Return what a step's H-norm is set against, given the model's and its distance from `Origin`.

    That is the model's own size, but a huge intercept must not excuse poor coefficients, and a
    model of zeros must be able to pass. √loss has the same units, and settles both.
    """
    noise = math.sqrt(2 * abs(value))
    return max(min(size, max(distance, noise)), 1e-6 * max(noise, size))


def gradient_scale(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    """Return how long this agent's gradient is, here or a model's length away."""
    _, nearby = problem.evaluate(0.9 * x)
    change = 10 * np.linalg.norm(gradient - nearby)
    if not math.isfinite(change):
        return norm(gradient)
    return float(max(np.linalg.norm(gradient), change))
