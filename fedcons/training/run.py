"""One agent's run: read, agree, encode, solve, verify, write."""

import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from fedcons import notes
from fedcons.analysis.cross_validation import cross_validate
from fedcons.analysis.hidden_terms import stalled_if_hidden
from fedcons.analysis.inference import infer, require_supported
from fedcons.analysis.information import Information
from fedcons.analysis.local_baseline import compare_with_local
from fedcons.data.table import RULES
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import OPTIMIZERS, Method
from fedcons.recipe.schema import COUPLED, Recipe, common_settings
from fedcons.report import console, summary
from fedcons.report.events import TensorBoardLog
from fedcons.report.progress import ProgressLine, is_logged, scalars_of
from fedcons.saved import run_folder
from fedcons.saved.checkpoints import (
    DATA_KEY,
    OPTIMIZER_KEY,
    Checkpoints,
    earlier_optimizers,
    earlier_reading,
)
from fedcons.saved.files import write_whole
from fedcons.saved.results import Results, Selection
from fedcons.solving.coupled_task import CoupledTask
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome, Solver
from fedcons.solving.task import Task
from fedcons.training.approval import require_approval
from fedcons.training.assessment import assess
from fedcons.training.checkpointing import Checkpointer, resume_from
from fedcons.training.context import RunContext
from fedcons.training.reading import roles_of
from fedcons.training.site import load_site, read_site

#: A resumed run may change the keys that start with any of these.
_MAY_CHANGE_ON_RESUME = (
    "stop.max_steps",
    "resume",
    "checkpoint.",
    "compare.",
    "local_baseline",
    "model.inference",
    "model.robust",
)


@dataclass
class _Started:
    """A run that has its folder and is ready to step, from the start or from a checkpoint."""

    solver: Solver
    checkpointer: Checkpointer
    folder: Path
    #: Whether this agent is the one that writes the results to that folder.
    is_writer: bool


def train(recipe: Recipe, context: RunContext) -> bool:
    """Do this agent's part of `fedcons train`, and return whether the run converged.

    After a signal, it raises `Interrupted` at every agent.
    """
    network = context.network
    method = Method.from_section(recipe.optimizer, recipe.coupled)
    require_consent(network, recipe)
    if recipe.sites:
        with network.together():
            require_approval(recipe, network.min_count)

    # Read, agree and encode.
    began = time.perf_counter()
    task = build_task(network, recipe, context.location.folder if recipe.resume else None)
    read_seconds = time.perf_counter() - began
    selection = _choose_penalty(recipe, task, method)

    # Solve and verify, from a checkpoint if there is one.
    run = _start(recipe, context, task, method)
    outcome = _solve(run)

    # Analyse and write.
    with run.solver.unmetered():
        information = None
        if isinstance(task, ModelTask):
            information = Information(task, outcome.measurement.x)
            outcome = stalled_if_hidden(outcome, information, recipe.stop.tol)
        results = assess(task, outcome, read_seconds, recipe.data)
        results.record.cv = selection
        if outcome.status == "converged" and information is not None:
            _add_analyses(results, recipe, information, selection)
        elif outcome.status != "converged" and (recipe.model.inference or recipe.local_baseline):
            notes.shared("model.inference and local_baseline need a converged model")
        results.record.warnings = context.warnings_for(run.folder, run.is_writer)
        with network.together():
            if run.is_writer:
                results.write(run.folder)
    if outcome.status in ("converged", "max_steps"):
        run.checkpointer.save()

    # More steps would not help a run whose classes have turned out to be separable.
    resumable = outcome.status == "max_steps" and not results.separable
    summary.show_run(results, run.folder, resumable)
    network.barrier()  # torchrun ends all agents when one fails, so none leaves before all is said
    return outcome.status == "converged"


def require_consent(network: Network, recipe: Recipe) -> None:
    """In a study, refuse the analyses that show a site's own figures, unless all sites consent."""
    if recipe.cv.folds == "sites":
        network.unmask("cv.folds=sites gives each site's own sums away, by subtraction")
    if recipe.local_baseline:
        network.unmask("local_baseline shows each site's own scores")


def build_task(network: Network, recipe: Recipe, resumed: Path | None = None) -> Task:
    """Read this agent's rows, agree on their columns with the others, and encode them.

    `resumed` is the folder of the run that is to go on, if there is one.
    """
    graph = network.graph
    dataset = recipe.data.dataset
    if dataset in COUPLED:
        console.say(summary.agents_line(graph.size, graph.name, dataset))
        return CoupledTask(network, dataset, recipe.seed)

    task = make_model_task(network, recipe)
    if resumed is not None:
        task = _as_first_read(task, recipe, resumed)
    prepared = task.prepared
    problem = f"{recipe.model.kind}, {prepared.rows:,} rows, {task.width:,} terms"
    console.say(summary.agents_line(graph.size, graph.name, problem))
    summary.show_modelled(prepared.target, prepared.dropped, prepared.missing_cells)
    return task


