"""Training on arrays in memory, for the estimators. Only the agents import torch."""

from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fedcons import notes
from fedcons.data.formats.frame import read_frame
from fedcons.data.schema import Column, Schema
from fedcons.data.table import Reading, Rows, arrays_of
from fedcons.errors import InputError
from fedcons.models.gram import Matrix
from fedcons.models.losses import KINDS
from fedcons.network.graph import Topology
from fedcons.network.launcher import MAX_AGENTS, is_an_agent
from fedcons.network.purposes import Purpose
from fedcons.network.spawn import run_agents, warm_up
from fedcons.recipe.schema import Model, Stop, Tree

if TYPE_CHECKING:
    import pandas as pd

#: Names that no data frame's column has.
_TARGET, _WEIGHT = "(the target)", "(the weight)"


@dataclass
class Part:
    """Rows, as numbers if they are all numbers, and as the data frame if they came as one."""

    features: Matrix | None
    frame: "pd.DataFrame | None"
    y: np.ndarray
    weights: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Part":
        weights = None if self.weights is None else self.weights[rows]
        if self.features is None and self.frame is not None:
            return Part(None, self.frame.iloc[rows], self.y[rows], weights)
        return Part(self.features[rows], None, self.y[rows], weights)  # type: ignore[index]


@dataclass
class Plan:
    model: Model
    #: The penalties are set against the sum of the losses, as scikit-learn's C is, not the mean.
    summed: bool
    optimizer: Tree
    stop: Stop
    topology: Topology
    feature_names: list[str]
    #: Whether the rows came as a data frame.
    framed: bool


@dataclass
class Fitted:
    status: str
    reason: str | None
    steps: int
    rounds: int
    weights: np.ndarray
    intercepts: np.ndarray
    classes: np.ndarray
    #: How a data frame becomes the terms, and whether more than its numbers were needed.
    schema: Schema | None
    encoded: bool
    warnings: list[str]


def _class_weights(wanted: object, classes: np.ndarray) -> object:
    """By the classes' positions, which is how the agents know them."""
    if wanted is None or wanted == "balanced":
        return wanted
    if not isinstance(wanted, dict) or not all(weight >= 0 for weight in wanted.values()):
        raise InputError(f"class_weight must be 'balanced' or a dict of weights, not {wanted!r}")
    labels = classes.tolist()
    if (unknown := wanted.keys() - set(labels)) and set(labels) - wanted.keys():
        raise InputError(f"class_weight has {sorted(unknown)}, but the classes are {labels}")
    return {str(at): float(wanted.get(label, 1)) for at, label in enumerate(labels)}


def _rows(part: Part, y: np.ndarray, encoded: bool) -> Rows:
    extras = {_TARGET if encoded else "y": y, _WEIGHT: part.weights}
    if not encoded:
        return replace(arrays_of("the data", part.features, **extras), borrowed=True)
    if part.frame is None:
        raise InputError("another agent's X has text or missing values, so give a data frame")
    table = read_frame(part.frame, "the data frame", Reading())
    table.columns |= arrays_of("", y, **extras).extras.columns
    return table


def train_shard(plan: Plan, part: Part) -> Fitted:
    """One agent's part."""
    from fedcons.data.prepare import prepare
    from fedcons.data.roles import Roles
    from fedcons.network.exchange import open_network
    from fedcons.recipe.optimizers import Method
    from fedcons.solving.model_task import ModelTask
    from fedcons.solving.solver import Solver

    network, model = open_network(plan.topology), plan.model
    y, classes, heard = part.y, np.zeros(0), []
    rows, encoded = network.sum(Purpose.MOMENTS, len(y), part.features is None)
    target = _TARGET if encoded else "y"
    roles = Roles(KINDS[model.kind], target, intercept=model.intercept, standardize=False)
    roles.categorical, roles.sample_weight = [target], None if part.weights is None else _WEIGHT
    roles.l2 = (model.l2 or 0) / (rows if plan.summed else 1)
    if roles.rule.classifies:
        own, codes = np.unique(y, return_inverse=True)
        labels = sorted(set(network.merge(Purpose.CLASSES, own.tolist(), lambda a, b: a + b)))
        classes = np.array(labels, dtype=None if y.dtype.kind in "SU" else y.dtype)
        y = np.searchsorted(classes, own)[codes]
        model = replace(model, class_weight=_class_weights(model.class_weight, classes))
    settings = {f"feature {index}": name for index, name in enumerate(plan.feature_names)}
    network.agree({**asdict(model), **asdict(plan.stop), **plan.optimizer, **settings})
    with notes.heard_by(lambda note, own: heard.append(note.message)):
        with network.together():
            own_rows = _rows(part, y, bool(encoded))
        prepared = prepare(network, own_rows, roles)
    task = ModelTask(network, prepared, model)
    if plan.summed:
        task.model = replace(
            task.model, l2=(model.l2 or 0) / task.total_weight, l1=model.l1 / task.total_weight
        )
    outcome = Solver(task, Method.of(plan.optimizer), plan.stop).run()
    ending = outcome.status, outcome.reason, outcome.steps, outcome.rounds
    schema = prepared.schema if plan.framed else None
    if schema and not encoded and plan.feature_names:
        schema = replace(schema, columns=[Column(name) for name in plan.feature_names])
    fit = task.in_own_units(outcome.survey.x)
    return Fitted(*ending, *fit, classes, schema, bool(encoded), heard * bool(encoded))


def train(plan: Plan, part: Part, owners: np.ndarray) -> Fitted:
    """`owners` has each row's agent, unless this process is one and the rows are its shard."""
    if sparse.issparse(part.features):
        part.features = sparse.csr_array(part.features)
    if is_an_agent():
        return train_shard(plan, part)
    if owners.max() >= MAX_AGENTS:
        raise InputError(
            f"that makes {owners.max() + 1:,} agents, over the limit of {MAX_AGENTS:,}"
        )
    parts = [np.flatnonzero(owners == agent) for agent in range(owners.max() + 1)]
    warm_up(["fedcons.training.run"])
    return run_agents(train_shard, [(plan, part.take(rows)) for rows in parts])[0]
