"""Derivatives that are good enough to step by, and too rough to read rows from.

An entry of a Hessian is a sum over the rows that have two terms, which may be very few. And the
gradients at several models are as many equations for the rows of a small level. So a study may add
random error to both. The gradient's shrinks with the steps, so the fit still ends at the optimum.

The exact values, which no other site has, seed the errors. So repeating a run gives the same
result, and no second draw to average the first with.
"""

import hashlib

import numpy as np

#: With this many vectors for each parameter, every curvature is 0.3 to 2 times the true one.
_VECTORS_PER_PARAMETER = 6
#: A small model gets more, since it then needs fewer steps.
_FEWEST_VECTORS = 200
#: The relative error in each row's part of a change of the gradient.
_SLOPE_ERROR = 0.1


def _generator_seeded_by(secret: np.ndarray) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(hashlib.sha256(secret.tobytes()).digest(), "big"))


def blur(hessian: np.ndarray) -> np.ndarray:
    """Return a Wishart draw whose mean is this Hessian, or do the like to a Hessian's diagonal.

    That is the mean outer product of p random vectors whose covariance is the Hessian. Entry (a, b)
    is off by about √(H_aa·H_bb / p), however few rows stand behind it. A flat direction stays flat.
    """
    if not np.isfinite(hessian).all():
        return np.full_like(hessian, np.nan)
    size, generator = len(hessian), _generator_seeded_by(hessian)
    if hessian.ndim == 1:
        return hessian * generator.chisquare(_FEWEST_VECTORS, size) / _FEWEST_VECTORS

    scales = np.sqrt(hessian.diagonal().clip(0))
    divisors = np.where(scales > 0, scales, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / np.outer(divisors, divisors))
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T * scales
    count = max(_FEWEST_VECTORS, _VECTORS_PER_PARAMETER * size)
    vectors = generator.standard_normal((count, size)) @ root
    return np.asarray(vectors.T @ vectors / count)


def slope_errors(changes: np.ndarray) -> np.ndarray:
    """Return what to add to the rows' slopes, given how far the last step has changed each."""
    factors = _generator_seeded_by(changes).normal(0, _SLOPE_ERROR, (len(changes), 1))
    return np.asarray(factors * changes)
