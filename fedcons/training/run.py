"""One agent's run: read, agree, encode, solve, verify, write."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from fedcons import notes
from fedcons.analysis.cross_validation import cross_validate
from fedcons.analysis.inference import infer, require_supported
from fedcons.analysis.local_baseline import compare_with_local
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.state import Packed
from fedcons.recipe.optimizers import OPTIMIZERS, Method
from fedcons.recipe.schema import COUPLED, Recipe, common_settings
from fedcons.report import console, summary
from fedcons.report.events import Events
from fedcons.report.progress import ProgressLine, is_logged, scalars_of
from fedcons.saved import run_folder
from fedcons.saved.checkpoints import Checkpoints, earlier_optimizers
from fedcons.saved.files import write_whole
from fedcons.solving.coupled_task import CoupledTask
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome, Solver
from fedcons.solving.task import Task
from fedcons.training.assessment import assess
from fedcons.training.checkpointing import Checkpointer
from fedcons.training.context import RunContext
from fedcons.training.site import load_site, read_site
from fedcons.training.whole_table import roles_of

#: A resumed run may change these.
_FREE: tuple[str, ...] = ("stop.max_steps", "resume", "checkpoint.", "compare.", "local_baseline")
_FREE += ("model.inference", "model.robust")


def build_task(network: Network, recipe: Recipe) -> Task:
    """Read this agent's rows, agree on their columns with the others, and encode them."""
    graph, data, model, seed = network.graph, recipe.data, recipe.model, recipe.seed
    if data.dataset in COUPLED:
        console.say(summary.agents_line(graph.size, graph.name, data.dataset))
        return CoupledTask(network, data.dataset, seed)
    task = ModelTask(network, load_site(network, data, roles_of(recipe), seed), model)
    if model.inference:
        require_supported(task)
    problem = f"{model.kind}, {task.prepared.rows:,} rows, {task.width:,} terms"
    console.say(summary.agents_line(graph.size, graph.name, problem))
    summary.show_modelled(task.prepared.target, task.prepared.dropped, task.prepared.filled)
    return task


def _problem(recipe: Recipe, task: Task, solver: Solver) -> dict[str, object]:
    settings = common_settings(recipe).items()
    problem = {key: value for key, value in settings if not key.startswith(_FREE)}
    identity = {"data": task.fingerprint(), "the optimizer": solver.method.name}
    return {"agents": task.network.size, **problem, **identity}


def _restored(solver: Solver, state: Packed) -> Solver:
    task = solver.task
    if not (state["format_version"] == 1 and isinstance(task, ModelTask) and task.prepared.balance):
        solver.restore(state)
        return solver
    task.start = task.to_solver_coordinates(
        task.network.mean(Purpose.MODEL, state["optimizer"]["x"].numpy())[0]
    )
    solver = Solver(task, solver.method, solver.stop)
    solver.restore_counts(state)
    return solver


def _solve(solver: Solver, checkpointer: Checkpointer, folder: Path | None) -> Outcome:
    with (
        ProgressLine(solver.stop.max_steps) as progress,
        Events(folder) as events,
    ):

        def report() -> None:
            logged = is_logged(solver.optimizer.steps) or solver.optimizer.converged
            if logged or progress.is_due():
                progress.show(known := solver.progress())
                events.scalars(known.steps, scalars_of(known, solver.network.traffic))

        return solver.run([report, checkpointer.after_step])


def train(recipe: Recipe, context: RunContext) -> bool:
    """Whether it converged. Raises `Interrupted` after a signal."""
    network, location, data, seed = context.network, context.location, recipe.data, recipe.seed
    method, model = Method.of(recipe.optimizer, recipe.coupled), recipe.model
    if recipe.cv.folds == "sites":
        network.unmask("cv.folds=sites gives each site's own sums away, by subtraction")
    if recipe.local_baseline:
        network.unmask("local_baseline shows each site's own scores")

    # Read, agree and encode.
    began = time.perf_counter()
    task = build_task(network, recipe)
    read = time.perf_counter() - began

    # Choose the penalty.
    selection = None
    if recipe.cv.folds and isinstance(task, ModelTask):
        selection = cross_validate(task, recipe.cv, method, recipe.stop)
        task.model = model = replace(task.model, **{selection.penalty: selection.best})  # type: ignore[arg-type]
        summary.show_selection(selection)

    # Solve and verify, from a checkpoint if there is one.
    if recipe.resume and method.name == "auto":  # another release may have chosen otherwise
        for name in OPTIMIZERS.keys() & earlier_optimizers(network, location.folder)[:1]:
            method = Method(name, reason="the run began with it")
    solver = Solver(task, method, recipe.stop)
    if solver.method.reason:
        console.say(f"auto chose {solver.method.name}: {solver.method.reason}")
    with solver.unmetered():
        folder, writes = run_folder.claim(network, location, recipe.resume)
        if location.restart_note:
            write_whole(location.restart_note, bytes(folder))
        checkpoints = Checkpoints(network, folder, _problem(recipe, task, solver))
        state = checkpoints.begin(recipe.resume)
        with network.together():
            if writes:
                run_folder.write_recipe(folder, recipe)
        checkpointer = Checkpointer(solver, checkpoints, recipe.checkpoint)
    if state is not None:
        solver = _restored(solver, state)
        checkpointer = Checkpointer(solver, checkpoints, recipe.checkpoint)
        console.say(f"resuming {folder} from step {solver.optimizer.steps:,}")
    outcome = _solve(solver, checkpointer, folder / "tensorboard" if writes else None)

    # Analyse and write.
    with solver.unmetered():
        results, x = assess(task, outcome, read, data), outcome.survey.x
        record, converged = results.record, outcome.status == "converged"
        record.cv = selection
        if not converged and (model.inference or recipe.local_baseline):
            notes.shared("model.inference and local_baseline need a converged model")
        if converged and model.inference and isinstance(task, ModelTask):
            found = infer(task, x)
            results.coefficients, record.inference = found.columns, found.remarks
            record.deviance, record.aic = found.deviance, found.aic
        if converged and recipe.local_baseline and isinstance(task, ModelTask):
            roles = task.prepared.roles
            again = partial(read_site, data, roles, seed, network.rank, network.size)
            record.local_baseline = compare_with_local(task, x, model, again)
        record.warnings = context.warnings_for(folder, writes)
        with network.together():
            if writes:
                results.write(folder)
    if outcome.status in ("converged", "max_steps"):
        checkpointer.save()
    resumable = outcome.status == "max_steps" and record.reason == outcome.reason
    summary.show_run(results, folder, resumable)
    network.barrier()  # torchrun ends all agents when one fails, so none leaves before all is said
    return converged
