"""Parameter-group options: checking them, and turning them into one agent's problem."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.numerics.parameters import Group, Limit, Parameters
from fedcons.optim.numerics.penalty import Penalty

Bounds = tuple[Limit, Limit]
Project = Callable[[torch.Tensor], torch.Tensor | None]
#: An internal group option. Penalties and bounds act on the values divided by this flat tensor.
UNITS = "fedcons_units"


def check(group: Group) -> None:
    if group["lr"] is not None:
        arguments.number("lr", group["lr"])
    for name in ("weight_decay", "l1", "momentum"):
        if name in group:
            group[name] = arguments.number(name, group[name])
    if "project" in group:
        raise InputError("project acts on all parameters: pass it to the optimizer, not to a group")
    if (bounds := group["bounds"]) is not None:
        if not isinstance(bounds, Sequence) or isinstance(bounds, str) or len(bounds) != 2:
            raise InputError(f"bounds must be a pair (low, high), not {bounds!r}")
        # Tensors and floats only, so that the state dict loads with weights_only=True.
        group["bounds"] = tuple(
            torch.as_tensor(side) if isinstance(side, np.ndarray | np.generic) else side
            for side in bounds
        )


def lrs(groups: Sequence[Group]) -> list[float | None]:
    return [None if group["lr"] is None else float(group["lr"]) for group in groups]


def layout(groups: Sequence[Group]) -> list[object]:
    """What the flat vector's meaning, and the choice of iteration, depend on."""
    kinds = [[(p.requires_grad, p.dtype, p.device) for p in group["params"]] for group in groups]
    return [kinds, all(group["lr"] is None for group in groups)]


def options(groups: Sequence[Group]) -> list[object]:
    """What the problem depends on. Bounds count as changed when they are replaced."""
    return [(group["weight_decay"], group["l1"], id(group["bounds"])) for group in groups]


def units_of(groups: Sequence[Group], parameters: Parameters) -> np.ndarray:
    return parameters.limits([group.get(UNITS) for group in groups], 1.0)


def penalty_of(groups: Sequence[Group], parameters: Parameters, project: Project | None) -> Penalty:
    sides = [group["bounds"] or (None, None) for group in groups]
    low = parameters.limits([pair[0] for pair in sides], -np.inf)
    high = parameters.limits([pair[1] for pair in sides], np.inf)
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise InputError("bounds must be (low, high) with low at most high")

    def projection(project: Project, v: np.ndarray) -> np.ndarray:
        given = torch.tensor(v, dtype=parameters.dtype)
        result = project(given)
        result = given if result is None else torch.as_tensor(result)
        if result.numel() != len(v):
            raise InputError(f"project was given {len(v)} values and returned {result.numel()}")
        return result.double().numpy(force=True).flatten()

    l1 = parameters.spread([group["l1"] for group in groups])
    units = units_of(groups, parameters)
    return Penalty(
        l1 / units, low * units, high * units, partial(projection, project) if project else None
    )


def trainable(groups: Sequence[Group]) -> dict[torch.Tensor, int]:
    """Each tensor that is trained, with its group's position."""
    every = ((p, index) for index, group in enumerate(groups) for p in group["params"])
    return {p: index for p, index in every if p.requires_grad and p.numel()}


def fingerprint(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]


def describe(groups: Sequence[Group]) -> dict[str, object]:
    """What agents that train one model must have in common, by a name that users will know."""

    def side(limit: Limit) -> object:
        if limit is None:
            return None
        values = torch.as_tensor(limit, dtype=torch.float64).numpy(force=True)
        return values.tolist() if values.size <= 8 else f"a tensor with hash {fingerprint(values)}"

    described: dict[str, object] = {"the number of parameter groups": len(groups)}
    for index, group in enumerate(groups):
        where = f" in group {index}" if len(groups) > 1 else ""
        described[f"the number of parameters{where}"] = len(group["params"])
        for position, p in enumerate(group["params"]):
            described[f"the shape of parameter {position}{where}"] = list(p.shape)
            described[f"the dtype of parameter {position}{where}"] = str(p.dtype)
            described[f"requires_grad of parameter {position}{where}"] = p.requires_grad
        for name in ("lr", "weight_decay", "l1"):
            described[name + where] = None if group.get(name) is None else float(group[name])
        bounds = group.get("bounds") and [side(limit) for limit in group["bounds"]]
        described[f"bounds{where} (a set of one agent's own goes in project)"] = bounds
    return described
