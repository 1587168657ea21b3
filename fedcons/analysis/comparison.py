"""An optimizer's run, measured step by step against the optimum."""

from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Stop
from fedcons.report.curves import Curve, ErrorCurve
from fedcons.report.events import TensorBoardLog
from fedcons.report.progress import ProgressLine, is_logged
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Outcome, Solver
from fedcons.solving.task import Measurement, Task

#: The tolerances at which to seek the optimum, in turn. None is the usual one.
_SMOOTH_TOLERANCES = (1e-11, 1e-9, None)
_HINGE_TOLERANCES = (1e-8, 1e-7, None)


def find_optimum(task: Task) -> Outcome:
    """Solve to more digits than any run is asked for, or failing that to the usual ones."""
    is_hinge = isinstance(task, ModelTask) and not task.loss.smooth
    tolerances = _HINGE_TOLERANCES if is_hinge else _SMOOTH_TOLERANCES
    for tol in tolerances:
        outcome = Solver(task, Method("auto"), Stop(tol)).run()
        if outcome.status in ("converged", "diverged"):
            break
    return outcome


def trace(
    solver: Solver, optimum: Measurement, events: TensorBoardLog, label: str
) -> tuple[Outcome, Curve]:
    """Run the solver, and record its error against its cost at the logged steps and at the end.

    Each point also goes to TensorBoard. The measuring is no part of the cost.
    """
    task = solver.task
    optimizer = solver.optimizer
    curve = ErrorCurve()

    def add_point(measured: Measurement, rounds: int, bytes_sent: float, seconds: float) -> None:
        distance = task.distance(measured.x, optimum.x)
        gap = abs(measured.objective - optimum.objective) / (abs(optimum.objective) or 1)
        costs = (optimizer.steps, rounds, bytes_sent, seconds)
        measures = (distance, gap, measured.disagreement, measured.violation)
        for step, scalars in curve.add(costs, measures):
            events.scalars(step, scalars)

    def measure_if_logged() -> None:
        if optimizer.converged or not is_logged(optimizer.steps):
            return
        # Read the traffic first, since the measuring adds to it until the block ends.
        rounds = optimizer.rounds
        own_bytes = optimizer.bytes_sent
        with solver.unmetered() as seconds:
            measured = task.measure(solver.iteration)
            (bytes_sent,) = solver.network.sum(Purpose.CONTROL, own_bytes)
            add_point(measured, rounds, bytes_sent, seconds)
            if progress_line.is_due():
                progress_line.show(solver.progress())

    with ProgressLine(solver.stop.max_steps, label) as progress_line:
        measure_if_logged()
        outcome = solver.run([measure_if_logged])

    has_last_step = curve.costs["steps"][-1] == outcome.steps
    if not has_last_step or outcome.status == "diverged":
        measured = task.measure(solver.iteration, unpolished=True)
        add_point(measured, outcome.rounds, outcome.bytes_sent, outcome.seconds)
    return outcome, curve
