"""Parameter groups: checking their options, and reading from them what the steps need."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.numerics.parameters import Group, Limit, Parameters, float64_on_cpu
from fedcons.optim.numerics.penalty import Penalty

Bounds = tuple[Limit, Limit]
Project = Callable[[torch.Tensor], torch.Tensor | None]
#: An internal group option. Penalties and bounds act on the values divided by this flat tensor.
UNITS = "fedcons_units"
#: In a message, a bound with more values than this is shown by its hash.
_MOST_VALUES_SHOWN = 8


@dataclass(frozen=True)
class Layout:
    """What the steps' state is built for. When it changes, the agents must agree anew."""

    #: For each group, each parameter's `requires_grad`, dtype and device.
    kinds: list[list[tuple[bool, torch.dtype, torch.device]]]
    has_lr: bool


def check(group: Group) -> None:
    """Check the options of a group that fedcons owns, and store them in their plain types."""
    if group["lr"] is not None:
        arguments.number("lr", group["lr"])
    for name in ("weight_decay", "l1", "momentum"):
        if name in group:
            group[name] = arguments.number(name, group[name])
    if "project" in group:
        raise InputError("project acts on all parameters: pass it to the optimizer, not to a group")
    bounds = group["bounds"]
    if bounds is not None:
        if not isinstance(bounds, Sequence) or isinstance(bounds, str) or len(bounds) != 2:
            raise InputError(f"bounds must be a pair (low, high), not {bounds!r}")
        # Tensors and floats only, so that the state dict loads with weights_only=True.
        group["bounds"] = tuple(
            torch.as_tensor(side, device="cpu")
            if isinstance(side, np.ndarray | np.generic)
            else side
            for side in bounds
        )


def lrs(groups: Sequence[Group]) -> list[float | None]:
    return [None if group.get("lr") is None else float(group["lr"]) for group in groups]


def have_momentum(groups: Sequence[Group]) -> bool:
    return any(group.get("momentum") for group in groups)


def have_gradients(groups: Sequence[Group]) -> bool:
    return any(parameter.grad is not None for group in groups for parameter in group["params"])


def have_trainable(groups: Sequence[Group]) -> bool:
    return any(p.requires_grad and p.numel() for group in groups for p in group["params"])


def layout(groups: Sequence[Group]) -> Layout:
    kinds = [[(p.requires_grad, p.dtype, p.device) for p in group["params"]] for group in groups]
    return Layout(kinds, has_lr=any(group.get("lr") is not None for group in groups))


def frozen_since(earlier: Layout, groups: Sequence[Group]) -> list[torch.Tensor]:
    """Find the parameters that required a gradient in an earlier layout, and now do not."""
    return [
        parameter
        for group, kinds in zip(groups, earlier.kinds, strict=False)
        for parameter, (required_grad, _, _) in zip(group["params"], kinds, strict=False)
        if required_grad and not parameter.requires_grad
    ]


def penalty_options(groups: Sequence[Group]) -> list[object]:
    """Return a value that changes when the penalties do. Bounds change by being replaced."""
    return [(group["weight_decay"], group["l1"], id(group["bounds"])) for group in groups]


def trainable(groups: Sequence[Group]) -> dict[torch.Tensor, int]:
    """Map each tensor that is trained to the index of its group."""
    return {
        parameter: index
        for index, group in enumerate(groups)
        for parameter in group["params"]
        if parameter.requires_grad and parameter.numel()
    }


def units_of(groups: Sequence[Group], parameters: Parameters) -> np.ndarray:
    """Return the `UNITS` of every flat value, which are 1 where a group has none."""
    return parameters.limits([group.get(UNITS) for group in groups], 1.0)


def penalty_of(groups: Sequence[Group], parameters: Parameters, project: Project | None) -> Penalty:
    """Gather the groups' `l1` and `bounds`, and the agent's own set, into one flat penalty."""
    bounds = [group["bounds"] or (None, None) for group in groups]
    low = parameters.limits([low for low, _ in bounds], -np.inf)
    high = parameters.limits([high for _, high in bounds], np.inf)
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise InputError("bounds must be (low, high) with low at most high")
    l1 = parameters.per_coordinate([group["l1"] for group in groups])
    units = units_of(groups, parameters)
    projection = partial(_project_array, project, parameters.dtype) if project else None
    return Penalty(l1 / units, low * units, high * units, projection)


def _project_array(project: Project, dtype: torch.dtype, values: np.ndarray) -> np.ndarray:
    """Call the user's `project`, which may return its result or work in place."""
    given = torch.tensor(values, dtype=dtype, device="cpu")
    returned = project(given)
    result = float64_on_cpu(given if returned is None else returned)
    if result.numel() != len(values):
        raise InputError(f"project was given {len(values)} values and returned {result.numel()}")
    return result.numpy(force=True).flatten()


def describe(groups: Sequence[Group], with_lr: bool) -> dict[str, object]:
    """List what agents that train one model must have in common, by names that users know."""
    numbers = ["lr", "weight_decay", "l1"] if with_lr else ["weight_decay", "l1"]
    described: dict[str, object] = {"the number of parameter groups": len(groups)}
    for index, group in enumerate(groups):
        where = f" in group {index}" if len(groups) > 1 else ""
        described[f"the number of parameters{where}"] = len(group["params"])
        for position, p in enumerate(group["params"]):
            described[f"the shape of parameter {position}{where}"] = list(p.shape)
            described[f"the dtype of parameter {position}{where}"] = str(p.dtype)
            described[f"requires_grad of parameter {position}{where}"] = p.requires_grad
        for name in numbers:
            described[name + where] = None if group.get(name) is None else float(group[name])
        bounds = group.get("bounds")
        sides = [_describe_limit(limit) for limit in bounds] if bounds else None
        described[f"bounds{where} (a set of one agent's own goes in project)"] = sides
    return described


def _describe_limit(limit: Limit) -> object:
    if limit is None:
        return None
    values = float64_on_cpu(limit).numpy(force=True)
    if values.size <= _MOST_VALUES_SHOWN:
        return values.tolist()
    return f"a tensor with hash {hashlib.sha256(values.tobytes()).hexdigest()[:16]}"
