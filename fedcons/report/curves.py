"""One run of a comparison, as four measures against four costs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

#: What a run has spent so far.
COSTS = ("steps", "rounds", "bytes", "seconds")
#: How far it still is from the optimum. docs/compare.md defines each.
MEASURES = ("distance", "objective_gap", "disagreement", "violation")
#: Rounding error, which stands in for 0 on a logarithmic scale.
FLOOR = 1e-16
#: TensorBoard opens on the tag that sorts first, so the main chart is repeated under this one.
_OPENING_TAG = "convergence/log10_error_by_rounds"


class LoggedPoint(NamedTuple):
    """Values to log in TensorBoard, by their tags, at one place on its x axis."""

    step: int
    scalars: dict[str, float]


class Curve:
    """The points at which one run was measured, as a list for each cost and for each measure."""

    def __init__(self) -> None:
        self.costs: dict[str, list[float]] = {name: [] for name in COSTS}
        self.measures: dict[str, list[float]] = {name: [] for name in MEASURES}
        self._last_logged_step = dict.fromkeys(COSTS, -1)

    def add(self, costs: Sequence[float], measures: Sequence[float]) -> list[LoggedPoint]:
        """Record a point, given in the order of `COSTS` and `MEASURES`, and return what to log."""
        for name, value in zip(COSTS, costs, strict=True):
            self.costs[name].append(value)
        for name, value in zip(MEASURES, measures, strict=True):
            self.measures[name].append(value)
        return self._latest_for_tensorboard()

    def _latest_for_tensorboard(self) -> list[LoggedPoint]:
        """Give the latest measures once for each cost, with that cost as TensorBoard's step.

        Its step is a whole number that must rise, so a cost that has not risen is passed over. Its
        y axis is linear, so the measures are given as logarithms.
        """
        logarithms = {
            measure: math.log10(max(values[-1], FLOOR))
            for measure, values in self.measures.items()
            if math.isfinite(values[-1])
        }
        points = []
        for cost, values in self.costs.items():
            if cost == "seconds":
                unit = "milliseconds"
                step = round(1000 * values[-1])
            else:
                unit = cost
                step = round(values[-1])
            if step <= self._last_logged_step[cost]:
                continue
            self._last_logged_step[cost] = step
            scalars = {f"log10_{measure}/by_{unit}": value for measure, value in logarithms.items()}
            if cost == "rounds" and "distance" in logarithms:
                scalars[_OPENING_TAG] = logarithms["distance"]
            points.append(LoggedPoint(step, scalars))
        return points
