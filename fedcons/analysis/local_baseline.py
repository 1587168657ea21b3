"""Is the federation worth it? Each site's held-out scores, shared model beside its own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedcons import notes
from fedcons.analysis.metrics import pooled_metrics
from fedcons.data.prepare import prepare, prepare_held_out
from fedcons.data.roles import Limits, Roles
from fedcons.data.table import Rows
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Model, Stop
from fedcons.saved.results import Scores, SiteScores
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver

#: Gives the raw rows again, since pooled means and levels are gains of the federation too.
Reader = Callable[[], tuple[Rows, Rows | None]]


def _scores_alone(model: Model, roles: Roles, count: int, rows: Rows, held_out: Rows) -> Scores:
    alone = Network(None)
    prepared = prepare(alone, rows, replace(roles, limits=Limits()))
    task = ModelTask(alone, prepared, model)
    outcome = Solver(task, Method("auto"), Stop()).run()
    if outcome.status != "converged":
        raise InputError(str(outcome.reason))
    shard = prepare_held_out(prepared, held_out, roles, strict=False)
    scores = pooled_metrics(alone, task, outcome.survey.x, shard)
    if (scored := scores.get("rows", 0)) < count:  # a class that it has never seen is always missed
        return {"rows": count, "accuracy": scores.get("accuracy", 0) * scored / count}
    return scores


def compare_with_local(
    task: ModelTask, x: np.ndarray, model: Model, roles: Roles, read: Reader
) -> list[SiteScores]:
    entry = SiteScores(agent=task.network.rank, shared={}, alone={}, note="it has no held-out rows")
    if (shard := task.prepared.held_out) is not None:
        entry["shared"], entry["note"] = pooled_metrics(Network(None), task, x, shard), None
        try:
            with notes.muted():
                rows, held_out = read()
                if held_out is not None:
                    entry["alone"] = _scores_alone(model, roles, len(shard), rows, held_out)
        except InputError as error:
            entry["note"] = f"it has no model of its own: {error.public}"
    return task.network.gather(Purpose.BASELINE, entry)
