"""A baseline's best step size, so that a comparison with it is fair.

The search counts in octaves: octave k is the method's own step size times 2 to the power k.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from fedcons.network.exchange import Network
from fedcons.recipe.optimizers import OPTIMIZERS, Method
from fedcons.recipe.schema import Stop
from fedcons.solving.solver import Solver
from fedcons.solving.task import Measurement, Task

#: The search stays within this many octaves of the method's own step size.
_MAX_OCTAVES = 16
#: It moves by these many octaves at a time, from coarse to fine.
_STRIDES = (1, 0.5, 0.25, 0.125)


class _Cost(NamedTuple):
    """How well a trial did. Costs compare as tuples, so any trial that converged beats the rest."""

    failed: bool
    #: The rounds that it took to converge or, if it failed, its distance from the optimum.
    amount: float


def tune(
    task: Task, method: Method, stop: Stop, network: Network, optimum: Measurement
) -> dict[str, float]:
    """Find the step size that converges in the fewest rounds, or failing that ends nearest.

    The result holds it under the name of the optimizer's argument. It is empty if the method is no
    baseline, has been given a step size, or does best by itself.
    """
    if method.name not in OPTIMIZERS:
        return {}
    argument = OPTIMIZERS[method.name].step_argument
    if argument is None or method.arguments.get(argument) is not None:
        return {}

    probe = Solver(task, method, replace(stop, max_steps=1), network)
    probe.run()
    own_step_size = probe.iteration.progress.step_size
    if not 0 < own_step_size < math.inf:
        return {}

    def arguments_at(octave: float) -> dict[str, float]:
        rounded = float(f"{own_step_size * 2**octave:.3g}")
        return {argument: rounded}

    max_steps = stop.max_steps

    def run_trial(arguments: dict[str, float]) -> _Cost:
        nonlocal max_steps
        trial = Method(method.name, method.arguments | arguments)
        outcome = Solver(task, trial, replace(stop, max_steps=max_steps), network).run()
        if outcome.verified:
            # A longer trial could not win.
            max_steps = min(max_steps, outcome.steps + outcome.rounds)
            return _Cost(failed=False, amount=outcome.rounds)
        error = task.distance(outcome.measurement.x, optimum.x)
        return _Cost(failed=True, amount=math.inf if math.isnan(error) else error)

    octave, cost = _search(lambda octave: run_trial(arguments_at(octave)))
    untuned_cost = run_trial({})
    return arguments_at(octave) if cost < untuned_cost else {}


def _search(cost_at: Callable[[float], _Cost]) -> tuple[float, _Cost]:
    """Walk up and then down from octave 0, in ever finer strides, for as long as the cost falls."""
    best = 0.0
    costs = {best: cost_at(best)}

    def next_octave(move: float) -> float | None:
        candidates = [best + move]
        if abs(move) == _STRIDES[0]:
            candidates.append(best + 2 * move)  # the cost does not fall smoothly
        for octave in candidates:
            if octave not in costs and abs(octave) <= _MAX_OCTAVES:
                return octave
        return None

    for stride in _STRIDES:
        for move in (stride, -stride):
            while (octave := next_octave(move)) is not None:
                costs[octave] = cost_at(octave)
                if costs[octave] < costs[best]:
                    best = octave
    return best, costs[best]
