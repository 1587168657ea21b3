"""How far a model is from the pooled optimum, in measures that do not depend on scale.

A judge's methods are called by all agents together, and give all of them the same verdict.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedcons.errors import NoOptimumError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.triangles import symmetric, triangle
from fedcons.optim.numerics.conjugate import ConjugateGradients
from fedcons.optim.numerics.descent import Point
from fedcons.optim.numerics.metric import Dense, make_definite, metric_of, plus_diagonal
from fedcons.optim.numerics.problem import ClosedForm, Problem

_CG_STEPS = 200
#: The least curvature, relative to the diagonal, that a direction is taken to have. With it, a
#: wide model's check sees as far as a narrow one's.
_WEAKEST = 2e-10
#: The looser measures count this much against the tolerance, which is 100 times the promise's.
_LENIENCE = 0.1


@dataclass
class Verdict:
    x: np.ndarray  # the model to keep if it is good enough
    error: float
    objective: float


@dataclass
class Origin:
    """Where the run began."""

    x: np.ndarray
    #: The loss's pooled Hessian there, which for a linear model is the norm of the scores.
    curvature: np.ndarray | None = None
    #: This agent's first gradient's length, when there is no closure to probe with.
    slope: float | None = None


def norm(v: np.ndarray) -> float:
    return float(np.linalg.norm(v))


def ratio(part: float, whole: float) -> float:
    return 0.0 if part == 0 else part / whole if whole > 0 and math.isfinite(whole) else math.inf


def _length(matrix: np.ndarray, v: np.ndarray) -> float:
    return math.sqrt(abs(v @ matrix @ v))


def _yardstick(size: float, travelled: float, value: float) -> float:
    """What a step's H-norm is set against.

    That is the model's own size, but a huge intercept must not excuse poor coefficients, and a
    model of zeros must be able to pass. √loss has the same units, and settles both.
    """
    noise = math.sqrt(2 * abs(value))
    return max(min(size, max(travelled, noise)), 1e-6 * max(noise, size))


def _has_run_off(problem: Problem, x: np.ndarray, now: np.ndarray, first: np.ndarray) -> bool:
    """Whether a direction has lost all its curvature, so that a tiny step proves nothing."""
    (free,) = ((problem.penalty.low < x) & (x < problem.penalty.high)).nonzero()
    now, first = now[np.ix_(free, free)], first[np.ix_(free, free)]
    scales = np.sqrt(np.where(first.diagonal() > 0, first.diagonal(), 1))
    values, vectors = np.linalg.eigh(first / np.outer(scales, scales))
    sound = values > 1e-6
    basis = vectors[:, sound] / np.sqrt(values[sound]) / scales[:, None]
    return bool(sound.any() and np.linalg.eigvalsh(basis.T @ now @ basis)[0] < 1e-9)


def _gradient_scale(problem: Problem, x: np.ndarray, gradient: np.ndarray) -> float:
    """How long this agent's gradient is, here or a model's length away."""
    shrunk = problem.evaluate(0.9 * x)[1]
    change = 10 * np.linalg.norm(gradient - shrunk)
    return float(max(np.linalg.norm(gradient), change if math.isfinite(change) else 0))


@dataclass
class Judge:
    problem: Problem
    network: Network
    origin: Origin
    tol: float

    def by_newton(self, at: Point, hessian: np.ndarray) -> Verdict:
        """Judge a point by its pooled proximal Newton step, which also makes its zeros exact."""
        problem, origin = self.problem, self.origin
        penalty, full = problem.penalty, plus_diagonal(hessian, problem.decay)
        objective = at.value + penalty.value(at.x)
        if not (at.finite and np.isfinite(hessian).all()):
            return Verdict(at.x, math.inf, math.nan)
        matrix, flat = make_definite(full, penalty)
        target = Dense(matrix).prox_step(at.x, at.gradient, penalty)
        step, errors = target - at.x, []
        first = hessian if origin.curvature is None else origin.curvature
        # The Hessian alone would overlook rows that the model is sure of.
        for matrix in (full, first):
            scale = _yardstick(_length(matrix, at.x), _length(matrix, at.x - origin.x), at.value)
            errors.append(ratio(_length(matrix, step), scale))
        if flat is not None:  # the step cannot show a slope along these, so nothing may be left
            left = penalty.shortest_subgradient(target, at.gradient + full @ step)
            errors.append(0.01 * ratio(norm(left @ flat), scale))
        if problem.may_lack_optimum:
            flattened = _length(full, step) < 1e-4 * _length(first, step)
            if (flattened and errors[1] > 1e-5) or _has_run_off(problem, at.x, full, first):
                raise NoOptimumError
        return Verdict(target, max(errors), objective)

    def mean_of(self, x: np.ndarray, duals: np.ndarray | None = None) -> Verdict:
        """Judge the mean of the agents' models by the best test that the problem allows."""
        problem, network, own = self.problem, self.network, x
        x = np.clip(network.mean(Purpose.MODEL, own)[0], problem.penalty.low, problem.penalty.high)
        if problem.private or problem.closure is None:
            return self._by_stationarity(own, x)
        if form := problem.nonsmooth_form:
            return self.by_duality_gap(form, x, duals)
        return self.at_common_point(x)

    def at_common_point(self, x: np.ndarray) -> Verdict:
        """Judge a smooth problem at a point that all agents have."""
        problem, network, origin = self.problem, self.network, self.origin
        value, gradient = problem.evaluate(x)
        if problem.closed_form is None or problem.wide:
            return self.by_conjugate_gradients(
                Point(x, *network.mean(Purpose.DERIVATIVES, value, gradient)), gradient
            )
        if origin.curvature is None:
            first = problem.curvature(origin.x)
            origin.curvature = symmetric(
                network.mean(Purpose.DERIVATIVES, triangle(first))[0], first
            )
        if problem.quadratic:
            return self.by_newton(
                Point(x, *network.mean(Purpose.DERIVATIVES, value, gradient)), origin.curvature
            )
        local = problem.curvature(x)
        value, gradient, packed = network.mean(
            Purpose.DERIVATIVES, value, gradient, triangle(local)
        )
        return self.by_newton(Point(x, value, gradient), symmetric(packed, local))

    def by_conjugate_gradients(
        self, at: Point, own: np.ndarray | None = None, scales: np.ndarray | None = None
    ) -> Verdict:
        """Estimate the Newton step, at a tree sum per product. `own` is this agent's gradient."""
        problem, origin, x = self.problem, self.origin, at.x
        if not at.finite:
            return Verdict(x, math.inf, math.nan)
        if problem.may_lack_optimum and abs(at.value) < 1e-12:
            raise NoOptimumError
        bent, slope_scale = problem.curvature_product(x, x), 0.0
        if problem.closed_form is None:
            slope_scale = _gradient_scale(
                problem, x, problem.evaluate(x)[1] if own is None else own
            )
        local = problem.curvature(x) if scales is None and problem.has_curvature else np.zeros(0)
        away = x - origin.x
        travelled = away @ (problem.curvature_product(x, away) if origin.x.any() else bent)
        sums = x @ bent, travelled, slope_scale, triangle(local)
        size, travelled, slope_scale, packed = self.network.mean(Purpose.DERIVATIVES, *sums)
        if local.size:
            scales = problem.definite_curvature(symmetric(packed, local))
        at, solver, free = self._newton_system(at, scales)
        x, scale = at.x, _yardstick(math.sqrt(abs(size)), math.sqrt(abs(travelled)), at.value)
        # A kink in a closure's loss looks like endless curvature, so its gradient must vanish too.
        error = floor = (
            0 if problem.closed_form else _LENIENCE * ratio(norm(solver.remainder), slope_scale)
        )
        # What is left could all lie in the weakest direction. The promise is 100 times tol.
        unseen = (
            0.0
            if scales is None or not problem.closed_form
            else ratio(0.01, scale * self._weakest(scales, free))
        )

        def hidden() -> float:
            return solver.left and unseen * math.sqrt(solver.left)

        while solver.left > 1e-4 * solver.first or hidden() > self.tol:
            stiff = ratio(math.sqrt(solver.energy), scale)
            hopeless = (stiff if problem.may_lack_optimum else error) > 1e3 * self.tol
            if hopeless or solver.steps >= min(_CG_STEPS, 2 * len(x)):
                break
            if not solver.advance():  # flat or concave: only the gradient can tell
                error = max(error, 0 if problem.closed_form is None else math.inf)
                break
            plain = _LENIENCE * ratio(norm(solver.step), norm(x)) * (size > 1e-12 * abs(at.value))
            error = max(floor, ratio(math.sqrt(solver.energy), scale), plain if plain > 0 else 0)
        if problem.may_lack_optimum:
            error = max(error, _LENIENCE * self._in_scores(solver.step, solver.energy, scale))
            if error <= self.tol:
                self._require_held(x, scales, free, scale)
        error = max(error, hidden()) if error <= self.tol else error
        return Verdict(x, error, at.value + problem.penalty.value(x))

    def _product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        own = self.problem.curvature_product(x, direction)
        return self.network.mean(Purpose.DERIVATIVES, own)[0]

    def _solver(
        self, x: np.ndarray, scales: np.ndarray | None, free: np.ndarray, target: np.ndarray
    ) -> ConjugateGradients:
        metric = metric_of(1.0 if scales is None else scales)
        return ConjugateGradients(
            lambda v: self._product(x, v) * free, lambda v: metric.solve(v) * free, target
        )

    def _newton_system(
        self, at: Point, scales: np.ndarray | None
    ) -> tuple[Point, ConjugateGradients, np.ndarray]:
        """One pooled prox step first puts values that rounding left near a kink exactly on it."""
        problem, penalty, free = self.problem, self.problem.penalty, np.ones(len(at.x), dtype=bool)
        if penalty.separable:
            stiffness = self._largest_curvature(at.x) if scales is None else scales
            stepped = metric_of(stiffness).prox_step(at.x, at.gradient, penalty)
            kink = (stepped <= penalty.low) | (stepped >= penalty.high)
            kink |= (stepped == 0) & (penalty.l1 > 0)
            if (snapped := np.where(kink, stepped, at.x)).tobytes() != at.x.tobytes():
                at = Point(
                    snapped, *self.network.mean(Purpose.DERIVATIVES, *problem.evaluate(snapped))
                )
            free = np.less(*penalty.face(at.x, penalty.shortest_subgradient(at.x, at.gradient)))
        return (
            at,
            self._solver(at.x, scales, free, -penalty.shortest_subgradient(at.x, at.gradient)),
            free,
        )

    def _largest_curvature(self, x: np.ndarray) -> float:
        return self.network.max(Purpose.STEP, self.problem.largest_curvature(x))[0] or 1.0

    def _weakest(self, scales: np.ndarray, free: np.ndarray) -> float:
        """The root of the least curvature that a direction can have, relative to the diagonal."""
        ridges = (self.problem.decay / (scales if scales.ndim == 1 else scales.diagonal()))[free]
        return math.sqrt(max(ridges[ridges > 0].min() if ridges.any() else 0, _WEAKEST))

    def _in_scores(
        self, move: np.ndarray, energy: float, scale: float, least: float = 1e-5
    ) -> float:
        """A move's relative length in the scores, which count the rows that the model is sure of.

        Raises if it is long there, and costs nothing: `energy` is its square in the Hessian.
        """
        length = math.sqrt(abs(move @ self._product(self.origin.x, move)))
        if math.sqrt(abs(energy)) < 1e-3 * length and length > least * scale:
            raise NoOptimumError
        return ratio(length, scale)

    def _require_held(
        self, x: np.ndarray, scales: np.ndarray | None, free: np.ndarray, scale: float
    ) -> None:
        """Raise if a part of x has run so far that neither slope nor curvature is left there."""
        solver = self._solver(x, scales, free, self._product(x, x * free) * free)
        while solver.left > 1e-12 * solver.first and solver.steps < _CG_STEPS and solver.advance():
            pass
        loose = x * free - solver.step
        self._in_scores(loose, loose @ solver.remainder, scale, least=1e-2)

    def _by_stationarity(self, own: np.ndarray, x: np.ndarray) -> Verdict:
        """By the sum of each agent's gradient and normal-cone term, and its distance from x."""
        problem, penalty, origin = self.problem, self.problem.penalty, self.origin
        value, gradient = problem.evaluate(x)
        inside, normal = penalty.witness or (own, 0.0)
        scale = _gradient_scale(problem, x, gradient) if problem.closure else origin.slope or 0.0
        away = [norm(inside - x)]
        (far,), value, total, scale = self.network.max_and_mean(
            Purpose.DERIVATIVES, away, value, gradient + normal, scale
        )
        size = float(max(np.linalg.norm(x), 1e-3 * np.linalg.norm(origin.x)))
        error = max(ratio(norm(total), scale), ratio(far, size))
        if penalty.l1.any():
            x = np.where((penalty.l1 > 0) & (np.abs(x) <= far), 0, x)
        # Nothing here knows the condition number, so in float64 allow for a large one.
        error *= 10 if problem.parameters.eps < 1e-10 else 1
        return Verdict(x, error, value + penalty.value(x))

    def by_duality_gap(self, form: ClosedForm, x: np.ndarray, duals: np.ndarray | None) -> Verdict:
        """Judge a loss with kinks by how far its objective can still fall, relative to itself.

        The duals give a plane below the loss. That plane plus the penalties, minimised within a
        model's length of x, bounds the optimum from below.
        """
        penalty, decay, scale = self.problem.penalty, self.problem.decay, self.problem.scale
        x = np.where((penalty.l1 > 0) & (np.abs(x) <= 1e-7 * np.abs(x).max()), 0, x)
        x = np.clip(x, penalty.low, penalty.high)
        loss, slope = form.evaluate(x)
        below, slope = (loss, slope) if duals is None else form.minorant(x, duals)
        loss, below, slope = self.network.mean(
            Purpose.DERIVATIVES, *(scale * part for part in (loss, below, slope))
        )
        reach = 1 + np.abs(x).max()
        firmness = np.maximum(decay, 1e-200)
        z = np.clip(penalty.separable_prox(-slope / firmness, 1 / firmness), x - reach, x + reach)
        fall = -(slope + decay * (x + z) / 2) @ (z - x) - penalty.change(x, z)
        objective = loss + 0.5 * (decay * x) @ x + penalty.value(x)
        return Verdict(x, ratio(max(loss - below + fall, 0), max(objective, 1e-9)), objective)
