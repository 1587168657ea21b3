"""One linear model for all agents, set up for any optimizer."""

import math
from dataclasses import replace

import numpy as np
import torch

from fedcons.data.prepared import Prepared
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.errors import InputError
from fedcons.models.cox import CoxObjective
from fedcons.models.linear import LinearModel
from fedcons.models.losses import loss_named
from fedcons.models.objective import Objective
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.base import Optimizer
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.numerics.parameters import Group
from fedcons.optim.numerics.problem import DENSE_LIMIT, Closure
from fedcons.optim.replica.groups import UNITS
from fedcons.recipe.optimizers import OPTIMIZERS, Method
from fedcons.recipe.schema import Model
from fedcons.solving.auto import choose
from fedcons.solving.task import Measurement

#: A hinge is judged by its duality gap, which is a bound and needs less margin than an estimate.
_HINGE_TOL = 1e-6


def _row_weights(
    network: Network, prepared: Prepared, wanted: str | dict[str, float] | None
) -> np.ndarray | None:
    shard, classes = prepared.shard, prepared.target.classes
    if wanted is None or classes is None:
        return shard.weights
    if isinstance(wanted, str):  # balanced
        (counts,) = network.sum(Purpose.TARGET, np.bincount(shard.y, shard.weights, len(classes)))
        per_class = counts.sum() / (len(classes) * np.maximum(counts, 1e-300))
    else:
        per_class, matcher = np.ones(len(classes)), Matcher(classes, truths=True)
        for label, weight in wanted.items():
            if (at := matcher.find(label)) is None:
                raise InputError(
                    f"model.class_weight has {quote(label)}, but the classes are {listed(classes)}"
                )
            per_class[at] = weight
    return per_class[shard.y] * (1 if shard.weights is None else shard.weights)


