"""Training on arrays in memory, for the scikit-learn estimators. Only the agents import torch."""

import operator
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fedcons import notes
from fedcons.data.disclosure.limits import Limits
from fedcons.data.formats.frame import read_frame
from fedcons.data.roles import Roles
from fedcons.data.schema import Column, Schema
from fedcons.data.table import Reading, Rows, arrays_of
from fedcons.errors import InputError
from fedcons.models.gram import Matrix
from fedcons.models.losses import KINDS
from fedcons.network.graph import Topology
from fedcons.network.launcher import MAX_AGENTS
from fedcons.network.purposes import Purpose
from fedcons.network.spawn import is_an_agent, run_agents, warm_up
from fedcons.recipe.schema import Model, Site, Stop, Tree

if TYPE_CHECKING:
    import pandas as pd

    from fedcons.network.exchange import Network

#: These are names that no data frame's column has.
_FRAME_TARGET = "(the target)"
_WEIGHT = "(the weight)"


@dataclass
class TrainingRows:
    """Rows to train on: all that an estimator was given, or one agent's share of them."""

    #: The rows as numbers, or None if they are a data frame with text or missing values.
    features: Matrix | None
    #: The data frame, if the rows came as one.
    frame: "pd.DataFrame | None"
    y: np.ndarray
    weights: np.ndarray | None

    def take(self, rows: np.ndarray) -> "TrainingRows":
        """Return some of the rows, with the data frame only if the numbers will not do."""
        weights = None if self.weights is None else self.weights[rows]
        if self.features is None and self.frame is not None:
            return TrainingRows(None, self.frame.iloc[rows], self.y[rows], weights)
        return TrainingRows(self.features[rows], None, self.y[rows], weights)  # type: ignore[index]


@dataclass
class Plan:
    """What to fit and how. An estimator makes it from its parameters, and every agent gets it."""

    model: Model
    #: Whether the penalties are set against the sum of the losses, as scikit-learn's C is, and not
    #: against their mean.
    summed: bool
    optimizer: Tree
    stop: Stop
    topology: Topology
    feature_names: list[str]
    #: Whether the rows came as a data frame.
    from_frame: bool


@dataclass
class Fitted:
    """The pooled model and how its run ended, which every agent returns to the estimator."""

    status: str
    reason: str | None
    steps: int
    rounds: int
    #: These are in the columns' own units, with a row of weights and an intercept for each output.
    weights: np.ndarray
    intercepts: np.ndarray
    #: The labels of all agents in order. A regression has none.
    classes: np.ndarray
    #: How a data frame becomes the terms, if the rows came as one.
    schema: Schema | None
    #: Whether any agent had text or missing values, so that the data frames had to be encoded.
    encoded: bool
    warnings: list[str]


def train(plan: Plan, part: TrainingRows, agent_of_row: np.ndarray) -> Fitted:
    """Start the agents, deal the rows out to them, and return their model.

    If this process is an agent already, the rows are its own shard and none is started.
    """
    if sparse.issparse(part.features):
        part.features = sparse.csr_array(part.features)
    if is_an_agent():
        return train_shard(plan, part)

    agents = agent_of_row.max() + 1
    if agents > MAX_AGENTS:
        raise InputError(f"that makes {agents:,} agents, over the limit of {MAX_AGENTS:,}")
    warm_up(["fedcons.training.run"])
    shards = [part.take(np.flatnonzero(agent_of_row == agent)) for agent in range(agents)]
    results = run_agents(train_shard, [(plan, shard) for shard in shards])
    return results[0]


def train_shard(plan: Plan, part: TrainingRows) -> Fitted:
    """Do one agent's part of a fit, on its own rows."""
    from fedcons.analysis.hidden_terms import stalled_if_hidden
    from fedcons.analysis.information import Information
    from fedcons.data.prepare import prepare
    from fedcons.network.opening import open_network
    from fedcons.recipe.optimizers import Method
    from fedcons.solving.model_task import ModelTask
    from fedcons.solving.solver import Solver

    network = open_network(plan.topology)
    n_rows, agents_encoding = network.sum(Purpose.MOMENTS, len(part.y), part.features is None)
    encoded = agents_encoding > 0
    roles = replace(_roles(plan, part, n_rows, encoded), limits=_limits(network, plan.model))

    model = plan.model
    y = part.y
    classes = np.zeros(0)
    if roles.rule.classifies:
        classes, y = _agree_on_classes(network, y)
        model = replace(model, class_weight=_class_weights(model.class_weight, classes))
    features = {f"feature {index}": name for index, name in enumerate(plan.feature_names)}
    network.agree({**asdict(model), **asdict(plan.stop), **plan.optimizer, **features})

    warnings: list[str] = []
    with notes.heard_by(lambda note, own: warnings.append(note.message)):
        with network.together():
            rows = _as_table(part, y) if encoded else _as_arrays(part, y)
        prepared = prepare(network, rows, roles)

    task = ModelTask(network, prepared, model)
    if plan.summed:
        task.set_penalty("l2", (model.l2 or 0) / task.total_weight)
        task.set_penalty("l1", model.l1 / task.total_weight)
    outcome = Solver(task, Method.from_section(plan.optimizer), plan.stop).run()
    outcome = stalled_if_hidden(outcome, Information(task, outcome.measurement.x), plan.stop.tol)

    weights, intercepts = task.in_own_units(outcome.measurement.x)
    return Fitted(
        status=outcome.status,
        reason=outcome.reason,
        steps=outcome.steps,
        rounds=outcome.rounds,
        weights=weights,
        intercepts=intercepts,
        classes=classes,
        schema=_frame_schema(plan, prepared.schema, encoded),
        encoded=encoded,
        warnings=warnings if encoded else [],
    )


