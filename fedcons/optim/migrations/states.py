"""Translating the saved states of mini-batch loops, a version at a time, into version 5."""

from collections.abc import Sequence
from typing import Any

from fedcons.optim.state import Packed


def upgraded(state: Packed, is_trained: Sequence[bool]) -> Packed:
    """`is_trained` has a flag for each of the optimizer's parameters."""
    version = state.get("format_version")
    if version not in (2, 3, 4):
        return state
    if version == 2 and state["engine"] is not None:
        state = {**state, "engine": _engine_from_version_2(state["engine"])}
    if version < 4:  # there was one way of mixing, and no `model`
        state = {**state, "mixing": "neighbours", "model_checksums": {}}
    return _from_version_4(state, is_trained)


def _engine_from_version_2(old: Packed) -> Packed:
    """It kept its counts and news in one record."""
    tally = old["tally"]
    busy, one_past_failed_agent, residual = tally["flags"].tolist()
    failed_agent = int(one_past_failed_agent) - 1 if one_past_failed_agent else None
    engine = {
        "faults": {key: tally[key] for key in ("skipped", "undone", "failed")},
        "statistics": old["readings"],
        "status": {"busy": bool(busy), "failed_agent": failed_agent, "residual": residual},
        "hops": tally["age"],
        "disagreement": tally["disagreement"],
    }
    for key in ("anchors", "corrections", "sent", "in_flight"):
        if key in old:
            engine[key] = old[key]
    return engine


def _from_version_4(old: Packed, is_trained: Sequence[bool]) -> Packed:
    """A run under `min_agents` had its own format, whose lists skipped the frozen parameters."""

    def for_each_parameter(of_trained: Sequence[Any]) -> list[Any]:
        entries = iter(of_trained)
        return [next(entries, None) if trained else None for trained in is_trained]

    state = {**old, "format_version": 5}
    if "trained_values" in state:
        state["values"] = for_each_parameter(state.pop("trained_values"))
    if "checksums" in state and "model_checksums" not in state:
        state["checksums"] = for_each_parameter(state["checksums"])
    if "form" in state:  # two of whose numbers stood for the method
        form = state.pop("form")
        settings = {key: form[key] for key in form.keys() - {"multipliers", "proximal"}}
        state["settings"] = {**settings, "mixing": state.pop("mixing")}
    if state.get("engine") is not None:
        lacking: Packed = {
            "corrections": [],
            "disagreement": 0.0,
            "is_reset_due": False,
            "own_steps": None,
            "changes": {"period": {}, "found": None, "left": None},
        }
        engine = {**lacking, **state["engine"]}
        engine["memory"] = dict(enumerate(engine.pop("anchors")))
        engine.pop("habit", None)
        state["engine"] = engine
    return state
