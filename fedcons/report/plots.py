"""Pictures, as PNG bytes. matplotlib is imported only by the agent that draws."""

import io
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from fedcons.notes import plain
from fedcons.report.curves import COSTS, FLOOR, Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_DASHES = ["-", "--", "-.", ":"]
#: The label of the x axis in each cost's panel.
_COST_LABELS = {
    "steps": "steps",
    "rounds": "rounds (sequential hops)",
    "bytes": "bytes sent by all agents",
    "seconds": "seconds",
    "estimated_seconds": "estimated seconds",
}
#: A run that diverges is cut off at the first of these, well above the second, the top of the axis.
_LARGEST_DRAWN_ERROR = 1e6
_LARGEST_SHOWN_ERROR = 1e3
#: A logged value is cut off here, since matplotlib overflows on the largest floats.
_LARGEST_DRAWN_VALUE = 1e30
#: TensorBoard has the rest.
_MAX_DRAWN_NAMES = 8
#: If one run costs more than so many times another, that cost gets a logarithmic axis.
_WIDEST_LINEAR_RATIO = 8

#: In characters: an inch of the legend, and the line and the gaps beside a label.
_CHARACTERS_PER_INCH = 11.25
_LEGEND_KEY_WIDTH = 8
_MAX_LEGEND_COLUMNS = 4
#: In a larger graph, the circles are too small to hold the agents' numbers.
_MAX_NUMBERED_AGENTS = 64


def comparison_figure(curves: Mapping[str, Curve]) -> bytes:
    """Draw each run's distance to the optimum, by its label, in a panel for each cost."""
    figure = _figure_with_legend(list(curves), width=8, height=5.4)
    panels = figure.subplots(2, 2, sharey=True).ravel()
    for panel, cost in zip(panels, COSTS, strict=True):
        for index, curve in enumerate(curves.values()):
            errors = np.clip(curve.measures["distance"], FLOOR, _LARGEST_DRAWN_ERROR)
            # The first point has cost nothing, so it has no place on a logarithmic axis.
            panel.plot(curve.costs[cost][1:], errors[1:], **_line_style(index))
        panel.set(yscale="log", xlabel=_COST_LABELS[cost])
        _use_logarithmic_costs(panel)
        _tidy(panel)
    low, high = panels[0].get_ylim()
    panels[0].set_ylim(max(low, FLOOR / 3), min(high, _LARGEST_SHOWN_ERROR))
    figure.supylabel("relative distance to the optimum", fontsize="medium")
    return _to_png(figure, dpi=200)


def logged_figure(runs: Mapping[str, Mapping[str, Curve]], diverged: Collection[str]) -> bytes:
    """Draw what training loops have logged, with a row for each name and a column for each cost.

    `runs` has each run's curves by its label and then by their names.
    """
    from matplotlib.ticker import EngFormatter

    examples = {name: curve for curves in runs.values() for name, curve in curves.items()}
    names = list(examples)[:_MAX_DRAWN_NAMES]
    costs = list(examples[names[0]].costs) if names else []
    width, height = max(8, 2.5 * len(costs)), 0.5 + 2.2 * max(1, len(names))
    figure = _figure_with_legend(list(runs), width, height)
    if not names:
        figure.text(0.5, 0.5, "Nothing was logged. Call run.log to get curves.", ha="center")
        return _to_png(figure, dpi=150)

    # The axes suit the runs that did not diverge.
    sound = [curve for label in runs if label not in diverged for curve in runs[label].values()]
    grid = figure.subplots(len(names), len(costs), sharex="col", sharey="row", squeeze=False)
    for name, panels in zip(names, grid, strict=True):
        curves = [of_run.get(name) for of_run in runs.values()]
        for cost, panel in zip(costs, panels, strict=True):
            _draw_logged(panel, curves, name, cost)
        panels[0].set_ylabel(plain(name), parse_math=False)
        _fit_y_axis(panels[0], [y for curve in sound for y in curve.measures.get(name, [])])
    for cost, panel in zip(costs, grid[-1], strict=True):
        panel.set_xlabel(_COST_LABELS[cost])
        spent = [curve.costs[cost][-1] for curve in sound if names[0] in curve.measures]
        if max(spent, default=0) > _WIDEST_LINEAR_RATIO * min(
            filter(None, spent), default=math.inf
        ):
            _use_logarithmic_costs(panel)
        elif cost in ("steps", "rounds", "bytes"):  # 5G, since a shared 1e9 runs into the label
            panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    return _to_png(figure, dpi=150)


