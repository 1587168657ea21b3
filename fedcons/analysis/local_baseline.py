"""Whether the federation is worth it: the shared model beside each site's own, on held-out rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedcons import notes
from fedcons.analysis.metrics import pooled_metrics
from fedcons.data.disclosure.limits import Limits
from fedcons.data.prepare import prepare, prepare_held_out
from fedcons.data.roles import Roles
from fedcons.data.table import Rows
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Model, Stop
from fedcons.saved.results import Scores, SiteScores
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver

#: A function that reads this site's training rows and held-out rows again. A site on its own must
#: start from the raw rows, since pooled means and levels are gains of the federation too.
RowReader = Callable[[], tuple[Rows, Rows | None]]


def _scores_alone(
    model: Model, roles: Roles, rows: Rows, held_out: Rows, n_held_out: int
) -> Scores:
    """Train on this site's rows only, and score the result on its held-out rows.

    `n_held_out` is the number of rows on which the shared model was scored.
    """
    alone = Network(None)
    prepared = prepare(alone, rows, replace(roles, limits=Limits()))
    task = ModelTask(alone, prepared, model)
    outcome = Solver(task, Method("auto"), Stop()).run()
    if outcome.status != "converged":
        raise InputError(str(outcome.reason))

    shard = prepare_held_out(prepared, held_out, roles, strict=False)
    scores = pooled_metrics(alone, task, outcome.measurement.x, shard)
    n_scored = scores.get("rows", 0)
    if n_scored < n_held_out:  # a class that the site has never seen is always missed
        accuracy = scores.get("accuracy", 0) * n_scored / n_held_out
        return {"rows": n_held_out, "accuracy": accuracy}
    return scores


def _own_entry(task: ModelTask, x: np.ndarray, model: Model, read_rows: RowReader) -> SiteScores:
    """Score both models at this site, without any message."""
    agent = task.network.rank
    shard = task.prepared.held_out
    if shard is None:
        return SiteScores(agent=agent, shared={}, alone={}, note="it has no held-out rows")

    shared = pooled_metrics(Network(None), task, x, shard)
    entry = SiteScores(agent=agent, shared=shared, alone={}, note=None)
    try:
        with notes.muted():
            rows, held_out = read_rows()
            if held_out is not None:
                roles = task.prepared.roles
                entry["alone"] = _scores_alone(model, roles, rows, held_out, len(shard))
    except InputError as error:
        entry["note"] = f"it has no model of its own: {error.public}"
    return entry


def compare_with_local(
    task: ModelTask, x: np.ndarray, model: Model, read_rows: RowReader
) -> list[SiteScores]:
    """Return each site's held-out scores, of the shared model `x` and of a `model` of its own."""
    return task.network.gather(Purpose.BASELINE, _own_entry(task, x, model, read_rows))
