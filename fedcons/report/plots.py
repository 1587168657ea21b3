"""Pictures, as PNG bytes. matplotlib is imported only by the agent that draws."""

import io
import math
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from fedcons.notes import plain
from fedcons.report.curves import FLOOR, Curve

if TYPE_CHECKING:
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
}
#: A run that diverges is cut off at the first of these, well above the second, the top of the axis.
_LARGEST_DRAWN_ERROR = 1e6
_LARGEST_SHOWN_ERROR = 1e3

#: In characters: the width of the figure, and of the line and the gaps beside a label.
_LEGEND_WIDTH = 90
_LEGEND_KEY_WIDTH = 8
_MAX_LEGEND_COLUMNS = 4
#: In a larger graph, the circles are too small to hold the agents' numbers.
_MAX_NUMBERED_AGENTS = 64


def comparison_figure(curves: Mapping[str, Curve]) -> bytes:
    """Draw each run's distance to the optimum, by its label, in a panel for each cost."""
    from matplotlib.figure import Figure

    entry_width = _LEGEND_KEY_WIDTH + max(len(label) for label in curves)
    legend_columns = min(_MAX_LEGEND_COLUMNS, len(curves), max(1, _LEGEND_WIDTH // entry_width))
    legend_rows = math.ceil(len(curves) / legend_columns)
    figure = Figure(figsize=(8, 5.4 + 0.22 * legend_rows), layout="constrained")

    panels = figure.subplots(2, 2, sharey=True).ravel()
    for panel, (cost, cost_label) in zip(panels, _COST_LABELS.items(), strict=True):
        for index, curve in enumerate(curves.values()):
            errors = np.clip(curve.measures["distance"], FLOOR, _LARGEST_DRAWN_ERROR)
            # The first point has cost nothing, so it has no place on a logarithmic axis.
            panel.plot(curve.costs[cost][1:], errors[1:], **_line_style(index))
        panel.set(xscale="log", yscale="log", xlabel=cost_label)
        panel.grid(alpha=0.3)
        panel.spines[["top", "right"]].set_visible(False)
    low, high = panels[0].get_ylim()
    panels[0].set_ylim(max(low, FLOOR / 3), min(high, _LARGEST_SHOWN_ERROR))
    figure.supylabel("relative distance to the optimum", fontsize="medium")

    labels = [plain(label) for label in curves]
    legend = figure.legend(
        panels[0].lines, labels, loc="outside upper center", ncols=legend_columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a label may have dollar signs
    return _to_png(figure, dpi=200)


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
