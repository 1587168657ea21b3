"""`fedcons compare` at one agent: several optimizers on one problem.

Each run of the comparison is a recipe of its own, with a label that also names its folder.
"""

import json
import time

from fedcons import notes
from fedcons.analysis.comparison import find_optimum, trace
from fedcons.analysis.tuning import tune
from fedcons.cli.status import CONVERGED, NOT_CONVERGED
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.opening import open_network
from fedcons.recipe.optimizers import Method
from fedcons.recipe.reading import recipe_text
from fedcons.recipe.schema import Recipe, Tree
from fedcons.recipe.sweeps import runs_of
from fedcons.report import console, plots, summary
from fedcons.report.curves import Curve
from fedcons.report.events import TensorBoardLog
from fedcons.saved import comparison, run_folder
from fedcons.solving.solver import Outcome, Solver
from fedcons.solving.task import Measurement, Task
from fedcons.training.assessment import assess
from fedcons.training.context import RunContext
from fedcons.training.run import build_task


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    """Find the optimum, measure each run against it, and return the exit status."""
    if recipe.resume or recipe.cv.folds or recipe.local_baseline or recipe.model.inference:
        raise InputError(
            "resume, cv, local_baseline and model.inference are for train, not compare"
        )
    network = context.network
    runs = runs_of(recipe)
    began = time.perf_counter()
    task = build_task(network, recipe)
    read_seconds = time.perf_counter() - began
    networks = _open_and_check(recipe, runs, task)

    reference = find_optimum(task)
    if reference.status != "converged":
        console.complain(f"no optimum was found to compare with: {reference.reason}")
        return NOT_CONVERGED
    optimum = reference.measurement
    console.say(f"optimum by {reference.optimizer}: objective {optimum.objective:.12g}")
    folder, is_writer = run_folder.claim(network, context.location, resume=False)
    with network.together():
        if is_writer:
            run_folder.write_recipe(folder, recipe)

    rows = {}
    curves = {}
    for label, run in runs.items():
        if recipe.compare.tune:
            _tune_step_size(label, run, task, networks[label], optimum)
        with TensorBoardLog(folder / label / "tensorboard" if is_writer else None) as events:
            network.barrier()  # the clocks start together
            solver = Solver(task, _method_of(run), run.stop, networks[label])
            outcome, curves[label] = trace(solver, optimum, events, label)
            rows[label] = _table_row(outcome, curves[label])
            _log_run(events, label, run, networks[label], rows[label])
        if outcome.status == "converged" and not outcome.verified:
            notes.shared(f"{label}: {outcome.reason}")

        results = assess(task, outcome, read_seconds, recipe.data)
        results.record.warnings = context.warnings_for(folder, is_writer)
        with network.together():
            if is_writer:
                run_folder.write_recipe(folder / label, run)
                results.write(folder / label)

    with network.together():
        if is_writer:
            comparison.write(folder, rows, plots.comparison_figure(curves))
    summary.show_comparison(rows, folder)
    return CONVERGED


def _method_of(run: Recipe) -> Method:
    return Method.from_section(run.optimizer, run.coupled)


def _open_and_check(recipe: Recipe, runs: dict[str, Recipe], task: Task) -> dict[str, Network]:
    """Return each run's network by its label. Runs on the same topology share one.

    Each run's solver is built once here, since a mistake in the last must not wait for the others.
    """
    by_topology = {json.dumps(recipe.topology): task.network}
    by_label = {}
    for label, run in runs.items():
        topology = json.dumps(run.topology)  # a list of edges could not be a key
        if topology not in by_topology:
            by_topology[topology] = open_network(run.topology, recipe.timeout, recipe.seed)
        by_label[label] = by_topology[topology]
        Solver(task, _method_of(run), run.stop, by_label[label])
    return by_label


def _tune_step_size(
    label: str, run: Recipe, task: Task, network: Network, optimum: Measurement
) -> None:
    """Put the best step size into the run's recipe, if its optimizer has one to tune."""
    tuned = tune(task, _method_of(run), run.stop, network, optimum)
    run.optimizer |= tuned
    for key, value in tuned.items():
        console.say(f"{label} does best with {key}={value:g}")


def _table_row(outcome: Outcome, curve: Curve) -> Tree:
    """Return a run's entry in compare.json."""
    costs = outcome.steps, outcome.rounds, outcome.bytes_sent, outcome.seconds
    return comparison.make_row(outcome.status, *costs, {"error": curve.measures["distance"][-1]})


def _log_run(events: TensorBoardLog, label: str, run: Recipe, network: Network, row: Tree) -> None:
    """Give TensorBoard a run's settings and final figures, its recipe and its graph."""
    if not events.enabled:
        return
    arguments = {key: value for key, value in run.optimizer.items() if key != "name"}
    settings = {
        "label": label,
        "optimizer": run.optimizer["name"],
        "arguments": json.dumps(arguments),
        "topology": network.graph.name,
        "agents": network.size,
        "status": row["status"],
    }
    events.table_row(settings, comparison.figures_of(row))
    events.text("recipe", recipe_text(run))
    events.image("topology", plots.graph_picture(network.size, tuple(network.graph.edges)))
