"""Opening optimizers that were pickled whole in version 1 of that format.

Such a pickle names classes that have since moved, most of them in an `optim.core` package, and
holds the attributes that they had.
"""

from functools import partial

from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.state import Packed

_ITERATIONS = (
    "ppcm._Default",
    "ppcm._Fixed",
    "ppcm._Published",
    "wagm._Default",
    "wagm._Published",
    "extend_music._Default",
    "extend_music._Published",
    "dpmm._Coupled",
    "dpmm._Shared",
    "lbfgs._LBFGS",
    "baselines._MUSIC",
    "baselines._FedAvg",
    "iplux._IPLUX",
    "pdc_admm._PDCADMM",
    "tracking_admm._TrackingADMM",
)
#: Where each class in such a pickle now is, within `fedcons.optim`.
_HOMES = {
    "iplux.IPLUX": "IPLUX",
    "pdc_admm.PDCADMM": "PDCADMM",
    "tracking_admm.TrackingADMM": "TrackingADMM",
    "core.batches.engine.Form": "loop.settings.LoopSettings",
    "core.batches.local.SGD": "loop.local.BuiltinSGD",
    "core.iterations.base.Progress": "progress.Progress",
    "core.membership.Membership": "migrations.pickles.Retired",
    **dict.fromkeys(_ITERATIONS, "migrations.pickles.Retired"),
}
OLD_NAMES = {f"fedcons.optim.{old}": f"fedcons.optim.{home}" for old, home in _HOMES.items()}
# Pickles of version 2 may name `Copied` by the place that it had in base.py.
OLD_NAMES["fedcons.optim.base._Copied"] = "fedcons.optim.steppers.Copied"

#: The attributes that only changed their names.
_RENAMED = {
    "_form": "_loop",
    "_only_batches": "_is_for_mini_batches",
    "_looks_for_ddp": "_must_look_for_ddp",
}
#: The attributes that are gone, or that `upgraded` makes others from.
_DROPPED = frozenset(
    {"_member", "_start", "_settings", "_gamma", "_wraps"}
    | {"_exact", "_engine", "_loaded", "_settled", "_copied"}
)
#: The methods' arguments. Each is now an attribute, with an underscore before its name.
_ARGUMENTS = frozenset(
    {"published", "first_version", "step_length", "relaxation", "decay", "local_steps"}
    | {"history_size", "equality", "inequality", "gamma", "alpha", "beta", "epsilon"}
)


class Retired:
    """Stands in for a class that is gone. An instance only holds the pickled attributes."""


def upgraded(state: Packed) -> Packed:
    """Translate an old pickle's attributes into the present ones, all but the stepper."""
    attributes = {_RENAMED.get(k, k): value for k, value in state.items() if k not in _DROPPED}

    # The arguments were split between a partial of the iteration's class and the settings.
    start = state.get("_start")
    given = dict(start.keywords) if isinstance(start, partial) else {}
    if "epsilon" in given:  # it is DPMM, whose shared model took none of these
        given = {"equality": None, "inequality": None, "alpha": None, **given}
        given["relaxation"] = given.get("theta", 1.0)
    given |= state.get("_settings", {})
    attributes |= {f"_{name}": value for name, value in given.items() if name in _ARGUMENTS}

    member = vars(state["_member"])
    vars(member["network"])["_links"] = None  # a copy has none; the attribute was renamed
    kinds, lacks_lr = member["layout"]
    attributes["_replica"] = Replica(
        network=member["network"],
        weight=member["weight"],
        given_tol=member["given_tol"],
        project=member["project"],
        curvature=member["curvature"],
        layout=groups.Layout(kinds, has_lr=not lacks_lr),
        first_checksums=member["first"],
        trained=member["trained"],
        overwritten=member["replaced"],
    )
    return attributes
