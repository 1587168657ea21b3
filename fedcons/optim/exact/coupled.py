"""The base of the methods whose constraints tie agents' own variables together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import NEVER, next_refresh
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.numerics.descent import Descent, Memory, Point
from fedcons.optim.numerics.optimality import Verdict, ratio
from fedcons.optim.numerics.parameters import flatten

Share = Callable[[], torch.Tensor]


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass
class _Dual:
    """The multipliers and the problem's scale: a value for each constraint once `start` has run."""

    y: np.ndarray = field(default_factory=_empty)
    equalities: int = 0
    gamma: np.ndarray = field(default_factory=_empty)
    steepness: np.ndarray = field(default_factory=_empty)  # the squared gradient, over agents
    memory: Memory = field(default_factory=Memory)
    #: Sums of squared changes since γ was last tuned, and the values that they are changes from.
    swings: np.ndarray = field(default_factory=_empty)
    last: np.ndarray | None = None
    due: int = 0


@dataclass(eq=False)
class CoupledIteration(NeighbourIteration):
    """G(x) is this agent's share of the constraints: equalities first, then inequalities."""

    equality: Share | None
    inequality: Share | None
    needs_closure, shares_model = True, False

    def reset(self) -> None:
        for name, share in (("equality", self.equality), ("inequality", self.inequality)):
            if share is not None and not callable(share):
                raise InputError(f"{name} must be a function that returns a tensor, not {share!r}")
        super().reset()
        self.checks.patience = 1500  # constraints that cannot be met never freeze the multipliers
        self.dual = self.register_state("coupling", _Dual())

    @property
    def multipliers(self) -> np.ndarray:
        return self.dual.y

    def accuracy(self, start: float) -> float:
        """How closely to solve the local problem."""
        return 0.01 * start

    def _evaluate(self) -> list[torch.Tensor]:
        with torch.enable_grad():
            shares = [torch.as_tensor(f() if f else []) for f in (self.equality, self.inequality)]
            return [share.double().reshape(-1) for share in shares]

    def linearise(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """G at the parameters' present values, and y ↦ Jᵀy there."""
        with torch.enable_grad():
            shares = torch.cat(self._evaluate())
        tensors = self.problem.parameters.tensors

        def pull_back(y: np.ndarray) -> np.ndarray:
            if not shares.requires_grad:
                return np.zeros(len(self.x))
            options = {"retain_graph": True, "materialize_grads": True}
            return flatten(torch.autograd.grad(shares, tensors, torch.from_numpy(y), **options))

        return shares.numpy(force=True), pull_back

    def project_multipliers(self, y: np.ndarray) -> np.ndarray:
        """Π: an inequality's multiplier is never negative."""
        count = self.dual.equalities
        return np.concatenate([y[:count], np.maximum(y[count:], 0)])

    def set_up_constraints(self, x: np.ndarray) -> np.ndarray:
        """Agree on the constraints and guess γ from the slopes at x. Returns G(x)."""
        s, problem, network = self.dual, self.problem, self.network
        _, gradient = problem.evaluate(x)
        s.equalities, inequalities = map(len, self._evaluate())
        network.agree(
            {"the number of equalities": s.equalities, "the number of inequalities": inequalities}
        )
        shares, pull_back = self.linearise()
        rows = np.array([np.sum(pull_back(unit) ** 2) for unit in np.eye(len(shares))])
        curvature = problem.largest_curvature(x)
        problem.parameters.write(x)
        steepness, curvature, slope, sizes = network.mean(
            Purpose.CONSTRAINTS, rows, curvature, gradient @ gradient, shares**2
        )
        s.steepness = np.where(steepness > 0, steepness, 1.0)
        # Where the loss is linear, a likely multiplier over a likely violation has γ's units.
        guess = curvature / s.steepness if curvature > 0 else np.sqrt(slope / s.steepness / sizes)
        usable = (guess > 0) & (guess < np.inf)
        s.gamma = math.sqrt(network.graph.gap) * np.where(usable, guess, 1.0)
        s.y, s.swings, s.due = np.zeros(len(shares)), np.zeros((2, len(shares))), 4
        return shares

    def minimise(
        self,
        x: np.ndarray,
        u: np.ndarray,
        gamma: np.ndarray,
        centre: np.ndarray,
        alpha: float | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """argmin f(x) + |Π(u + γG(x))|²/(2γ) + |x − centre|²/(2α), from x. Returns it and G."""
        problem = self.problem
        # By default α is large: its term is a thousandth of the constraints' curvature.
        firmness = 1e-3 * gamma @ self.dual.steepness / len(x) if alpha is None else 1 / alpha
        seen: dict[bytes, tuple[Point, np.ndarray]] = {}

        def augmented(z: np.ndarray) -> Point:
            value, gradient = problem.evaluate(z)
            shares, pull_back = self.linearise()
            seen[z.tobytes()] = Point(z, value, gradient), shares
            y, away = self.project_multipliers(u + gamma * shares), z - centre
            value += 0.5 * (y @ (y / gamma) + firmness * (away @ away))
            return Point(z, value, gradient + pull_back(y) + firmness * away)

        descent = Descent(augmented, problem.penalty, problem.parameters.eps)
        found = descent.quasi_newton(x, self.dual.memory, self.accuracy)
        at, shares = seen[found.x.tobytes()]
        self.checked_gradient(at.x, at.value + shares.sum(), at.gradient)
        return at.x, np.nan_to_num(shares, posinf=0, neginf=0)

    def tune_gamma(self, shares: np.ndarray) -> None:
        """Move γ towards √gap over the dual's curvature, as the iterates themselves show it.

        G_i is the gradient of agent i's dual function at its y, so the ratio of their changes is
        that curvature, with bounds, L1 and nonlinear constraints all counted.
        """
        s, network, step = self.dual, self.network, self.steps
        now = np.array([s.y, shares])
        if s.last is not None:
            s.swings = s.swings + (now - s.last) ** 2
        s.last = now
        if step >= s.due:
            (swings,) = network.sum(Purpose.CONSTRAINTS, s.swings)
            wanted = np.sqrt(network.graph.gap * swings[0] / swings[1])
            factor = np.where(swings[0] > 0, np.clip(wanted / s.gamma, 1 / 5, 5), 1)
            s.gamma, s.swings = s.gamma * np.nan_to_num(factor, nan=1), np.zeros_like(now)
            s.due = max(step + 3, next_refresh(step)) if step < 500 else NEVER
            s.memory.clear()

    def violation(self) -> float:
        self.problem.parameters.write(self.x)
        return float(
            np.abs(
                self.project_multipliers(
                    self.network.sum(Purpose.CONSTRAINTS, self.linearise()[0])[0]
                )
            ).max()
        )

    def verify(self) -> Verdict:
        """Judge the KKT conditions at the mean multiplier, each relative to its own terms."""
        s, problem, network, x = self.dual, self.problem, self.network, self.x
        penalty = problem.penalty
        (y,) = network.mean(Purpose.MODEL, s.y)
        value, gradient = problem.evaluate(x)
        shares, pull_back = self.linearise()
        force = pull_back(y)
        slope = penalty.shortest_subgradient(x, gradient + force)
        firmness = s.gamma @ s.steepness
        if penalty.project is not None:
            slope = firmness * (x - penalty.prox(x - (gradient + force) / firmness, 1 / firmness))
        terms = gradient @ gradient + force @ force
        value, total, sizes, slope, terms, length = network.sum(
            Purpose.CONSTRAINTS,
            value + penalty.value(x),
            shares,
            np.abs(shares),
            slope @ slope,
            terms,
            x @ x,
        )
        # Shares and gradients can all vanish at the optimum, so x's own size counts too.
        sizes = sizes + np.sqrt(s.steepness * length)
        slack = np.abs(self.project_multipliers(y + s.gamma * total) - y) / s.gamma
        scale = math.sqrt(terms + 1e-4 * firmness**2 * length)
        errors = [*map(ratio, slack, sizes), ratio(math.sqrt(slope), scale)]
        # The cost moves with the violation times the price, so hold the violation tighter.
        error = max(errors) * (10 if problem.parameters.eps < 1e-10 else 1)
        if error <= self.tol:
            s.y = y
        return Verdict(x, error, value)
