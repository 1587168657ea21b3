"""`fedcons.make_private`: from a model, an optimizer and a loader to their private forms."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch.utils.data import DataLoader

from fedcons.errors import InputError
from fedcons.network.study import Study
from fedcons.optim import arguments
from fedcons.optim.wrapping import WrappingOptimizer

if TYPE_CHECKING:
    from fedcons.privacy.optimizer import PrivateOptimizer

Model = TypeVar("Model", bound=torch.nn.Module)


def make_private(
    model: Model,
    optimizer: torch.optim.Optimizer,
    loader: DataLoader[Any],
    *,
    epsilon: float,
    delta: float,
    epochs: int,
    max_grad_norm: float,
    loss_reduction: str = "mean",
    ledger: str | os.PathLike[str] | None = None,
) -> "tuple[Model, PrivateOptimizer, DataLoader[Any]]":
    """Train with differential privacy, as one trusted party would on all the sites' rows.

    Every site must call it, before the first step. In a study of three sites or more they share
    out one noise under their masks. Anywhere else each adds a whole one. docs/private.md says whom
    the guarantee holds against.

    Args:
        model: It is returned itself, with Opacus's hooks on its layers.
        optimizer: A `PPCM` that wraps a torch optimizer.
        loader: This site's rows. The sites' values of `batch_size` add up to the pooled batch.
        epsilon: The budget for all steps on these rows, those of earlier runs included.
        delta: The chance with which `epsilon` may fail.
        epochs: The passes over the returned loader that the budget is to last for.
        max_grad_norm: The length to which each row's gradient is clipped.
        loss_reduction: Whether the loss is the "mean" or the "sum" of the rows' losses.
        ledger: The file that remembers what this site has spent. In a study it is by default
            beside the site's key.

    Example::

        model, optimizer, loader = fedcons.make_private(
            model, PPCM(sgd, model=model), loader, epsilon=3, delta=1e-5, epochs=10, max_grad_norm=1
        )
    """
    if find_spec("opacus") is None:
        raise ImportError("fedcons.make_private needs the extra: install 'fedcons[opacus]'")
    from fedcons.privacy import refusals
    from fedcons.privacy.gradient import NoisyGradient
    from fedcons.privacy.ledger import Ledger
    from fedcons.privacy.loader import PrivateLoader
    from fedcons.privacy.optimizer import PrivateOptimizer
    from fedcons.privacy.plan import Request, agree_on_plan, refusing_together

    if not isinstance(optimizer, WrappingOptimizer):
        raise InputError(
            f"make_private needs PPCM(optimizer, model=model), not {type(optimizer).__name__}"
        )
    with refusing_together():
        request = Request(
            epsilon=arguments.number("epsilon", epsilon, positive=True),
            delta=arguments.number("delta", delta, positive=True, below=1),
            epochs=arguments.count("epochs", epochs),
            max_grad_norm=arguments.number("max_grad_norm", max_grad_norm, positive=True),
            loss_reduction=arguments.choice("loss_reduction", loss_reduction, ("mean", "sum")),
        )
        refusals.require_private_optimizer(optimizer, model)
        refusals.require_private_model(model, optimizer)
        rows, batch_size = refusals.sizes_of_plain_loader(loader)
    plan = agree_on_plan(request, optimizer.replica.weight, rows, batch_size)
    if optimizer.hides_sums:
        refusals.require_fine_units(plan)
    elif plan.sites > 1:
        logging.getLogger("fedcons").warning(
            "each of these %d agents adds a whole noise, since only the masks of a study of three "
            "sites or more let them share one",
            plan.sites,
        )

    record, watch = Ledger(plan, _ledger_path(ledger)), refusals.ModelWatch(model, optimizer)
    private_loader = PrivateLoader(loader, plan, before_batch=watch.begin)
    gradient = NoisyGradient(model, optimizer, plan, record)
    private = PrivateOptimizer(optimizer, plan, record, gradient, private_loader, watch)
    return model, private, private_loader


def _ledger_path(given: str | os.PathLike[str] | None) -> Path | None:
    if given is not None:
        return Path(given).absolute()
    key_file = Study.current.key.path if Study.current else None
    return Path(f"{key_file}.ledger") if key_file else None
