"""What a command prints when it ends."""

import math
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fedcons.report import console

_METRICS = {"log_loss": "log loss", "auc": "AUC", "rmse": "RMSE", "r2": "R²"}
_MOST_TERMS = 100


def _number(value: float | None, form: str = ".4g") -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if form == ".4g" and 9999 < abs(value) < 1e9 else f"{value:{form}}"


def agents_line(agents: int, topology: str, problem: str) -> str:
    return f"{agents} agents ({topology}): {problem}" if agents > 1 else f"1 agent: {problem}"


def _scores(
    labels: Sequence[str], rows: Sequence[tuple[Sequence[Any], Mapping[str, float]]]
) -> None:
    keys = list(dict.fromkeys(key for _, scores in rows for key in scores))
    cells = [[*names, *(_number(scores.get(key)) for key in keys)] for names, scores in rows]
    console.table([*labels, *(_METRICS.get(key, key) for key in keys)], cells, left=len(labels))


def show_selection(selection: Mapping[str, Any]) -> None:
    rows = [
        [f"{value:.4g}", _number(loss, ".6g"), "best" * (value == selection["best"])]
        for value, loss in zip(selection["values"], selection["losses"], strict=True)
    ]
    console.say("")
    console.table([selection["penalty"], "held-out loss", ""], rows, left=0)
    console.say("")


def _show_inference(columns: Mapping[str, Sequence[Any]], remarks: Sequence[str]) -> None:
    terms, *numbers = columns.values()
    rows = [[term, *map(_number, row)] for term, *row in zip(terms, *numbers, strict=True)]
    headings = [name.split("ratio_")[-1] for name in columns]
    console.table(headings, rows[:_MOST_TERMS])
    more = [f"{len(rows) - _MOST_TERMS:,} more terms are in the file"] * (len(rows) > _MOST_TERMS)
    console.say(*(f"  {remark}" for remark in ["intervals are 95%", *more, *remarks]))


def _show_baseline(sites: Sequence[Mapping[str, Any]]) -> None:
    console.say("", "held-out scores at each site")
    pairs = [((s["agent"], model), s[model]) for s in sites for model in ("shared", "alone")]
    _scores(["agent", "model"], pairs)
    console.say(*(f"  agent {site['agent']}: {site['note']}" for site in sites if site["note"]))


def show_run(
    result: Mapping[str, Any],
    largest: Sequence[tuple[str, float, float]],
    inference: Mapping[str, Sequence[Any]] | None,
    folder: Path,
) -> None:
    """`result` is result.json's."""
    status = result["status"]
    console.say(
        "",
        f"{status}: {result['optimizer']}, {result['steps']:,} steps, {result['rounds']:,} rounds, "
        f"{console.size(result['bytes_sent'])} sent, {result['seconds']['solve']:.2f} s",
        f"objective {result['objective']:.10g}"
        + (f", largest violation {result['violation']:.1e}" if "violation" in result else ""),
    )
    if status == "converged" and result["reason"]:
        console.say(result["reason"])
    if result["metrics"]:
        console.say("")
        _scores([""], [((part,), scores) for part, scores in result["metrics"].items()])
    if inference:
        console.say("")
        _show_inference(inference, result["inference"])
    elif largest:
        console.say("")
        rows = [[name, *map(_number, values)] for name, *values in largest]
        console.table(["largest coefficients", "own units", "prepared"], rows)
    if "local_baseline" in result:
        _show_baseline(result["local_baseline"])
    names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    console.say("", f"{folder} holds {', '.join(names)}")
    if status != "converged":
        advice = "; raise it, and add resume=true to go on" * result["reason"].startswith("stop.")
        console.complain(f"not converged ({status}): {result['reason']}{advice}")


def show_comparison(rows: Mapping[str, Mapping[str, Any]], folder: Path) -> None:
    cells = [
        [
            *(label, row["status"], f"{row['steps']:,}", f"{row['rounds']:,}"),
            *(
                console.size(row["bytes_sent"]),
                f"{row['seconds']:.2f}",
                _number(row["error"], ".1e"),
            ),
        ]
        for label, row in rows.items()
    ]
    console.say("")
    console.table(["", "status", "steps", "rounds", "sent", "seconds", "error"], cells, left=2)
    console.say("", f"{folder} holds compare.png, compare.json and a folder for each run")
    console.say(f"tensorboard --logdir {shlex.quote(str(folder))}")
