"""Opening optimizers that were pickled in versions 1 and 2 of that format.

Such a pickle holds internal objects, by the names and with the attributes that they had then.
Where a name is gone, pickle is given a `StandIn`. Where it still exists, pickle fills an instance
without calling its constructor. Either way the object is only read, through `vars`, and dropped.
"""

from collections.abc import Collection
from functools import partial

from fedcons.optim.state import Packed

_INTERNAL_CLASSES = (
    # Both versions
    "network.exchange.Network",
    "network.exchange.Traffic",
    "network.graph.Graph",
    # Version 1
    "optim.baselines._FedAvg",
    "optim.baselines._MUSIC",
    "optim.core.batches.engine.Form",
    "optim.core.batches.local.SGD",
    "optim.core.iterations.base.Progress",
    "optim.core.membership.Membership",
    "optim.dpmm._Coupled",
    "optim.dpmm._Shared",
    "optim.extend_music._Default",
    "optim.extend_music._Published",
    "optim.iplux._IPLUX",
    "optim.lbfgs._LBFGS",
    "optim.pdc_admm._PDCADMM",
    "optim.ppcm._Default",
    "optim.ppcm._Fixed",
    "optim.ppcm._Published",
    "optim.tracking_admm._TrackingADMM",
    "optim.wagm._Default",
    "optim.wagm._Published",
    # Version 2
    "network.membership.terms.Terms",
    "optim.base._Copied",
    "optim.loop.local.BuiltinSGD",
    "optim.loop.settings.LoopSettings",
    "optim.progress.Progress",
    "optim.replica.agreement.Replica",
    "optim.replica.groups.Layout",
    "optim.replica.model.WholeModel",
    "optim.steppers.Copied",
)
#: The class that pickle is given for each old name that no longer exists.
OLD_NAMES = {
    "fedcons.optim.iplux.IPLUX": "fedcons.optim.IPLUX",
    "fedcons.optim.pdc_admm.PDCADMM": "fedcons.optim.PDCADMM",
    "fedcons.optim.tracking_admm.TrackingADMM": "fedcons.optim.TrackingADMM",
    **{f"fedcons.{name}": f"{__name__}.StandIn" for name in _INTERNAL_CLASSES},
}


class StandIn:
    """Takes the place of an internal class. An instance only holds the pickled attributes."""


def upgraded(pickled: Packed, argument_names: Collection[str]) -> Packed:
    """Translate an old pickle's attributes into what `Optimizer.__getstate__` returns.

    `argument_names` are the method's own arguments. Attributes that a user has set are passed on.
    """
    old = dict(pickled)
    if old.pop("_format_version", 1) == 1:
        _rewrite_as_version_2(old, argument_names)
    replica = vars(old.pop("_replica"))
    network, local, terms = vars(replica["network"]), old.pop("_local"), old.pop("_terms", None)
    is_builtin = type(local).__module__.startswith("fedcons.")

    topology, timeout, _ = network["_arguments"]
    arguments = {
        "params": vars(local)["param_groups"] if is_builtin else local,
        "topology": topology if terms is None else vars(terms)["topology"],
        "timeout": old.pop("_timeout", timeout),
        "tol": replica["given_tol"],
        **{name: replica[name] for name in ("weight", "project", "curvature")},
        **_loop_arguments(old.pop("_loop", None), old.pop("_module", None)),
        **{name: old.pop(f"_{name}") for name in argument_names if f"_{name}" in old},
    }
    state = {
        "snapshot": vars(old.pop("_stepper"))["state"],
        "progress": vars(old.pop("_progress")),
        "traffic": vars(network["traffic"]),
        "replica": _replica_state(replica),
        "agents": network["size"],
        "has_terms": terms is not None,
        "kept": old.pop("_kept", []),
        "failure": old.pop("_failure"),
        "is_for_mini_batches": old.pop("_is_for_mini_batches", False),
        "unscales_gradients": old.pop("_unscales_gradients", True),
    }
    if is_builtin:
        state["builtin"] = {name: vars(local)[name] for name in ("defaults", "state")}
    for name in ("_momentum", "_zero_grad_profile_name", "shares_model", "_must_look_for_ddp"):
        old.pop(name, None)  # the constructor sets it, or nothing needs it
    return {**old, "_arguments": arguments, "_state": state}


def _loop_arguments(settings: object, model: object) -> Packed:
    if settings is None:  # the method takes only exact steps
        return {}
    found = {"mixing": "neighbours", **vars(settings)}  # which was the only way at first
    names = ("mixing", "local_steps", "compress", "match_ddp", "min_agents")
    return {"model": model, **{name: found[name] for name in names if name in found}}


def _replica_state(replica: Packed) -> Packed:
    model = vars(replica["model"]) if replica.get("model") is not None else {}
    return {
        "first_checksums": replica["first_checksums"],
        "model_checksums": model.get("_first_checksums", {}),
        "trained": replica["trained"],
        "overwritten": replica["overwritten"] | model.get("_overwritten", {}),
        "layout": vars(replica["layout"]),
        "used_values": replica.get("used_values", 0),
    }


def _rewrite_as_version_2(old: Packed, argument_names: Collection[str]) -> None:
    # The arguments were split between a partial of the iteration's class and the settings.
    start = old.pop("_start", None)
    given = dict(start.keywords) if isinstance(start, partial) else {}
    if "theta" in given:
        given["relaxation"] = given["theta"]
    given |= old.pop("_settings", {})
    for name in ("_gamma", "_wraps", "_exact", "_engine", "_loaded", "_settled", "_looks_for_ddp"):
        old.pop(name, None)
    old |= {f"_{name}": given[name] for name in argument_names if name in given}

    member = vars(old.pop("_member"))
    kinds, lacks_lr = member["layout"]
    layout = _holding({"kinds": kinds, "has_lr": not lacks_lr})
    renamed = {"first_checksums": member["first"], "overwritten": member["replaced"]}
    old["_replica"] = _holding({**member, **renamed, "layout": layout})
    old["_stepper"] = _holding({"state": old.pop("_copied")})
    old["_loop"] = old.pop("_form", None)
    old["_is_for_mini_batches"] = old.pop("_only_batches", False)


def _holding(attributes: Packed) -> StandIn:
    holder = StandIn()
    vars(holder).update(attributes)
    return holder