def _as_first_read(task: ModelTask, recipe: Recipe, folder: Path) -> ModelTask:
    """Read the files again if the run began under earlier rules, which read them otherwise."""
    network = task.network
    earlier = earlier_reading(folder, network.rank)
    own_rules = 0
    if earlier and earlier.rules < RULES and earlier.fingerprint != task.fingerprint():
        own_rules = earlier.rules
    (rules,) = network.max(Purpose.CONTROL, own_rules)
    if not rules:
        return task
    with notes.muted():
        task = make_model_task(network, recipe, int(rules))
    notes.shared(
        "this run began under an earlier release, and goes on reading its files as that did; "
        "a new run may read their labels, decimals or missing cells better"
    )
    return task


def make_model_task(network: Network, recipe: Recipe, rules: int = RULES) -> ModelTask:
    roles = replace(roles_of(recipe), rules=rules)
    prepared = load_site(network, recipe.data, roles, recipe.seed)
    task = ModelTask(network, prepared, recipe.model)
    if recipe.model.inference:
        require_supported(task)
    return task


def _choose_penalty(recipe: Recipe, task: Task, method: Method) -> Selection | None:
    """Cross-validate if the recipe asks for it, and give the task the best penalty."""
    if not recipe.cv.folds or not isinstance(task, ModelTask):
        return None
    selection = cross_validate(task, recipe.cv, method, recipe.stop)
    task.set_penalty(selection.penalty, selection.best)
    summary.show_selection(selection)
    return selection


def _earlier_choice(network: Network, folder: Path) -> Method:
    """Return what `auto` chose when the run began, since another release may choose otherwise."""
    names = earlier_optimizers(network, folder)
    if names and names[0] in OPTIMIZERS:
        return Method(names[0], reason="the run began with it")
    return Method("auto")


def _describe_problem(recipe: Recipe, solver: Solver) -> dict[str, object]:
    """Return all that must be the same for a checkpoint to be resumed."""
    problem: dict[str, object] = {"agents": solver.task.network.size}
    for key, value in common_settings(recipe).items():
        if not key.startswith(_MAY_CHANGE_ON_RESUME):
            problem[key] = value
    problem[DATA_KEY] = solver.task.fingerprint()
    problem[OPTIMIZER_KEY] = solver.method.name
    return problem


def _start(recipe: Recipe, context: RunContext, task: Task, method: Method) -> _Started:
    """Build the solver, claim the folder and, if the recipe resumes, load the latest checkpoint."""
    network = context.network
    location = context.location
    if recipe.resume and method.name == "auto":
        method = _earlier_choice(network, location.folder)
    solver = Solver(task, method, recipe.stop)
    if solver.method.reason:
        console.say(f"auto chose {solver.method.name}: {solver.method.reason}")

    with solver.unmetered():
        folder, is_writer = run_folder.claim(network, location, recipe.resume)
        if location.restart_note:
            write_whole(location.restart_note, bytes(folder))
        checkpoints = Checkpoints(network, folder, _describe_problem(recipe, solver))
        rules = task.prepared.roles.rules if isinstance(task, ModelTask) else RULES
        resume_point = checkpoints.begin(recipe.resume, rules)
        with network.together():
            if is_writer:
                run_folder.write_recipe(folder, recipe)
        checkpointer = Checkpointer(solver, checkpoints, recipe.checkpoint)

    if resume_point is not None:
        solver = resume_from(resume_point, solver)  # this may be a new solver
        checkpointer = Checkpointer(solver, checkpoints, recipe.checkpoint)
        console.say(f"resuming {folder} from step {solver.optimizer.steps:,}")
    return _Started(solver, checkpointer, folder, is_writer)


def _solve(run: _Started) -> Outcome:
    """Step to the end, with checkpoints, and with progress on the terminal and in TensorBoard."""
    solver = run.solver
    events_folder = run.folder / "tensorboard" if run.is_writer else None
    with (
        ProgressLine(solver.stop.max_steps) as progress_line,
        TensorBoardLog(events_folder) as events,
    ):

        def report() -> None:
            logged = is_logged(solver.optimizer.steps) or solver.optimizer.converged
            if logged or progress_line.is_due():
                progress = solver.progress()
                progress_line.show(progress)
                events.scalars(progress.steps, scalars_of(progress, solver.network.traffic))

        return solver.run([report, run.checkpointer.after_step])


def _add_analyses(
    results: Results, recipe: Recipe, information: Information, selection: Selection | None
) -> None:
    """Add inference and the local baseline of the converged model, if the recipe asks."""
    task, x = information.task, information.x
    record = results.record
    if recipe.model.inference:
        inference = infer(information)
        results.coefficients = inference.columns
        record.inference = inference.remarks
        record.deviance = inference.deviance
        record.aic = inference.aic

    if recipe.local_baseline:
        network = task.network
        # Unless cross-validation chose the penalty, a site has the default for its own rows.
        model = recipe.model if selection is None else task.model
        read_rows = partial(
            read_site, recipe.data, task.prepared.roles, recipe.seed, network.rank, network.size
        )
        record.local_baseline = compare_with_local(task, x, model, read_rows)
