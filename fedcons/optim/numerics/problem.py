"""One agent's objective f_i in flat coordinates, from a closure or from a closed form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.optim.numerics.metric import make_definite, plus_diagonal
from fedcons.optim.numerics.parameters import Parameters
from fedcons.optim.numerics.penalty import Penalty

Closure = Callable[[], Any]
#: Past this many parameters, metrics are diagonal.
DENSE_LIMIT = 1000


@runtime_checkable
class ClosedForm(Protocol):
    """A closure that also computes its derivatives at any flat point, without autograd."""

    smooth: bool
    quadratic: bool
    can_escape: bool

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]: ...
    def curvature(self, x: np.ndarray, diagonal: bool = ..., exact: bool = ...) -> np.ndarray: ...
    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray: ...

    # A loss that is not smooth is a maximum over dual variables, and has these too.
    def sharpened(self, sharpness: float) -> "ClosedForm": ...
    def envelope(self, duals: np.ndarray | None, stiffness: float) -> "ClosedForm": ...
    def next_duals(
        self, x: np.ndarray, duals: np.ndarray | None, stiffness: float
    ) -> np.ndarray: ...
    def minorant(self, x: np.ndarray, duals: np.ndarray) -> tuple[float, np.ndarray]: ...


@dataclass
class Problem:
    """f_i = scale · loss + (decay/2)·x² + penalty."""

    parameters: Parameters
    scale: float
    decay: np.ndarray
    penalty: Penalty
    #: Some agent has a set of its own, so every agent's metric must be scalar.
    private: bool
    offered_curvature: Closure | None
    closure: Closure | None = None
    closed_form: ClosedForm | None = None
    #: What the closure returned first in this step.
    first_loss: torch.Tensor | float | None = None

    def use(self, closure: Closure | None) -> None:
        if closure is not self.closure:
            self.closure, self.closed_form = (
                closure,
                closure if isinstance(closure, ClosedForm) else None,
            )
        self.first_loss = None

    @property
    def has_curvature(self) -> bool:
        return not self.private and (
            self.closed_form is not None or self.offered_curvature is not None
        )

    @property
    def quadratic(self) -> bool:
        return self.closed_form is not None and self.closed_form.quadratic

    @property
    def nonsmooth_form(self) -> ClosedForm | None:
        """The closed form, if it is not smooth."""
        return None if self.closed_form is None or self.closed_form.smooth else self.closed_form

    @property
    def smooth(self) -> bool:
        return self.nonsmooth_form is None

    @property
    def may_lack_optimum(self) -> bool:
        """The loss can fall for ever, and no penalty holds it back."""
        unpenalised = not (self.decay.any() or self.penalty.l1.any())
        return self.closed_form is not None and self.closed_form.can_escape and unpenalised

    @property
    def wide(self) -> bool:
        return self.parameters.size > DENSE_LIMIT

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient of f_i less its penalty. Without a closure, `.grad` as it is."""
        loss: torch.Tensor | float
        if self.closed_form is not None:
            loss, gradient = self.closed_form.evaluate(x)
        elif self.closure is None:
            loss, gradient = 0.0, self.parameters.gradient()
        else:
            self.parameters.write(x)
            for tensor in self.parameters.tensors:
                tensor.grad = None
            with torch.enable_grad():
                loss = self.closure()
            if loss is None:
                raise TypeError("the closure must call backward() and return the loss")
            gradient = self.parameters.gradient()
        if self.first_loss is None:
            self.first_loss = loss
        value = loss.item() if isinstance(loss, torch.Tensor) else float(loss)
        pull = self.decay * x
        return self.scale * value + 0.5 * float(pull @ x), self.scale * gradient + pull

    def curvature(
        self, x: np.ndarray, dense: bool = False, diagonal: bool = False, exact: bool = False
    ) -> np.ndarray:
        """The scaled loss's Hessian, or its diagonal for a wide model, without the decay."""
        if self.closed_form is not None:
            return self.scale * self.closed_form.curvature(
                x, diagonal or (self.wide and not dense), exact
            )
        size = len(x)
        if self.offered_curvature is None:
            columns = np.array([self.curvature_product(x, unit) for unit in np.eye(size)])
            return (columns + columns.T) / 2 - np.diag(self.decay)
        self.parameters.write(x)
        with torch.enable_grad():
            offered = torch.as_tensor(self.offered_curvature()).double().numpy(force=True)
        if offered.shape not in ((size,), (size, size)):
            raise InputError(
                f"curvature() returned shape {offered.shape}; with {size} trainable values it "
                f"must be ({size}, {size}), or ({size},) for a diagonal"
            )
        return self.scale * (np.diag(offered) if dense and offered.ndim == 1 else offered)

    def definite_curvature(self, curvature: np.ndarray) -> np.ndarray:
        """The loss's curvature with the decay added, made definite."""
        return make_definite(plus_diagonal(curvature, self.decay), self.penalty)[0]

    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Hessian of f_i times `direction`; by central differences for a plain closure."""
        if self.closed_form is not None:
            return (
                self.scale * self.closed_form.curvature_product(x, direction)
                + self.decay * direction
            )
        if not (length := np.linalg.norm(direction)):
            return direction
        reach = self.parameters.eps ** (1 / 3) * (np.linalg.norm(x) or 1.0) / length
        ahead, behind = (self.evaluate(x + h * direction)[1] for h in (reach, -reach))
        return (ahead - behind) / (2 * reach)

    def largest_curvature(self, x: np.ndarray, scales: np.ndarray | float = 1.0) -> float:
        """The Hessian's largest eigenvalue relative to a diagonal, by power iteration."""
        direction, largest = np.random.default_rng(0).standard_normal(len(x)), 0.0
        root = np.sqrt(scales)
        for _ in range(30):
            direction = (
                self.curvature_product(x, direction / np.linalg.norm(direction) / root) / root
            )
            before, largest = largest, float(np.linalg.norm(direction))
            if not math.isfinite(largest) or largest <= 1.005 * before:
                break
        return largest if math.isfinite(largest) else 0.0
