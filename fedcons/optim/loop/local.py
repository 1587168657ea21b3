"""What must be known of the torch optimizer that takes the local steps. `inner/` drives it."""

from collections.abc import Iterable, Iterator

from torch import optim
from torch.optim.optimizer import ParamsT

from fedcons.errors import InputError
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.parameters import Group

#: What `torch.optim.SGD` reads from a group, besides `lr` and `weight_decay`.
SGD_DEFAULTS: Group = {
    "momentum": 0.0,
    "dampening": 0.0,
    "nesterov": False,
    "maximize": False,
    "differentiable": False,
    "foreach": None,
    "fused": None,
}


class BuiltinSGD(optim.SGD):
    """The local optimizer of a fedcons optimizer that was given parameters and wraps nothing.

    It holds the groups for both kinds of step, so unlike torch's SGD it lets `lr` be None.
    """

    def __init__(self, params: ParamsT, defaults: Group) -> None:
        optim.Optimizer.__init__(self, params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        # torch guards this against compilation, at the cost of a 1.5 s import that we never need.
        guarded = optim.Optimizer.add_param_group
        getattr(guarded, "__wrapped__", guarded)(self, param_group)


def is_wrapped(local: optim.Optimizer) -> bool:
    """Say whether the local optimizer is the user's own."""
    return not isinstance(local, BuiltinSGD)


def is_torchs_own(local: optim.Optimizer) -> bool:
    """Say whether its `step` is one of torch's, which hold no surprises."""
    return type(local).step.__module__.startswith("torch.optim")


def may_change_gradients(local: optim.Optimizer) -> bool:
    """Say whether its step may write to `.grad`. Only the commonest are known not to."""
    is_known = type(local) in (optim.Adam, optim.AdamW, optim.SGD, BuiltinSGD)
    has_hooks = bool(local._optimizer_step_pre_hooks or local._optimizer_step_post_hooks)  # noqa: SLF001
    return not is_known or has_hooks or any(group.get("nesterov") for group in local.param_groups)


def is_under_opacus(parameters: Iterable[object]) -> bool:
    """Say whether Opacus has left its marks on any of them."""
    return any(hasattr(p, "grad_sample") or hasattr(p, "summed_grad") for p in parameters)


def nested(outer: optim.Optimizer) -> Iterator[optim.Optimizer]:
    """Yield an optimizer, and then every optimizer that it wraps."""
    found = [outer]
    for optimizer in found:  # which grows
        yield optimizer
        inner = [value for value in vars(optimizer).values() if isinstance(value, optim.Optimizer)]
        found += [value for value in dict.fromkeys(inner) if value not in found]


def require_wrappable(local: optim.Optimizer, settings: LoopSettings | None) -> None:
    """Refuse, by name, an optimizer that cannot take the local steps."""
    name = type(local).__name__
    if isinstance(local, optim.LBFGS):
        raise InputError(
            "torch.optim.LBFGS searches along its own shard's loss; use fedcons's LBFGS"
        )
    if name in ("ZeroRedundancyOptimizer", "PostLocalSGDOptimizer"):
        raise InputError(f"{name} communicates by itself; wrap the plain optimizer instead")
    for optimizer in nested(local):
        if any(base.__module__.startswith("opacus.") for base in type(optimizer).__mro__):
            raise InputError(
                f"{type(optimizer).__name__} would add its noise only after fedcons had measured "
                "the raw gradient, and that would leak. Wrap the other way round: "
                "DPOptimizer(PPCM(optimizer)), or make_private(optimizer=PPCM(optimizer))"
            )
    needs_lr = settings is None or settings.mixing != "gradients" or settings.decay > 0
    for group in local.param_groups:
        if needs_lr and group.get("lr") is None:
            raise InputError(f"{name} has a group without lr, which the multipliers are scaled by")
        if group.get("differentiable"):
            raise InputError("differentiable=True cannot work: exchanges are not differentiable")


def normalises(local: optim.Optimizer) -> bool:
    """Say whether it divides by the gradient's root mean square, as Adam does."""
    is_like_adam = "betas" in local.defaults and "eps" in local.defaults
    return is_like_adam or isinstance(local, optim.RMSprop | optim.Adagrad)
