"""A baseline's best step size, so that a comparison with it is fair."""

import math
from dataclasses import replace

from fedcons.network.exchange import Network
from fedcons.recipe.optimizers import OPTIMIZERS, Method
from fedcons.recipe.schema import Stop
from fedcons.solving.solver import Solver
from fedcons.solving.task import Measurement, Task

#: The search stays within 2 to ± this power of the method's own choice.
_OCTAVES = 16


def tune(
    task: Task, method: Method, stop: Stop, network: Network, optimum: Measurement
) -> dict[str, float]:
    """The step size that converges in the fewest rounds, or failing that ends nearest.

    It is empty if the method is no baseline, has been given a step size, or does best by itself.
    """
    key = OPTIMIZERS[method.name].step_argument if method.name in OPTIMIZERS else None
    if key is None or method.arguments.get(key) is not None:
        return {}
    first = Solver(task, method, replace(stop, max_steps=1), network)
    first.run()
    start, limit = first.iteration.progress.step_size, stop.max_steps
    if not 0 < start < math.inf:
        return {}

    def chosen(octave: float | None) -> dict[str, float]:
        return {} if octave is None else {key: float(f"{start * 2**octave:.3g}")}

    def cost(octave: float | None) -> tuple[float, float]:
        nonlocal limit
        trial = Method(method.name, method.arguments | chosen(octave))
        outcome = Solver(task, trial, replace(stop, max_steps=limit), network).run()
        if outcome.verified:
            limit = min(limit, outcome.steps + outcome.rounds)  # a longer trial could not win
            return 0, outcome.rounds
        error = task.distance(outcome.survey.x, optimum.x)
        return 1, error if error < math.inf else math.inf

    costs: dict[float | None, tuple[float, float]] = {0: cost(0)}
    best = 0.0
    for stride in (1, 0.5, 0.25, 0.125):
        for sign in (1, -1):
            # Two strides on, since the cost does not fall smoothly.
            while ahead := [
                octave
                for octave in (best + sign * stride, best + sign * stride * (1 + (stride == 1)))
                if octave not in costs and abs(octave) <= _OCTAVES
            ]:
                costs[ahead[0]] = cost(ahead[0])
                best = ahead[0] if costs[ahead[0]] < costs[best] else best
    return chosen(best if costs[best] < cost(None) else None)