def _draw_logged(panel: "Axes", curves: Sequence[Curve | None], name: str, cost: str) -> None:
    """`curves` has a place for every run, so that each keeps its style in every panel."""
    for index, curve in enumerate(curves):
        if curve is not None:
            values = np.clip(curve.measures[name], -_LARGEST_DRAWN_VALUE, _LARGEST_DRAWN_VALUE)
            panel.plot(curve.costs[cost], values, **_line_style(index))
    _tidy(panel)


def _fit_y_axis(panel: "Axes", values: Sequence[float]) -> None:
    """Show the range of these values only, so that a run that diverged flattens no other."""
    finite = [value for value in values if abs(value) < _LARGEST_DRAWN_VALUE]
    if finite and min(finite) < max(finite):
        margin = 0.05 * (max(finite) - min(finite))
        panel.set_ylim(min(finite) - margin, max(finite) + margin)


def _figure_with_legend(labels: Sequence[str], width: float, height: float) -> "Figure":
    """Make a figure with so many inches for its panels, and the runs' labels above those."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    entry_width = _LEGEND_KEY_WIDTH + max(len(label) for label in labels)
    fitting = int(_CHARACTERS_PER_INCH * width) // entry_width
    columns = min(_MAX_LEGEND_COLUMNS, len(labels), max(1, fitting))
    rows = math.ceil(len(labels) / columns)
    figure = Figure(figsize=(width, height + 0.22 * rows), layout="constrained")

    keys = [Line2D([], [], **_line_style(index)) for index in range(len(labels))]
    legend = figure.legend(
        keys, list(map(plain, labels)), loc="outside upper center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a label may have dollar signs
    return figure


def _use_logarithmic_costs(panel: "Axes") -> None:
    panel.set_xscale("log", nonpositive="mask")
    low, high = panel.get_xlim()
    if high > 10 * low:  # a power of ten is labelled then, and more labels would overlap
        panel.tick_params(axis="x", which="minor", labelbottom=False)


def _tidy(panel: "Axes") -> None:
    panel.grid(alpha=0.3)
    panel.spines[["top", "right"]].set_visible(False)


def _line_style(index: int) -> dict[str, Any]:
    """Give a run its colour and dash, and a dot at its last point.

    Colours and dashes both change from each run to the next. Once all of their pairs are used, the
    dashes start one further on.
    """
    laps = index // (len(_COLOURS) * len(_DASHES))
    return {
        "marker": "o",
        "markevery": [-1],
        "markersize": 4,
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[(index + laps) % len(_DASHES)],
    }


@lru_cache(maxsize=8)
def graph_picture(size: int, edges: tuple[tuple[int, int], ...]) -> bytes:
    """Draw a topology of `size` agents. The runs of a comparison mostly share one."""
    import networkx as nx
    from matplotlib.figure import Figure

    graph = nx.empty_graph(size)
    graph.add_edges_from(edges)
    # Kamada and Kawai's layout is not needed for a tiny graph, and is slow for a huge one.
    positions = nx.kamada_kawai_layout(graph) if 4 < size <= 200 else nx.circular_layout(graph)
    x, y = np.transpose([positions[agent] for agent in range(size)])

    figure = Figure(figsize=(4, 4), layout="constrained")
    axes = figure.subplots()
    for edge in edges:
        ends = list(edge)
        axes.plot(x[ends], y[ends], color="grey", linewidth=1, zorder=1)
    axes.scatter(x, y, s=min(500, 8000 / size), color=_COLOURS[0])
    if size <= _MAX_NUMBERED_AGENTS:
        points = 10 if size < 20 else 7
        for agent in range(size):
            axes.text(
                x[agent], y[agent], str(agent), color="white", ha="center", va="center", size=points
            )
    axes.margins(0.1)
    axes.set_axis_off()
    return _to_png(figure, dpi=100)


def _to_png(figure: "Figure", dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of characters that the font lacks
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