class ModelTask:
    """F = the pooled mean loss + (l2/2)|w|² + l1 |w|₁, over the rows that `keep` marks."""

    def __init__(
        self, network: Network, prepared: Prepared, model: Model, keep: np.ndarray | None = None
    ) -> None:
        self.network, self.prepared = network, prepared
        shard, classes = prepared.shard, prepared.target.classes or ()
        self.outputs, self.width = len(classes) if len(classes) > 2 else 1, shard.features.shape[1]
        self.loss = loss_named(model.loss_name, self.outputs)
        model = replace(model, intercept=prepared.roles.intercept)
        if shard.offset is not None and self.outputs > 1:
            raise InputError("model.offset and model.exposure need two classes, or a regression")
        if self.loss.timed and self.width > DENSE_LIMIT:
            raise InputError(f"a Cox model takes at most {DENSE_LIMIT:,} terms, not {self.width:,}")
        self.row_weights = _row_weights(network, prepared, model.class_weight)
        if keep is not None:
            self.row_weights = keep * (1.0 if self.row_weights is None else self.row_weights)
        self.local_loss = self._objective(
            LinearModel(self.width, self.outputs, model.intercept), 1.0
        )
        total = shard.y.sum() if self.row_weights is None else self.row_weights @ shard.y
        self.total_weight, total = network.sum(
            Purpose.TARGET, self.local_loss.mass, 0 if classes else total
        )
        if not self.total_weight:
            raise InputError("every row's weight is zero")
        self.model = replace(model, l2=1 / self.total_weight if model.l2 is None else model.l2)
        scale = {None: network.size, "rows": self.total_weight}.get(model.scale, model.scale)
        self.objective_scale: float = network.size / scale
        #: A prepared column's coefficient is the solvers' over this.
        self.column_units = prepared.balance.units if prepared.balance else np.ones(self.width)
        self.start = np.zeros(self.local_loss.size)
        if model.intercept and not classes:
            self.start[-1] = self.loss.link(total / self.total_weight)
            if math.isinf(self.start[-1]):
                raise InputError("the target is 0 in every row, so there is no finite optimum")
            self.start[-1] -= self._mean_offset()

    def _mean_offset(self) -> float:
        """What the offsets add to the score of the mean prediction."""
        if (offset := self.prepared.shard.offset) is None:
            return 0.0
        with np.errstate(all="ignore"):
            own = np.sum(
                self.loss.mean(offset) * (1 if self.row_weights is None else self.row_weights)
            )
        mean = self.loss.link(self.network.sum(Purpose.TARGET, own)[0] / self.total_weight)
        if not math.isfinite(mean):
            raise InputError("model.offset is too large to be a log; did you mean model.exposure?")
        return mean

    def _objective(self, module: LinearModel, scale: float) -> Objective:
        shard = self.prepared.shard
        rest = self.row_weights, scale, shard.offset
        if shard.time is not None:
            return CoxObjective(module, shard.features, shard.y, shard.time, *rest)
        return Objective(module, self.loss, shard.features, shard.y, *rest)

    def choose_method(self) -> Method:
        size, rows = len(self.start), -(-self.prepared.rows // self.network.size)
        constrained = bool(self.model.l1 or self.model.bounds)
        return choose(self.loss, constrained, size, rows, self.network.graph)

    def make_optimizer(
        self, network: Network, method: Method, tol: float | None
    ) -> tuple[Optimizer, Closure]:
        model = self.model
        module = LinearModel(self.width, self.outputs, model.intercept)
        module.set_flat(self.start)
        penalties = {
            "weight_decay": (model.l2 or 0) / self.objective_scale,
            "l1": model.l1 / self.objective_scale,
        }
        groups: list[Group] = [{"params": [module.weight], "bounds": model.bounds, **penalties}]
        groups[0][UNITS] = torch.from_numpy(np.tile(self.column_units, self.outputs))
        groups += [{"params": [module.bias]}] if model.intercept else []
        if tol is None and not (self.loss.smooth or method.arguments.get("published")):
            tol = _HINGE_TOL
        options = {
            "topology": network,
            "weight": self.local_loss.mass,
            "tol": tol,
            **method.arguments,
        }
        optimizer = OPTIMIZERS[method.name](groups, **options)
        return optimizer, self._objective(module, 1 / self.objective_scale)

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights, a row per output, and the intercepts."""
        count = self.outputs * self.width
        intercepts = x[count:] if self.model.intercept else np.zeros(self.outputs)
        return x[:count].reshape(self.outputs, self.width), intercepts

    def prepared_weights(self, x: np.ndarray) -> np.ndarray:
        """The weights of the prepared columns."""
        return self.split(x)[0] / self.column_units

    def in_own_units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (weights, intercepts), schema = self.split(x), self.prepared.schema
        weights = weights / schema.scales + 0.0  # which turns −0 into 0
        return weights, intercepts - (weights * schema.centres).sum(axis=1)

    def to_solver_coordinates(self, x: np.ndarray) -> np.ndarray:
        """A model of the prepared columns, in the solvers' coordinates."""
        weights, intercepts = self.split(x := x.copy())
        if balance := self.prepared.balance:
            intercepts += weights @ balance.shifts
            weights *= balance.units
        return x

    def objective(self, x: np.ndarray) -> float:
        weights = self.prepared_weights(x)
        with np.errstate(all="ignore"):
            (loss,) = self.network.sum(
                Purpose.DERIVATIVES, self.local_loss.evaluate(x)[0] * self.local_loss.mass
            )
            penalty = (self.model.l2 or 0) / 2 * np.vdot(weights, weights)
            return float(loss / self.total_weight + penalty + self.model.l1 * np.abs(weights).sum())

    def initial_objective(self) -> float:
        return self.objective(self.start)

    def measure(self, iteration: Iteration, own: bool = False) -> Measurement:
        ended = iteration.progress.converged
        held = iteration.unpolished if own and ended else iteration.x
        x = held.copy() if ended and not own else self.network.mean(Purpose.MODEL, held)[0]
        (weights, intercepts), (low, high) = self.split(x), self.model.bounds or (None, None)
        with np.errstate(all="ignore"):
            (spread,) = self.network.mean(Purpose.MODEL, np.sum((held - x) ** 2))
            disagreement = math.sqrt(spread) / float(np.linalg.norm(x) or 1)
            inside = np.clip(self.prepared_weights(x), -np.inf if low is None else low, high)
            violation = float(np.abs(self.prepared_weights(x) - inside).max())
            weights[:] = inside * self.column_units
            if self.loss.couples_outputs:  # a common shift changes no probability
                intercepts -= intercepts.mean()
        return Measurement(x, self.objective(x), disagreement, violation)

    def distance(self, x: np.ndarray, optimum: np.ndarray) -> float:
        """Between their scores on all rows, relative to the optimum's."""
        with np.errstate(all="ignore"):
            squares = (np.sum(self.local_loss.scores(v) ** 2) for v in (x - optimum, optimum))
            error, size = self.network.sum(Purpose.METRICS, *squares)
        return math.sqrt(error / (size or 1))

    def fingerprint(self) -> str:
        return self.prepared.fingerprint()
