"""One linear model for all agents, set up for any optimizer.

A model's weights are stated against three forms of the columns:

- In their *own units*, the columns are as the files have them. model.json uses these.
- The *prepared* columns are standardized, if the recipe asks for it. Penalties and bounds apply to
  their weights.
- The *solver's* columns are the prepared ones, shifted and rescaled if rounding would otherwise
  hide a direction (see `Balance`).

Here `x` is always in the solver's coordinates. It is one flat vector: the weights, output by
output, and then the intercepts.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from fedcons.data.prepared import Prepared
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.data.target import Target
from fedcons.errors import InputError, PooledError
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
#: This stands in for the count of a class without weight, to avoid a division by zero.
_LEAST_COUNT = 1e-300


def _balanced_class_weights(network: Network, prepared: Prepared, n_classes: int) -> np.ndarray:
    """Return the weights that give every class the same total, over all sites."""
    shard = prepared.shard
    (counts,) = network.sum(Purpose.TARGET, np.bincount(shard.y, shard.weights, n_classes))
    return counts.sum() / (n_classes * np.maximum(counts, _LEAST_COUNT))


def _given_class_weights(by_label: dict[str, float], target: Target) -> np.ndarray:
    """Return a weight for each class. A class that is not named weighs 1."""
    classes = target.classes or []
    weights = np.ones(len(classes))
    matcher = Matcher(classes, truths=True, codes=target.codes)
    for label, weight in by_label.items():
        index = matcher.find(label)
        if index is None:
            raise PooledError(
                f"model.class_weight has {quote(label)}, but the classes are {listed(classes)}"
            )
        weights[index] = weight
    return weights


def _row_weights(
    network: Network, prepared: Prepared, class_weight: str | dict[str, float] | None
) -> np.ndarray | None:
    """Return each row's sample weight times its class's weight, or None if there is neither."""
    shard = prepared.shard
    classes = prepared.target.classes
    if class_weight is None or classes is None:
        return shard.weights
    if isinstance(class_weight, str):  # "balanced" is the only word that it may be
        per_class = _balanced_class_weights(network, prepared, len(classes))
    else:
        per_class = _given_class_weights(class_weight, prepared.target)
    if shard.weights is None:
        return per_class[shard.y]
    return per_class[shard.y] * shard.weights


class ModelTask:
    """A `Task` that fits one linear model to the rows of all sites.

    The objective is the weighted mean loss over all rows, plus (l2/2)|w|² + l1 |w|₁. If `keep` is
    given, only the rows that it marks count, which is how cross-validation leaves out a fold.
    Making a task sends messages, so all agents make theirs together.

    Attributes:
        model: The recipe's model, with the default L2 penalty filled in.
        start: The `x` at which each new optimizer starts. Replace it for a warm start.
        outputs: The number of scores for a row: 1, or one for each of three or more classes.
        width: The number of terms, without the intercept.
        row_weights: The weight of each of this site's rows, or None if all weigh 1.
        local_loss: This site's mean loss. Times its own `total_weight`, it is the site's term in a
            pooled sum.
        total_weight: The weight of all rows at all sites.
        blurs_derivatives: Whether a study's fit must blur its derivatives. A hinge's cannot be
            blurred, so a study fits one only if every site approves.
        column_units: A weight in `x`, divided by this, is the weight of the prepared column.
    """

    def __init__(
        self, network: Network, prepared: Prepared, model: Model, keep: np.ndarray | None = None
    ) -> None:
        self.network = network
        self.prepared = prepared
        model = replace(model, intercept=prepared.roles.intercept)
        n_classes = len(prepared.target.classes or ())
        self.outputs = n_classes if n_classes > 2 else 1
        self.width = prepared.shard.features.shape[1]
        self.loss = loss_named(model.loss_name, self.outputs)
        self._require_supported()
        # Two exact Hessians of an SVM can differ by just the row that has crossed the margin.
        has_margin = model.kind == "svm" and network.min_count > 1
        self.blurs_derivatives = (prepared.blurs_derivatives or has_margin) and self.loss.smooth

        self.row_weights = _row_weights(network, prepared, model.class_weight)
        if keep is not None:
            self.row_weights = keep * (1.0 if self.row_weights is None else self.row_weights)
        module = LinearModel(self.width, self.outputs, model.intercept)
        self.local_loss = self._make_local_loss(module, scale=1.0)

        own_target_sum = 0.0 if n_classes else self._weighted_target_sum()
        self.total_weight, target_sum = network.sum(
            Purpose.TARGET, self.local_loss.total_weight, own_target_sum
        )
        if not self.total_weight:
            raise PooledError("every row's weight is zero")

        if model.l2 is None:
            model = replace(model, l2=1 / self.total_weight)
        self.model = model
        self.objective_scale = network.size / self._summed_scale()
        self.column_units = prepared.balance.units if prepared.balance else np.ones(self.width)

        self.start = np.zeros(self.local_loss.size)
        if model.intercept and not n_classes:
            self.start[-1] = self._starting_intercept(target_sum / self.total_weight)

    def _require_supported(self) -> None:
        if self.prepared.shard.offset is not None and self.outputs > 1:
            raise InputError("model.offset and model.exposure need two classes, or a regression")
        if self.loss.has_follow_up_time and self.width > DENSE_LIMIT:
            raise InputError(f"a Cox model takes at most {DENSE_LIMIT:,} terms, not {self.width:,}")

    def _weighted_target_sum(self) -> float:
        y = self.prepared.shard.y
        return y.sum() if self.row_weights is None else self.row_weights @ y

    def _summed_scale(self) -> float:
        """Return `model.scale` as a number: the sum of the agents' objectives over the recipe's."""
        if self.model.scale is None:
            return self.network.size
        if self.model.scale == "rows":
            return self.total_weight
        return self.model.scale

    def _starting_intercept(self, mean_target: float) -> float:
        """Return the intercept that by itself predicts the mean target."""
        intercept = self.loss.link(mean_target)
        if math.isinf(intercept):
            raise PooledError("the target is 0 in every row, so there is no finite optimum")
        return intercept - self._mean_offset()

    def _mean_offset(self) -> float:
        """Return what the offsets add to the score of the mean prediction."""
        offset = self.prepared.shard.offset
        if offset is None:
            return 0.0
        weights = 1 if self.row_weights is None else self.row_weights
        with np.errstate(all="ignore"):
            own_sum = np.sum(self.loss.mean(offset) * weights)
        (total,) = self.network.sum(Purpose.TARGET, own_sum)
        mean = self.loss.link(total / self.total_weight)
        if not math.isfinite(mean):
            raise InputError("model.offset is too large to be a log; did you mean model.exposure?")
        return mean

    def _make_local_loss(self, module: LinearModel, scale: float) -> Objective:
        """Return this site's mean loss times `scale`, as a closure over `module`."""
        shard = self.prepared.shard
        weights = self.row_weights
        if shard.time is not None:
            return CoxObjective(
                module, shard.features, shard.y, shard.time, weights, scale, shard.offset
            )
        return Objective(module, self.loss, shard.features, shard.y, weights, scale, shard.offset)

    def set_penalty(self, name: str, value: float) -> None:
        """Set the penalty "l1" or "l2" for the optimizers that are made from now on."""
        if name == "l1":
            self.model = replace(self.model, l1=value)
        else:
            self.model = replace(self.model, l2=value)

    def choose_method(self) -> Method:
        if self.blurs_derivatives:
            return Method("lbfgs", reason="exact derivatives could show rows, so they are blurred")
        constrained = bool(self.model.l1 or self.model.bounds)
        rows_per_site = math.ceil(self.prepared.rows / self.network.size)
        return choose(self.loss, constrained, len(self.start), rows_per_site, self.network.graph)

    def make_optimizer(
        self, network: Network, method: Method, tol: float | None
    ) -> tuple[Optimizer, Closure]:
        module = LinearModel(self.width, self.outputs, self.model.intercept)
        module.set_flat(self.start)
        if tol is None and not self.loss.smooth and not method.arguments.get("published"):
            tol = _HINGE_TOL
        options = {
            "topology": network,
            "weight": self.local_loss.total_weight,
            "tol": tol,
            **method.arguments,
        }
        optimizer = OPTIMIZERS[method.name](self._parameter_groups(module), **options)
        closure = self._make_local_loss(module, scale=1 / self.objective_scale)
        # Any other method runs only if every site consents to showing its own derivatives.
        closure.blurred = self.blurs_derivatives and optimizer.iteration.sends_only_sums
        if closure.blurred:
            self._require_blurrable(method)
        return optimizer, closure

    def _require_blurrable(self, method: Method) -> None:
        """Refuse a fit that cannot do with blurred derivatives."""
        if method.name != "lbfgs":
            raise PooledError(
                f"{method.name} sends an exact Hessian at each step, which could show rows of this "
                "table, and site.min_count forbids that; start a run with optimizer.name=auto"
            )
        # Without products with its Hessian, a wide fit cannot see that it has no optimum.
        is_penalised = self.model.l2 or self.model.l1
        if len(self.start) > DENSE_LIMIT and self.loss.can_fall_for_ever and not is_penalised:
            raise PooledError(
                f"in a study, a model with rare pairs and over {DENSE_LIMIT:,} parameters needs "
                "a penalty, since site.min_count lets only its gradients leave; set model.l2"
            )

    def _parameter_groups(self, module: LinearModel) -> list[Group]:
        """The weights take the penalties and the bounds, and the intercepts take neither."""
        model = self.model
        weights: Group = {
            "params": [module.weight],
            "bounds": model.bounds,
            "weight_decay": (model.l2 or 0) / self.objective_scale,
            "l1": model.l1 / self.objective_scale,
            UNITS: torch.from_numpy(np.tile(self.column_units, self.outputs)),
        }
        if not model.intercept:
            return [weights]
        return [weights, {"params": [module.bias]}]

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the weights, with a row for each output, and of the intercepts.

        A model without intercepts gets zeros for them.
        """
        n_weights = self.outputs * self.width
        weights = x[:n_weights].reshape(self.outputs, self.width)
        intercepts = x[n_weights:] if self.model.intercept else np.zeros(self.outputs)
        return weights, intercepts

    def prepared_weights(self, x: np.ndarray) -> np.ndarray:
        """Return the weights of the prepared columns, to which penalties and bounds apply."""
        weights, _ = self.split(x)
        return weights / self.column_units

    def in_own_units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights and the intercepts for the columns as the files have them."""
        schema = self.prepared.schema
        weights, intercepts = self.split(x)
        weights = weights / schema.scales + 0.0  # adding zero turns −0 into 0
        return weights, intercepts - (weights * schema.centres).sum(axis=1)

    def to_solver_coordinates(self, prepared_model: np.ndarray) -> np.ndarray:
        """Return the `x` that gives the same scores as a flat model of the prepared columns."""
        x = prepared_model.copy()
        balance = self.prepared.balance
        if balance:
            weights, intercepts = self.split(x)  # these are views, so x changes with them
            intercepts += weights @ balance.shifts
            weights *= balance.units
        return x

    def objective(self, x: np.ndarray) -> float:
        """Return the recipe's objective at `x`, over all sites."""
        weights = self.prepared_weights(x)
        with np.errstate(all="ignore"):
            own_mean, _ = self.local_loss.evaluate(x)
            (loss_sum,) = self.network.sum(
                Purpose.DERIVATIVES, own_mean * self.local_loss.total_weight
            )
            l2_penalty = (self.model.l2 or 0) / 2 * np.vdot(weights, weights)
            l1_penalty = self.model.l1 * np.abs(weights).sum()
            return float(loss_sum / self.total_weight + l2_penalty + l1_penalty)

    def initial_objective(self) -> float:
        return self.objective(self.start)

    def measure(self, iteration: Iteration, unpolished: bool = False) -> Measurement:
        """Measure the agents' mean model, after moving it inside the bounds."""
        converged = iteration.progress.converged
        own_x = iteration.x_before_verdict if converged and unpolished else iteration.x
        if converged and not unpolished:
            x = own_x.copy()  # the agents that have converged all hold the same model
        else:
            (x,) = self.network.mean(Purpose.MODEL, own_x)

        with np.errstate(all="ignore"):
            (variance,) = self.network.mean(Purpose.MODEL, np.sum((own_x - x) ** 2))
            disagreement = math.sqrt(variance) / float(np.linalg.norm(x) or 1)
            violation = self._clip_to_bounds(x)
            if self.loss.couples_outputs:  # a common shift changes no probability
                _, intercepts = self.split(x)
                intercepts -= intercepts.mean()
        return Measurement(x, self.objective(x), disagreement, violation)

    def _clip_to_bounds(self, x: np.ndarray) -> float:
        """Move `x` inside the bounds in place, and return how far outside them it was."""
        low, high = self.model.bounds or (None, None)
        unclipped = self.prepared_weights(x)
        clipped = np.clip(unclipped, -np.inf if low is None else low, high)
        weights, _ = self.split(x)
        weights[:] = clipped * self.column_units
        return float(np.abs(unclipped - clipped).max(initial=0))

    def distance(self, x: np.ndarray, optimum: np.ndarray) -> float:
        """Return the distance between the two models' scores, relative to the optimum's scores."""
        with np.errstate(all="ignore"):
            own_error = np.sum(self.local_loss.scores(x - optimum) ** 2)
            own_norm = np.sum(self.local_loss.scores(optimum) ** 2)
            squared_error, squared_norm = self.network.sum(Purpose.METRICS, own_error, own_norm)
        return math.sqrt(squared_error / (squared_norm or 1))

    def fingerprint(self) -> str:
        return self.prepared.fingerprint()
