"""One agent's objective f_i in flat coordinates, from a closure or from a closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.optim.numerics.metric import make_definite, plus_diagonal
from fedcons.optim.numerics.parameters import Parameters, float64_on_cpu
from fedcons.optim.numerics.penalty import Penalty

Closure = Callable[[], Any]
#: Past this many parameters a model is wide, and its metrics are diagonal.
DENSE_LIMIT = 1000
_MAX_POWER_STEPS = 30


@runtime_checkable
class ClosedForm(Protocol):
    """A closure that also computes its derivatives at any flat point, without autograd.

    The built-in losses are such closures. One that is not smooth, as the hinge is not, is a maximum
    over a dual variable for each row. Only then are the last four methods called.
    """

    smooth: bool
    quadratic: bool
    #: Whether the loss can fall for ever, as the logistic loss does on separable rows.
    can_fall_for_ever: bool
    #: Whether it hides its rows. Its Hessians are then blurred, but not the products with them.
    blurred: bool

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""

    def gradient_error(self, x: np.ndarray, since: np.ndarray | None) -> np.ndarray:
        """Return what blurs the gradient at x, after a step from `since`. It is 0 at that point."""

    def curvature(self, x: np.ndarray, diagonal: bool = ..., exact: bool = ...) -> np.ndarray:
        """Return the Hessian or its diagonal, perhaps from a sample of the rows unless `exact`."""

    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the Hessian times `direction`."""

    def sharpened(self, sharpness: float) -> "ClosedForm":
        """Return the same loss, with the curvature of a sharper or softer smoothing."""

    def envelope(self, duals: np.ndarray | None, stiffness: float) -> "ClosedForm":
        """Return the smooth envelope about the dual variables, which start at 0."""

    def next_duals(self, x: np.ndarray, duals: np.ndarray | None, stiffness: float) -> np.ndarray:
        """Return the dual variables at which that envelope takes its value at x."""

    def minorant(self, x: np.ndarray, duals: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value at x and the slope of the plane below the loss that `duals` define."""


@dataclass
class Problem:
    """One agent's objective, f_i = scale · loss + (decay/2)·x² + penalty.

    The `Replica` makes it from the parameter groups, and each step gives it the loss by `use`.
    None of its methods sends anything.
    """

    parameters: Parameters
    scale: float
    decay: np.ndarray
    penalty: Penalty
    #: Whether some agent has a set of its own, so that every agent's metric must be scalar.
    private: bool
    #: The user's `curvature` argument.
    offered_curvature: Closure | None
    closure: Closure | None = None
    #: The closure again, if it is a `ClosedForm`.
    closed_form: ClosedForm | None = None
    #: What the closure returned first in this step.
    first_loss: torch.Tensor | float | None = None

    def use(self, closure: Closure | None) -> None:
        """Begin a step with this closure."""
        if closure is not self.closure:  # testing for a protocol is slow
            self.closure = closure
            self.closed_form = closure if isinstance(closure, ClosedForm) else None
        self.first_loss = None

    def with_loss(self, closed_form: ClosedForm) -> "Problem":
        """Return the same problem with another loss, such as a smoothing of this one."""
        return replace(self, closed_form=closed_form)

    @property
    def has_curvature(self) -> bool:
        """Whether a Hessian is at hand, and the methods may use it as a metric."""
        is_at_hand = self.closed_form is not None or self.offered_curvature is not None
        return is_at_hand and not self.private

    @property
    def quadratic(self) -> bool:
        return self.closed_form is not None and self.closed_form.quadratic

    @property
    def blurred(self) -> bool:
        return self.closed_form is not None and self.closed_form.blurred

    @property
    def nonsmooth_form(self) -> ClosedForm | None:
        """The closed form, if there is one and it is not smooth."""
        if self.closed_form is None or self.closed_form.smooth:
            return None
        return self.closed_form

    @property
    def smooth(self) -> bool:
        """Whether the loss is smooth, as a plain closure is taken to be."""
        return self.nonsmooth_form is None

    @property
    def may_lack_optimum(self) -> bool:
        """Whether the loss can fall for ever, and no penalty holds it back."""
        is_penalised = self.decay.any() or self.penalty.l1.any()
        return (
            self.closed_form is not None and self.closed_form.can_fall_for_ever and not is_penalised
        )

    @property
    def wide(self) -> bool:
        return self.parameters.size > DENSE_LIMIT

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and gradient of f_i less its penalty.

        Without a closure the loss counts as 0, and its gradient is `.grad` as the user left it.
        """
        loss: torch.Tensor | float
        if self.closed_form is not None:
            loss, gradient = self.closed_form.evaluate(x)
        else:
            loss = 0.0 if self.closure is None else self._call(self.closure, x)
            gradient = self.parameters.gradient()
        if self.first_loss is None:
            self.first_loss = loss
        value = loss.item() if isinstance(loss, torch.Tensor) else float(loss)
        decay_gradient = self.decay * x
        decay_value = 0.5 * float(decay_gradient @ x)
        return self.scale * value + decay_value, self.scale * gradient + decay_gradient

    def _call(self, closure: Closure, x: np.ndarray) -> torch.Tensor | float:
        """Run a plain closure at x, which leaves the gradient in `.grad`, and return its loss."""
        self.parameters.write(x)
        for tensor in self.parameters.tensors:
            tensor.grad = None
        with torch.enable_grad():
            loss = closure()
        if loss is None:
            raise TypeError("the closure must call backward() and return the loss")
        return loss

    def curvature(self, x: np.ndarray, dense: bool = False, exact: bool = False) -> np.ndarray:
        """Return the scaled loss's Hessian, without the decay.

        Unless `dense`, that is only its diagonal for a wide model, or if the user offers no more.
        Unless `exact`, it may come from a sample of the rows.
        """
        if self.closed_form is not None:
            only_diagonal = self.wide and not dense
            return self.scale * self.closed_form.curvature(x, only_diagonal, exact)
        size = len(x)
        if self.offered_curvature is None:
            columns = np.array([self.curvature_product(x, unit) for unit in np.eye(size)])
            return (columns + columns.T) / 2 - np.diag(self.decay)
        self.parameters.write(x)
        with torch.enable_grad():
            offered = float64_on_cpu(self.offered_curvature()).numpy(force=True)
        if offered.shape not in ((size,), (size, size)):
            raise InputError(
                f"curvature() returned shape {offered.shape}; with {size} trainable values it "
                f"must be ({size}, {size}), or ({size},) for a diagonal"
            )
        if dense and offered.ndim == 1:
            offered = np.diag(offered)
        return self.scale * offered

    def definite_curvature(self, curvature: np.ndarray) -> np.ndarray:
        """Add the decay to a curvature of the loss, and make the sum positive definite."""
        return make_definite(plus_diagonal(curvature, self.decay), self.penalty).matrix

    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return f_i's Hessian times `direction`, by central differences for a plain closure."""
        if self.closed_form is not None:
            product = self.closed_form.curvature_product(x, direction)
            return self.scale * product + self.decay * direction
        length = np.linalg.norm(direction)
        if length == 0:
            return direction
        h = self.parameters.eps ** (1 / 3) * (np.linalg.norm(x) or 1.0) / length
        _, ahead = self.evaluate(x + h * direction)
        _, behind = self.evaluate(x - h * direction)
        return (ahead - behind) / (2 * h)

    def largest_curvature(self, x: np.ndarray, diagonal: np.ndarray | float = 1.0) -> float:
        """Estimate the Hessian's largest eigenvalue relative to a diagonal, by power iteration.

        Returns 0 if that is not finite.
        """
        root = np.sqrt(diagonal)
        direction = np.random.default_rng(0).standard_normal(len(x))
        largest = 0.0
        for _ in range(_MAX_POWER_STEPS):
            unit = direction / np.linalg.norm(direction)
            direction = self.curvature_product(x, unit / root) / root
            previous = largest
            largest = float(np.linalg.norm(direction))
            if not math.isfinite(largest):
                return 0.0
            if largest <= 1.005 * previous:
                break
        return largest
