"""The optimizers, models and loaders under which the ε would be untrue."""

import torch
from opacus.grad_sample import GradSampleHooks
from opacus.validators import ModuleValidator
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SequentialSampler

from fedcons.errors import InputError
from fedcons.optim.arguments import UsageError
from fedcons.optim.loop.local import is_under_opacus, is_wrapped
from fedcons.optim.replica import sharing
from fedcons.optim.wrapping import WrappingOptimizer
from fedcons.privacy.plan import Plan

#: A masked sum of float32 values has so many units on each side of 0.
_UNITS = 2**30
#: Rounding to units shows nothing of a term whose noise spreads over so many of them.
_FEWEST_UNITS_IN_A_SHARE = 4
_BATCH_NORM = nn.modules.batchnorm._BatchNorm  # noqa: SLF001


def require_private_optimizer(optimizer: WrappingOptimizer, model: nn.Module) -> None:
    """The noise is shared out for one plain sum of gradients at each step."""
    loop, replica = optimizer.loop_settings, optimizer.replica
    if loop is None or not is_wrapped(optimizer.optimizer) or loop.mixing != "gradients":
        raise InputError(
            "make_private shares the noise of a sum of gradients at every step. Let PPCM wrap a "
            "torch optimizer, and leave out local_steps and mixing"
        )
    if loop.compress:
        raise InputError(
            f'compress="{loop.compress}" rounds too coarsely for a share of the noise to hide a '
            "row; leave it out under make_private"
        )
    if replica.personal:
        raise InputError(
            "personal layers would learn from a site's rows without the whole noise, and pass that "
            "on to every gradient; leave personal out under make_private"
        )
    if replica.model and replica.model.module is not model:
        raise InputError("make_private and the optimizer must be given the same model")
    if optimizer.has_stepped:
        raise InputError(
            "this optimizer has taken steps without noise. Call make_private before the first step"
        )


def require_private_model(model: nn.Module, optimizer: WrappingOptimizer) -> None:
    if is_under_opacus(model.parameters()):
        raise InputError("this model has been made private already; build it afresh")
    _require_all_trained_by(optimizer, model)
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and parameter.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"{name} is {parameter.dtype}, which rounds too coarsely for private training. "
                "Keep the trained weights in float32, and use torch.autocast"
            )
    for name, layer in model.named_modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            raise InputError(f"max_norm lets the rows change {name} without noise; leave it out")
    if errors := ModuleValidator.validate(model) + GradSampleHooks.validate(model):
        raise InputError(
            "Opacus cannot train this model. Its ModuleValidator.fix replaces most such layers, "
            f"if it is called before the optimizer is made. It says: {errors[0]}"
        )


def _require_all_trained_by(optimizer: WrappingOptimizer, model: nn.Module) -> None:
    held = {p for group in optimizer.param_groups for p in group["params"] if p.requires_grad}
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and parameter not in held:
            raise UsageError(
                f"{name} would learn from the rows without noise, since the optimizer does not "
                "hold it. Give it to the optimizer, or freeze it with requires_grad_(False)"
            )
    if not held or not held <= set(model.parameters()):
        raise UsageError("the optimizer must train parameters of the model, and no others")


def sizes_of_plain_loader(loader: object) -> tuple[int, int]:
    """Return its rows and batch size. The private one draws from all, so no sampler may choose."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        raise InputError("make_private needs a DataLoader over a data set that can be indexed")
    rows, sampler = len(loader.dataset), loader.sampler  # type: ignore[arg-type]
    if not rows:
        raise InputError("make_private needs at least one row at each site")
    is_plain = isinstance(sampler, SequentialSampler | RandomSampler) and len(sampler) == rows
    if loader.batch_size is None or not is_plain:
        raise InputError(
            "make_private draws the batches itself, from the loader's whole data set. Give the "
            "loader a batch_size and no sampler, and put this site's rows in a Subset"
        )
    return rows, loader.batch_size


def require_fine_units(plan: Plan) -> None:
    """The units of a masked sum grow with the batch and the sites, while the shares shrink."""
    unit = plan.sites * plan.most_rows / _UNITS
    if plan.mechanism.noise_multiplier / plan.sites**0.5 < _FEWEST_UNITS_IN_A_SHARE * unit:
        raise InputError(
            f"a masked sum of {plan.expected_batch_size:.0f} rows rounds too coarsely for the "
            f"shares of {plan.sites} sites; lower batch_size"
        )


class ModelWatch:
    """Refuses a step of a model whose rows have touched each other, or anything but gradients."""

    def __init__(self, model: nn.Module, optimizer: WrappingOptimizer) -> None:
        self._model, self._optimizer = model, optimizer
        self._trained = self._trained_now()
        self._buffers: dict[str, int] = {}

    def _trained_now(self) -> set[nn.Parameter]:
        return {parameter for parameter in self._model.parameters() if parameter.requires_grad}

    def _checksums(self) -> dict[str, int]:
        return {name: sharing.checksum(buffer) for name, buffer in self._model.named_buffers()}

    def begin(self) -> None:
        """A batch is about to be used. Until the first step, the script may still load buffers."""
        if not self._optimizer.has_stepped:
            self.note_buffers()

    def note_buffers(self) -> None:
        self._buffers = self._checksums()

    def check(self) -> None:
        if self._trained_now() != self._trained:
            raise UsageError("the trained parameters must stay those that make_private was given")
        _require_all_trained_by(self._optimizer, self._model)
        for name, layer in self._model.named_modules():
            if isinstance(layer, _BATCH_NORM) and (layer.training or layer.running_mean is None):
                raise UsageError(
                    f"{name} normalises by its batch, so each row changes the others' gradients. "
                    "Use GroupNorm, or keep it in eval() mode with running statistics"
                )
        for name, checksum in self._checksums().items():
            if checksum != self._buffers.get(name):
                raise UsageError(
                    f"the buffer {name} has changed, and no noise hides what it has learnt of the "
                    "rows. Under make_private, buffers must stay as they are"
                )
