"""Translating the saved states of mini-batch loops into the present format."""

from fedcons.optim.state import Packed

#: Version 1 is the state of exact steps, which mini-batch loops also saved at first.
FORMAT_VERSION = 4


def upgraded(snapshot: Packed) -> Packed:
    """Translate a state of version 2 or 3, which knew one way of mixing and no `model`."""
    version, engine = snapshot.get("format_version"), snapshot.get("engine")
    if version not in (2, 3):
        return snapshot
    if version == 2 and engine is not None:
        engine = _upgraded_engine(engine)
    new: Packed = {"engine": engine, "mixing": "neighbours", "model_checksums": {}}
    return {**snapshot, **new, "format_version": FORMAT_VERSION}


def _upgraded_engine(old: Packed) -> Packed:
    """In version 2, the engine kept its counts and news in one record."""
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
    for key in ("anchors", "corrections", "used", "sent", "in_flight"):
        if key in old:
            engine[key] = old[key]
    return engine
