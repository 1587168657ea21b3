"""`fedcons compare` at one agent: several optimizers on one problem."""

import json
import time
from pathlib import Path

from fedcons import notes
from fedcons.analysis.comparison import find_optimum, trace
from fedcons.analysis.tuning import tune
from fedcons.cli.status import CONVERGED, NOT_CONVERGED
from fedcons.errors import InputError
from fedcons.network.exchange import Network, open_network
from fedcons.recipe.optimizers import Method
from fedcons.recipe.reading import recipe_text
from fedcons.recipe.schema import Recipe, Tree
from fedcons.recipe.sweeps import runs_of
from fedcons.report import console, plots, summary
from fedcons.report.events import Events
from fedcons.saved import run_folder
from fedcons.saved.files import write_json, write_whole
from fedcons.solving.solver import Solver
from fedcons.training.assessment import assess
from fedcons.training.context import RunContext
from fedcons.training.run import build_task


def _describe(events: Events, label: str, run: Recipe, network: Network, row: Tree) -> None:
    if events.enabled:
        arguments = {key: value for key, value in run.optimizer.items() if key != "name"}
        settings = {"label": label, "optimizer": run.optimizer["name"]}
        settings |= {"arguments": json.dumps(arguments), "topology": network.graph.name}
        settings |= {"agents": network.size, "status": row["status"]}
        events.table_row(settings, {key: row[key] for key in row if key != "status"})
        events.text("recipe", recipe_text(run))
        events.image("topology", plots.graph_picture(network.size, tuple(network.graph.edges)))


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    if recipe.resume or recipe.cv.folds or recipe.local_baseline or recipe.model.inference:
        raise InputError(
            "resume, cv, local_baseline and model.inference are for train, not compare"
        )
    network, runs = context.network, runs_of(recipe)
    began = time.perf_counter()
    task = build_task(network, recipe)
    read = time.perf_counter() - began
    networks = {json.dumps(recipe.topology): network}
    for run in runs.values():  # a mistake in the last run must not wait for the others
        if (key := json.dumps(run.topology)) not in networks:
            networks[key] = open_network(run.topology, recipe.timeout, recipe.seed)
        Solver(task, Method.of(run.optimizer, run.coupled), run.stop, networks[key])

    reference = find_optimum(task)
    if reference.status != "converged":
        console.complain(f"no optimum was found to compare with: {reference.reason}")
        return NOT_CONVERGED
    console.say(f"optimum by {reference.optimizer}: objective {reference.survey.objective:.12g}")
    folder, writes = run_folder.claim(network, context.location, resume=False)
    with network.together():
        if writes:
            run_folder.write_recipe(folder, recipe)

    rows, curves = {}, {}
    for label, run in runs.items():
        own = networks[json.dumps(run.topology)]
        if recipe.compare.tune:
            method = Method.of(run.optimizer, run.coupled)
            tuned = tune(task, method, run.stop, own, reference.survey)
            run.optimizer |= tuned
            for key, value in tuned.items():
                console.say(f"{label} does best with {key}={value:g}")
        with Events(Path(folder, label, "tensorboard") if writes else None) as events:
            network.barrier()  # the clocks start together
            solver = Solver(task, Method.of(run.optimizer, run.coupled), run.stop, own)
            outcome, curves[label] = trace(solver, reference.survey, events, label)
            keys = "status", "steps", "rounds", "bytes_sent", "seconds"
            rows[label] = {key: getattr(outcome, key) for key in keys}
            rows[label]["error"] = curves[label].measures["distance"][-1]
            _describe(events, label, run, own, rows[label])
        if outcome.status == "converged" and not outcome.verified:
            notes.shared(f"{label}: {outcome.reason}")
        results = assess(task, outcome, read, recipe.data)
        results.record.warnings = context.warnings_for(folder, writes)
        with network.together():
            if writes:
                run_folder.write_recipe(folder / label, run)
                results.write(folder / label)
    with network.together():
        if writes:
            write_whole(folder / "compare.png", plots.comparison_figure(curves))
            write_json(folder / "compare.json", rows)
    summary.show_comparison(rows, folder)
    return CONVERGED
