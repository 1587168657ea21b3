"""The lines and tables in which the commands say what they read and what they found."""

import math
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from fedcons.data.spelling import listed, quote
from fedcons.data.target import Target
from fedcons.recipe.overrides import as_argument
from fedcons.report import console
from fedcons.saved.comparison import OWN_KEYS, Row
from fedcons.saved.results import Results, Scores, Selection, SiteScores

#: The headings of the metrics whose keys in result.json are not fit to show.
_METRIC_HEADINGS = {"log_loss": "log loss", "auc": "AUC", "rmse": "RMSE", "r2": "R²"}
#: No more terms or columns than this are listed. The run's files have them all.
_MAX_LISTED = 100


def _formatted(value: float | None, format_spec: str) -> str:
    """Format a figure, or give a dash if it is unknown."""
    if value is None or math.isnan(value):
        return "-"
    return format(value, format_spec)


def _number(value: float | None) -> str:
    """Give a figure to four digits, or whole where that is plainer than an exponent."""
    if value is not None and 9999 < abs(value) < 1e9:
        return f"{value:,.0f}"
    return _formatted(value, ".4g")


def agents_line(agents: int, topology: str, problem: str) -> str:
    """Return the line with which a command opens."""
    if agents > 1:
        return f"{agents} agents ({topology}): {problem}"
    return f"1 agent: {problem}"


def show_modelled(target: Target, dropped: int, filled: Mapping[str, int]) -> None:
    """Say what is predicted, how many rows were `dropped`, and how many cells were `filled` in."""
    console.say(_describe_target(target))
    if dropped:
        console.say(f"dropped {dropped:,} row(s)")
    if filled:
        counts = [f"{quote(column)} {count:,}" for column, count in filled.items()]
        if len(counts) > _MAX_LISTED:
            counts = [*counts[:_MAX_LISTED], "and more, as in result.json"]
        heading = "missing cells, filled in with the mean or the level (missing)"
        console.say(f"{heading}: {', '.join(counts)}")


def _describe_target(target: Target) -> str:
    subject = f"target {quote(target.response or target.name)}"
    if target.positive:
        return f"{subject}: the event is {listed(target.positive, 20)}, against all other values"
    if not target.classes:
        return subject
    if target.response:
        return f"{subject}: the event is that it is true, or 1"
    if len(target.classes) == 2:
        negative, positive = target.classes
        return (
            f"{subject}: the event is {quote(positive)}, against {quote(negative)}"
            f" ({as_argument('data.positive', negative)} swaps them)"
        )
    return f"{subject}: {len(target.classes):,} classes, {listed(target.classes, 12)}"


def show_description(lines: Sequence[tuple[str, str, int, int, float, float]], rows: int) -> None:
    """Print the table of `fedcons describe`, with a line for each numeric column and each level."""
    table = []
    previous_column = None
    for column, level, count, missing, mean, deviation in lines:
        # What is true of a whole column is shown only beside its first level.
        is_first = column != previous_column
        previous_column = column
        table.append(
            [
                column if is_first else "",
                level,
                f"{count:,}",
                f"{count / max(rows - missing, 1):.1%}" if level else "",
                f"{missing:,}" if is_first else "",
                "" if level else _number(mean),
                "" if level else _number(deviation),
            ]
        )
    console.table(["column", "level", "count", "share", "missing", "mean", "std"], table, left=2)


def show_selection(selection: Selection) -> None:
    """Print the held-out loss of each penalty that cross-validation tried."""
    rows = [
        [f"{value:.4g}", _formatted(loss, ".6g"), "best" if value == selection.best else ""]
        for value, loss in zip(selection.values, selection.losses, strict=True)
    ]
    console.say("")
    console.table([selection.penalty, "held-out loss", ""], rows, left=0)
    console.say("")


def show_run(results: Results, folder: Path, resumable: bool) -> None:
    """Print how a training run ended, its scores and coefficients, and what its folder holds.

    `resumable` says that it stopped at a limit, and could go on under a higher one.
    """
    record = results.record
    _show_outcome(results)
    if record.metrics:
        console.say("")
        rows = [_ScoredRow([part], scores) for part, scores in record.metrics.items()]
        _show_scores([""], rows)
    if results.coefficients:
        console.say("")
        _show_inference(results.coefficients, record.inference or [])
        console.say(f"  deviance {record.deviance:.7g}, AIC {record.aic:.7g}")
    elif results.largest:
        console.say("")
        _show_largest(results)
    if record.local_baseline:
        _show_local_baseline(record.local_baseline)

    files = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    console.say("", f"{folder} holds {', '.join(files)}")
    if record.status != "converged":
        advice = "; raise it, and add resume=true to go on" if resumable else ""
        console.complain(f"not converged ({record.status}): {record.reason}{advice}")


