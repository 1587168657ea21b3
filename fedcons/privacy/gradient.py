"""A site's term in the study's gradient: its rows' clipped sum, and its share of the noise."""

import math

import torch
from opacus.grad_sample import GradSampleHooks
from opacus.optimizers import DPOptimizer

from fedcons.optim.arguments import UsageError
from fedcons.privacy.ledger import Ledger
from fedcons.privacy.plan import Plan
from fedcons.privacy.randomness import LARGEST_NORMAL, standard_normal


class NoisyGradient:
    """Keeps the clipped sum out of `.grad`. It leaves only by `release`, and only once."""

    def __init__(
        self, model: torch.nn.Module, optimizer: torch.optim.Optimizer, plan: Plan, ledger: Ledger
    ) -> None:
        request = plan.request
        GradSampleHooks(model, loss_reduction=request.loss_reduction).forbid_grad_accumulation()
        self._clipper = DPOptimizer(
            optimizer,
            noise_multiplier=0,
            max_grad_norm=request.max_grad_norm,
            expected_batch_size=None,
            loss_reduction="sum",
        )
        self._names = {p: name for name, p in model.named_parameters() if p.requires_grad}
        self._ledger = ledger
        self._sums: dict[torch.Tensor, torch.Tensor] = {}

        self._whole_noise = plan.mechanism.noise_multiplier * request.max_grad_norm
        #: The sites' mean is taken of the terms, and it must be the trusted party's gradient.
        self._factor = float(plan.sites)
        if request.loss_reduction == "mean":
            self._factor /= plan.expected_batch_size
        #: Cutting each value of a sum off here cannot make one row count for more.
        self._largest_sum = plan.most_rows * request.max_grad_norm
        #: No value of a term is larger. The rows have no part in it, so it can give masks a unit.
        self.bound = self._factor * (self._largest_sum + LARGEST_NORMAL * self._whole_noise)

    @property
    def is_ready(self) -> bool:
        return bool(self._sums)

    def take_batch(self, rows: int) -> None:
        """Clip and add up the gradients that the backward pass over so many rows has left."""
        if not rows:
            self._sums = {p: torch.zeros_like(p) for p in self._names}
            return
        gradients = [self._row_gradients(p, rows) for p in self._names]
        is_finite = [g.reshape(rows, -1).norm(dim=1).isfinite().cpu() for g in gradients]
        broken_rows = torch.stack(is_finite).all(dim=0).logical_not().nonzero()[:, 0]
        for parameter, gradient in zip(self._names, gradients, strict=True):
            gradient.index_fill_(0, broken_rows.to(gradient.device), 0)
            vars(parameter).update(grad_sample=gradient, summed_grad=None)
        with torch.autocast(gradients[0].device.type, enabled=False):
            self._clipper.clip_and_accumulate()
        self._sums = {p: vars(p)["summed_grad"].view_as(p) for p in self._names}

    def _row_gradients(self, parameter: torch.nn.Parameter, rows: int) -> torch.Tensor:
        name, found = self._names[parameter], vars(parameter)["grad_sample"]
        if found is None and parameter.grad is None:  # no row of this batch has reached it
            return parameter.new_zeros(rows, *parameter.shape)
        if not isinstance(found, torch.Tensor):
            raise UsageError(
                f"Opacus has not found each row's gradient for {name}. Use it only by calling its "
                "own layer, call backward() once in a step, and evaluate under torch.no_grad()"
            )
        if len(found) != rows:
            raise UsageError(
                f"{name} has gradients for {len(found)} rows, and the loader's batch had {rows}. "
                "Give the model that whole batch, and keep its rows in the first dimension of "
                "every layer's input"
            )
        return found.to(parameter.dtype)  # a norm in half precision could let a long row pass

    def clear_gradients(self) -> None:
        """Leave nothing on the parameters that has come from the rows."""
        for parameter in self._names:
            parameter.grad = None
            vars(parameter).update(grad_sample=None, summed_grad=None)

    def release(self, sites: int) -> dict[torch.Tensor, torch.Tensor]:
        """Return the term for a masked sum to which so many sites add theirs. It counts as spent.

        A site that takes its own share off the total still faces the whole noise.
        """
        sums, self._sums = self._sums, {}
        self._ledger.spend()
        share, largest = self._whole_noise / math.sqrt(max(sites - 1, 1)), self._largest_sum
        for total in sums.values():
            term = total.to("cpu", copy=True).double().clamp_(-largest, largest)
            total.copy_(term.add_(standard_normal(term.shape), alpha=share).mul_(self._factor))
        return sums

    def drop(self) -> None:
        """Give up a sum that has not been released."""
        self._sums = {}
