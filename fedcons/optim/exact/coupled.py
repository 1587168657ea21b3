"""The base of the methods whose constraints tie agents' own variables together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import next_refresh
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.exact.stopping import NEVER
from fedcons.optim.numerics.descent import Descent, Memory, Point
from fedcons.optim.numerics.parameters import flatten, float64_on_cpu
from fedcons.optim.numerics.verdict import Verdict, ratio

#: Returns an agent's share of some constraints, at its parameters' present values.
Share = Callable[[], torch.Tensor]
#: The steps at which γ is first tuned, and from which it no longer is.
_FIRST_TUNING = 4
_LAST_TUNING = 500


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass
class _Dual:
    """The multipliers and the constraints' scales. The fields are part of the saved state.

    The arrays are empty until `set_up_constraints` gives them a value for each constraint.
    """

    #: This agent's estimate of the multipliers.
    y: np.ndarray = field(default_factory=_empty)
    #: How many of the constraints are equalities.
    equalities: int = 0
    gamma: np.ndarray = field(default_factory=_empty)
    #: The squared length of the constraint's gradient at the start, averaged over the agents.
    steepness: np.ndarray = field(default_factory=_empty)
    memory: Memory = field(default_factory=Memory)
    #: Two rows, for y and for G: the sums of their squared changes since γ was last tuned.
    swings: np.ndarray = field(default_factory=_empty)
    #: Two rows likewise: their values at the last step.
    last: np.ndarray | None = None
    #: The step at which γ is next tuned.
    due: int = 0


@dataclass(frozen=True)
class Constraints:
    """An agent's share G of the constraints at one point, with autograd's graph of it."""

    values: torch.Tensor
    parameters: list[torch.Tensor]

    @property
    def shares(self) -> np.ndarray:
        return self.values.numpy(force=True)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        """Return the gradient of y·G in the parameters."""
        if not self.values.requires_grad:
            return np.zeros(sum(tensor.numel() for tensor in self.parameters))
        gradients = torch.autograd.grad(
            self.values,
            self.parameters,
            torch.from_numpy(y),
            retain_graph=True,
            materialize_grads=True,
        )
        return flatten(gradients)


def relative_move(before: np.ndarray, after: np.ndarray) -> float:
    """Return how far the iterate has moved, which an exchange of multipliers cannot see."""
    return float(np.linalg.norm(after - before) / (np.linalg.norm(before) or 1))


def _call(share: Share | None) -> torch.Tensor:
    """Return a share as a flat float64 tensor, which is empty if there is none."""
    with torch.enable_grad():
        return float64_on_cpu([] if share is None else share()).reshape(-1)


@dataclass(eq=False)
class CoupledIteration(NeighbourIteration):
    """An iteration that minimises Σ f_i(x_i) subject to Σ G_i(x_i) = 0 or ≤ 0.

    Each agent has variables of its own, and the agents exchange only estimates y of the
    multipliers. G(x) is this agent's share of the constraints: equalities first, then inequalities.
    """

    equality: Share | None
    inequality: Share | None
    needs_closure = True
    shares_model = False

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

    def accuracy(self, first_distance: float) -> float:
        """Say how near 0 the local problem's subdifferential must come, given how far it starts."""
        return 0.01 * first_distance

    def constraints(self) -> Constraints:
        """Evaluate G at the parameters' present values, where `problem.evaluate` leaves them."""
        with torch.enable_grad():
            values = torch.cat([_call(self.equality), _call(self.inequality)])
        return Constraints(values, self.problem.parameters.tensors)

    def constraints_at(self, x: np.ndarray) -> Constraints:
        self.problem.parameters.write(x)
        return self.constraints()

    def project_multipliers(self, y: np.ndarray) -> np.ndarray:
        """Return Π(y), in which no inequality's multiplier is negative."""
        count = self.dual.equalities
        return np.concatenate([y[:count], np.maximum(y[count:], 0)])

    def set_up_constraints(self, x: np.ndarray) -> np.ndarray:
        """Agree on the constraints, guess γ from the slopes at x, and return G(x).

        A method calls it in its first step, since the closure is not known before.
        """
        dual, problem, network = self.dual, self.problem, self.network
        _, gradient = problem.evaluate(x)
        dual.equalities = len(_call(self.equality))
        inequalities = len(_call(self.inequality))
        network.agree(
            {
                "the number of equalities": dual.equalities,
                "the number of inequalities": inequalities,
            }
        )
        constraints = self.constraints()
        shares = constraints.shares
        count = len(shares)
        own_steepness = np.array([np.sum(constraints.gradient(y) ** 2) for y in np.eye(count)])
        own_curvature = problem.largest_curvature(x)
        problem.parameters.write(x)
        steepness, curvature, squared_gradient, squared_shares = network.mean(
            Purpose.CONSTRAINTS, own_steepness, own_curvature, gradient @ gradient, shares**2
        )

        dual.steepness = np.where(steepness > 0, steepness, 1.0)
        if curvature > 0:
            guess = curvature / dual.steepness
        else:  # the loss is linear, but a likely multiplier over a likely violation has γ's units
            guess = np.sqrt(squared_gradient / dual.steepness / squared_shares)
        usable = (guess > 0) & (guess < np.inf)
        dual.gamma = math.sqrt(network.graph.gap) * np.where(usable, guess, 1.0)
        dual.y = np.zeros(count)
        dual.swings = np.zeros((2, count))
        dual.due = _FIRST_TUNING
        return shares

    def minimise(
        self,
        x: np.ndarray,
        u: np.ndarray,
        gamma: np.ndarray,
        centre: np.ndarray,
        alpha: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minimise f(z) + |Π(u + γG(z))|²/(2γ) + |z − centre|²/(2α) from x. Return z and G(z)."""
        problem = self.problem
        # By default α is large: its term is a thousandth of the constraints' curvature.
        inverse_alpha = 1e-3 * gamma @ self.dual.steepness / len(x) if alpha is None else 1 / alpha
        # f and G at each point tried, by its bytes, since the solver returns only the whole sum.
        evaluated: dict[bytes, tuple[Point, np.ndarray]] = {}

        def augmented_lagrangian(z: np.ndarray) -> Point:
            value, gradient = problem.evaluate(z)
            constraints = self.constraints()
            shares = constraints.shares
            evaluated[z.tobytes()] = Point(z, value, gradient), shares
            y = self.project_multipliers(u + gamma * shares)
            move = z - centre
            value += 0.5 * (y @ (y / gamma) + inverse_alpha * (move @ move))
            return Point(z, value, gradient + constraints.gradient(y) + inverse_alpha * move)

        descent = Descent(augmented_lagrangian, problem.penalty, problem.parameters.eps)
        found = descent.quasi_newton(x, self.dual.memory, self.accuracy)
        at, shares = evaluated[found.x.tobytes()]
        self.checked_gradient(at.x, at.value + shares.sum(), at.gradient)
        return at.x, np.nan_to_num(shares, posinf=0, neginf=0)

    def tune_gamma(self, shares: np.ndarray) -> None:
        """Move γ towards √gap over the dual's curvature, as the iterates themselves show it.

        G_i is the gradient of agent i's dual function at its y, so the ratio of their changes is
        that curvature, with bounds, L1 and nonlinear constraints all counted.
        """
        dual, network, step = self.dual, self.network, self.steps
        now = np.array([dual.y, shares])
        if dual.last is not None:
            dual.swings = dual.swings + (now - dual.last) ** 2
        dual.last = now
        if step < dual.due:
            return
        (swings,) = network.sum(Purpose.CONSTRAINTS, dual.swings)
        of_y, of_shares = swings
        wanted = np.sqrt(network.graph.gap * of_y / of_shares)
        factor = np.where(of_y > 0, np.clip(wanted / dual.gamma, 1 / 5, 5), 1)
        dual.gamma = dual.gamma * np.nan_to_num(factor, nan=1)
        dual.swings = np.zeros_like(now)
        dual.due = max(step + 3, next_refresh(step)) if step < _LAST_TUNING else NEVER
        dual.memory.clear()

    def violation(self) -> float:
        (total,) = self.network.sum(Purpose.CONSTRAINTS, self.constraints_at(self.x).shares)
        return float(np.abs(self.project_multipliers(total)).max())

    def verify(self) -> Verdict:
        """Test the KKT conditions at the mean multiplier, each relative to its own terms."""
        dual, problem, network, x = self.dual, self.problem, self.network, self.x
        (y,) = network.mean(Purpose.MODEL, dual.y)
        value, gradient = problem.evaluate(x)
        constraints = self.constraints()
        force = constraints.gradient(y)
        curvature = dual.gamma @ dual.steepness
        slope = self._slope(gradient + force, curvature)
        objective, total, total_magnitude, squared_slope, squared_terms, squared_x = network.sum(
            Purpose.CONSTRAINTS,
            value + problem.penalty.value(x),
            constraints.shares,
            np.abs(constraints.shares),
            slope @ slope,
            gradient @ gradient + force @ force,
            x @ x,
        )

        # Shares and gradients can all vanish at the optimum, so x's own size counts in each scale.
        violations = np.abs(self.project_multipliers(y + dual.gamma * total) - y) / dual.gamma
        violation_scales = total_magnitude + np.sqrt(dual.steepness * squared_x)
        slope_scale = math.sqrt(squared_terms + 1e-4 * curvature**2 * squared_x)
        errors = list(map(ratio, violations, violation_scales))
        errors.append(ratio(math.sqrt(squared_slope), slope_scale))
        error = max(errors)
        if problem.parameters.are_float64:
            error *= 10  # the cost moves with the violation times the price, so hold it tighter
        if error <= self.tol:
            dual.y = y
        return Verdict(x, error, objective)

    def _slope(self, gradient: np.ndarray, curvature: float) -> np.ndarray:
        """Return what the penalty leaves of the Lagrangian's gradient at the iterate."""
        penalty, x = self.problem.penalty, self.x
        if penalty.project is None:
            return penalty.shortest_subgradient(x, gradient)
        return curvature * (x - penalty.prox(x - gradient / curvature, 1 / curvature))