def _show_outcome(results: Results) -> None:
    record = results.record
    costs = (
        f"{record.steps:,} steps, {record.rounds:,} rounds, "
        f"{console.format_bytes(record.bytes_sent)} sent, {record.seconds['solve']:.2f} s"
    )
    reached = f"objective {record.objective:.10g}"
    if record.violation is not None:
        reached += f", largest violation {record.violation:.1e}"
    console.say("", f"{record.status}: {record.optimizer}, {costs}", reached)
    if record.status == "converged" and record.reason:
        console.say(record.reason)


class _ScoredRow(NamedTuple):
    """A row of a table of scores: the cells that say what was scored, and its metrics."""

    labels: Sequence[object]
    scores: Scores


def _show_scores(label_headings: Sequence[str], rows: Sequence[_ScoredRow]) -> None:
    """Print a table with a column for every metric that any of the rows has."""
    metrics = list(dict.fromkeys(metric for row in rows for metric in row.scores))
    metric_headings = [_METRIC_HEADINGS.get(metric, metric) for metric in metrics]
    table = []
    for row in rows:
        figures = [_number(row.scores.get(metric)) for metric in metrics]
        table.append([*row.labels, *figures])
    console.table([*label_headings, *metric_headings], table, left=len(label_headings))


def _show_inference(columns: Mapping[str, list], remarks: Sequence[str]) -> None:
    """Print the columns of coefficients.csv, of which the first names the terms."""
    rows = [
        [term, *map(_number, figures)] for term, *figures in zip(*columns.values(), strict=True)
    ]
    # A heading such as odds_ratio_low follows odds_ratio, so its last part is enough.
    headings = [name.split("ratio_")[-1] for name in columns]
    console.table(headings, rows[:_MAX_LISTED])

    footnotes = ["intervals are 95%"]
    if len(rows) > _MAX_LISTED:
        footnotes.append(f"{len(rows) - _MAX_LISTED:,} more terms are in the file")
    footnotes += remarks
    console.say(*(f"  {footnote}" for footnote in footnotes))


def _show_largest(results: Results) -> None:
    rows = [
        [term, _number(in_own_units), _number(prepared)]
        for term, in_own_units, prepared in results.largest
    ]
    console.table(["largest coefficients", "own units", "prepared"], rows)


def _show_local_baseline(sites: Sequence[SiteScores]) -> None:
    console.say("", "held-out scores at each site")
    rows = []
    for site in sites:
        rows.append(_ScoredRow([site["agent"], "shared"], site["shared"]))
        rows.append(_ScoredRow([site["agent"], "alone"], site["alone"]))
    _show_scores(["agent", "model"], rows)
    for site in sites:
        if site["note"]:
            console.say(f"  agent {site['agent']}: {site['note']}")


def show_comparison(rows: Mapping[str, Row], folder: Path) -> None:
    """Print the table of `fedcons compare`. `rows` is what compare.json holds, by label."""
    errors = [_formatted(row["error"], ".1e") for row in rows.values()]
    _show_costs(rows, {"error": errors})
    _show_comparison_folder(folder)


def show_logged_comparison(rows: Mapping[str, Row], folder: Path, remarks: Sequence[str]) -> None:
    """Print the table of `fedcons.compare`, which has a column for each name that was logged."""
    columns = {}
    for name in dict.fromkeys(name for row in rows.values() for name in row):
        if name == "estimated_seconds":
            columns["estimated seconds"] = [f"{row[name]:.2f}" for row in rows.values()]
        elif name not in OWN_KEYS:
            columns[name] = [_number(row.get(name)) for row in rows.values()]
    _show_costs(rows, columns)
    console.say(*(f"  {remark}" for remark in remarks))
    _show_comparison_folder(folder)


def _show_costs(rows: Mapping[str, Row], more_columns: Mapping[str, Sequence[str]]) -> None:
    table = [
        [
            label,
            row["status"],
            f"{row['steps']:,}",
            f"{row['rounds']:,}",
            console.format_bytes(row["bytes_sent"]),
            f"{row['seconds']:.2f}",
            *(cells[index] for cells in more_columns.values()),
        ]
        for index, (label, row) in enumerate(rows.items())
    ]
    headings = ["", "status", "steps", "rounds", "sent", "seconds", *more_columns]
    console.say("")
    console.table(headings, table, left=2)


def _show_comparison_folder(folder: Path) -> None:
    console.say("", f"{folder} holds compare.png, compare.json and a folder for each run")
    console.say(f"tensorboard --logdir {shlex.quote(str(folder))}")
