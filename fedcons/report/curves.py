"""One run of a comparison, as what was measured against what it had cost."""

import math
from collections.abc import Mapping, Sequence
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

    def __init__(self, costs: Sequence[str], measures: Sequence[str]) -> None:
        self.costs: dict[str, list[float]] = {name: [] for name in costs}
        self.measures: dict[str, list[float]] = {name: [] for name in measures}
        self._last_logged_step = dict.fromkeys(costs, -1)

    def add(self, costs: Sequence[float], measures: Sequence[float]) -> list[LoggedPoint]:
        """Record a point, given in the order of the names, and return what to log."""
        for values, value in zip(self.costs.values(), costs, strict=True):
            values.append(value)
        for values, value in zip(self.measures.values(), measures, strict=True):
            values.append(value)
        return self._latest_for_tensorboard()

    def _latest_for_tensorboard(self) -> list[LoggedPoint]:
        """Give the latest measures once for each cost, with that cost as TensorBoard's step.

        Its step is a whole number that must rise, so a cost that has not risen is passed over.
        """
        latest = {
            measure: values[-1]
            for measure, values in self.measures.items()
            if math.isfinite(values[-1])
        }
        points = []
        for cost, values in self.costs.items():
            if cost.endswith("seconds"):
                unit = cost.replace("seconds", "milliseconds")
                step = round(1000 * values[-1])
            else:
                unit = cost
                step = round(values[-1])
            if step > self._last_logged_step[cost]:
                self._last_logged_step[cost] = step
                points.append(LoggedPoint(step, self._by_tag(latest, unit)))
        return points

    def _by_tag(self, measures: Mapping[str, float], unit: str) -> dict[str, float]:
        return {f"{measure}/by_{unit}": value for measure, value in measures.items()}


class ErrorCurve(Curve):
    """The curve of a run whose optimum is known, which has `MEASURES` against `COSTS`."""

    def __init__(self) -> None:
        super().__init__(COSTS, MEASURES)

    def _by_tag(self, measures: Mapping[str, float], unit: str) -> dict[str, float]:
        """TensorBoard's y axis is linear, so the measures are given as logarithms."""
        logarithms = {
            f"log10_{measure}": math.log10(max(value, FLOOR)) for measure, value in measures.items()
        }
        scalars = super()._by_tag(logarithms, unit)
        if unit == "rounds" and "distance" in measures:
            scalars[_OPENING_TAG] = logarithms["log10_distance"]
        return scalars