def _roles(plan: Plan, part: TrainingRows, n_rows: float, encoded: bool) -> Roles:
    """Return the roles of the columns that `_as_table` or `_as_arrays` makes."""
    model = plan.model
    target = _FRAME_TARGET if encoded else "y"
    l2 = model.l2 or 0.0
    return Roles(
        rule=KINDS[model.kind],
        target=target,
        categorical=[target],
        sample_weight=None if part.weights is None else _WEIGHT,
        intercept=model.intercept,
        standardize=False,
        l2=l2 / n_rows if plan.summed else l2,
    )


def _limits(network: "Network", model: Model) -> Limits:
    """In a study whose sites count rows, keep to the defaults of `train`, which approve nothing."""
    if network.min_count <= 1:
        return Limits()
    from fedcons.training.approval import parts_to_approve

    for part in parts_to_approve(model):
        network.unmask(f"counting rows cannot vouch for {part}", "Change that")
    site = Site()
    return Limits(site.min_rows, network.min_count, site.max_terms_per_row)


def _agree_on_classes(network: "Network", y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of all agents in order, and the position of each row's label in them."""
    own_labels, own_positions, counts = np.unique(y, return_inverse=True, return_counts=True)
    sent = own_labels[counts >= network.min_count].tolist()
    labels = sorted(set(network.merge(Purpose.CLASSES, sent, operator.add)))
    if network.min_count > 1:
        with network.together():
            if not set(own_labels.tolist()) <= set(labels):
                raise InputError("a label in y is too rare to send; merge it with another")
    # The dtype of a text array holds a length, which could cut another agent's labels short.
    is_text = y.dtype.kind in "SU"
    classes = np.array(labels, dtype=None if is_text else y.dtype)
    return classes, np.searchsorted(classes, own_labels)[own_positions]


def _class_weights(class_weight: object, classes: np.ndarray) -> object:
    """Restate weights by label as weights by position, which is how the agents know a class."""
    if class_weight is None or class_weight == "balanced":
        return class_weight
    if not isinstance(class_weight, dict) or not all(w >= 0 for w in class_weight.values()):
        raise InputError(
            f"class_weight must be 'balanced' or a dict of weights, not {class_weight!r}"
        )
    labels = classes.tolist()
    unknown = class_weight.keys() - set(labels)
    unweighted = set(labels) - class_weight.keys()
    if unknown and unweighted:  # spare labels do no harm if every class has its weight
        raise InputError(f"class_weight has {sorted(unknown)}, but the classes are {labels}")
    return {str(index): float(class_weight.get(label, 1)) for index, label in enumerate(labels)}


def _as_arrays(part: TrainingRows, y: np.ndarray) -> Rows:
    """Wrap the numbers without copying them. They are the user's, so they must not be changed."""
    extras = {"y": y, _WEIGHT: part.weights}
    return replace(arrays_of("the data", part.features, **extras), borrowed=True)


def _as_table(part: TrainingRows, y: np.ndarray) -> Rows:
    """Read the data frame, and add the target and the weights to it as columns."""
    if part.frame is None:
        raise InputError("another agent's X has text or missing values, so give a data frame")
    table = read_frame(part.frame, "the data frame", Reading())
    extras = {_FRAME_TARGET: y, _WEIGHT: part.weights}
    table.columns |= arrays_of("", y, **extras).extras.columns
    return table


def _frame_schema(plan: Plan, schema: Schema, encoded: bool) -> Schema | None:
    """Return the schema for later data frames, with names if this one was taken as an array."""
    if not plan.from_frame:
        return None
    if encoded or not plan.feature_names:
        return schema
    return replace(schema, columns=[Column(name) for name in plan.feature_names])
