"""An optimizer's run, measured step by step against the optimum."""

from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Stop
from fedcons.report.curves import Curve
from fedcons.report.events import Events
from fedcons.report.progress import ProgressLine, is_logged
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome, Solver
from fedcons.solving.task import Measurement, Task


def find_optimum(task: Task) -> Outcome:
    """The optimum, to more digits than any run is asked for, or failing that to the usual ones."""
    kinked = isinstance(task, ModelTask) and not task.loss.smooth
    for tol in (1e-8 if kinked else 1e-11, 1e-7 if kinked else 1e-9, None):
        outcome = Solver(task, Method("auto"), Stop(tol)).run()
        if outcome.status in ("converged", "diverged"):
            break
    return outcome


def trace(
    solver: Solver, optimum: Measurement, events: Events, label: str
) -> tuple[Outcome, Curve]:
    task, optimizer, curve = solver.task, solver.optimizer, Curve()

    def take(survey: Measurement, rounds: int, sent: float, seconds: float) -> None:
        gap = abs(survey.objective - optimum.objective) / (abs(optimum.objective) or 1)
        measures = task.distance(survey.x, optimum.x), gap, survey.disagreement, survey.violation
        for step, values in curve.add((optimizer.steps, rounds, sent, seconds), measures):
            events.scalars(step, values)

    def watch() -> None:
        if is_logged(optimizer.steps) and not optimizer.converged:
            rounds, own = optimizer.rounds, optimizer.bytes_sent
            with solver.unmetered() as seconds:
                take(
                    task.measure(solver.iteration),
                    rounds,
                    solver.network.sum(Purpose.CONTROL, own)[0],
                    seconds,
                )
                if progress.is_due():
                    progress.show(solver.progress())

    with ProgressLine(solver.stop.max_steps, label) as progress:
        watch()
        outcome = solver.run([watch])
    if curve.costs["steps"][-1] != outcome.steps or outcome.status == "diverged":
        take(
            task.measure(solver.iteration, unpolished=True),
            outcome.rounds,
            outcome.bytes_sent,
            outcome.seconds,
        )
    return outcome, curve
