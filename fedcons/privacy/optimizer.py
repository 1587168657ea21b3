"""The optimizer that `make_private` returns."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import torch

from fedcons.optim.arguments import UsageError
from fedcons.optim.eager import never_compiled
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.state import Packed
from fedcons.optim.wrapping import WrappingOptimizer
from fedcons.privacy.gradient import NoisyGradient
from fedcons.privacy.ledger import Ledger
from fedcons.privacy.loader import PrivateLoader, WithoutLength
from fedcons.privacy.plan import Plan
from fedcons.privacy.refusals import ModelWatch

#: The ledger's place in a state dict.
_STATE_KEY = "privacy"
#: The methods that register hooks on a state dict, which the original optimizer runs.
_STATE_HOOKS = [name for name in dir(torch.optim.Optimizer) if "state_dict_p" in name]


class PrivateOptimizer(torch.optim.Optimizer):
    """Steps a fedcons optimizer on noisy gradients, while the budget lasts.

    All that it lacks, such as `finish` and `agents`, is that optimizer's.
    """

    #: A `GradScaler` then calls `step`, which refuses it, and does not skip one by what rows do.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        original: WrappingOptimizer,
        plan: Plan,
        ledger: Ledger,
        gradient: NoisyGradient,
        loader: PrivateLoader,
        watch: ModelWatch,
    ) -> None:
        self.original_optimizer = original
        self._plan, self._ledger = plan, ledger
        self._gradient, self._loader, self._watch = gradient, loader, watch
        self._is_stepping = self._is_refused = False
        self._has_warned_ahead = self._has_warned_of_end = False
        super().__setstate__({})  # which sets up torch's hooks, without making groups of our own
        for name in _STATE_HOOKS:
            setattr(self, name, getattr(original, name))
        original.replica.private = gradient
        original.register_step_pre_hook(self._require_own_step)

    def epsilon(self) -> float:
        """Return the ε that this site's rows have spent, in this run and all that it remembers."""
        self._ledger.count_run(self.steps)
        return self._ledger.epsilon()

    @property
    def steps(self) -> int:
        return self.original_optimizer.steps

    @property
    def noise_multiplier(self) -> float:
        """The noise that a curious site faces in each sum, over `max_grad_norm`."""
        return self._plan.mechanism.noise_multiplier

    def batches(self, loader: Iterable[Any], steps: int) -> Iterator[Any]:
        """Yield batches until `self.steps` reaches `steps`, and then `finish`. None is skipped."""
        return self.original_optimizer.batches(WithoutLength(loader), steps)

    @never_compiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Clip each row's gradient, add this site's noise, and step along the study's sum."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        gradient = self._gradient
        try:
            self._require_private_step()
            rows = self._loader.use_batch()
            self._ledger.count_run(self.steps)
            left = self._ledger.steps_left()
            # A site that returns is at step 0 too, until it has met the others.
            is_too_little = self.steps == 0 and 2 * left < self._plan.steps
            with torch.no_grad():
                if left and not is_too_little:
                    gradient.take_batch(rows)
                gradient.clear_gradients()
                self._step_original()
        finally:
            gradient.clear_gradients()
            gradient.drop()
        self._watch.note_buffers()  # a site that returns has been handed the others'
        if is_too_little and self.steps == 1:
            self._is_refused = True
            self._refuse_new_run()
        self._warn_of_shortfall(left)
        return loss

    def _step_original(self) -> None:
        """Under masks, the exchange asks for the gradient once it has counted the sites."""
        if self._gradient.is_ready and not self.original_optimizer.hides_sums:
            for parameter, term in self._gradient.release(sites=1).items():
                parameter.grad = term
        self._is_stepping = True
        try:
            self.original_optimizer.step()
        finally:
            self._is_stepping = False

    def _require_private_step(self) -> None:
        plan = self._plan
        if self._is_refused:
            self._refuse_new_run()
        if self.steps >= plan.steps:
            raise UsageError(
                f"the privacy budget covers {plan.request.epochs} epochs of {plan.steps_per_epoch} "
                "steps, and all have been taken. To train for longer, give make_private more "
                "epochs, and to go on from this model, a larger epsilon too"
            )
        if LossScaling.of(self) is not None:
            raise UsageError(
                "a GradScaler would scale the gradients that are clipped, and skip steps by what "
                "the rows hold. Under make_private, use torch.autocast with bfloat16, and no scaler"
            )
        self._watch.check()

    def _refuse_new_run(self) -> NoReturn:
        path = self._ledger.path
        remedy = f"delete {path}, or name another in ledger=" if path else "load no earlier state"
        raise UsageError(
            f"earlier runs have spent ε = {self._ledger.epsilon():.2f} of "
            f"{self._plan.request.epsilon:g} on this site's rows, which leaves less than half of "
            "this run's steps. Resume from a checkpoint, or raise epsilon, which is the total of "
            "all runs. If these are other rows, or nothing from those runs has been kept by "
            f"anyone, begin a new budget: {remedy}"
        )

    def _warn_of_shortfall(self, left_before: int) -> None:
        """Warn once when it can be foreseen, and once when it has come."""
        log, remaining = logging.getLogger("fedcons"), self._plan.steps - self.steps
        if not left_before and not self._has_warned_of_end:
            self._has_warned_of_end = True
            log.warning("this site's privacy budget is spent, so its rows are in no further step")
        elif 0 < left_before <= remaining and not self._has_warned_ahead:
            self._has_warned_ahead = True
            log.warning(
                "this site's privacy budget covers only %d of the %d steps that remain, since "
                "steps that were given up, or that earlier runs took, are spent too",
                *(self._ledger.steps_left(), remaining),
            )

    def _require_own_step(self, *_: object) -> None:
        if not self._is_stepping:
            raise UsageError("call step() on the optimizer that make_private returned")

    def signal_skip_step(self, do_skip: bool = True) -> NoReturn:
        """Refuse Opacus's `BatchMemoryManager`, which calls this."""
        raise UsageError("make_private takes no BatchMemoryManager; lower batch_size instead")

    # The rest of the torch.optim contract

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._gradient.clear_gradients()

    def add_param_group(self, param_group: dict[str, Any]) -> NoReturn:
        raise UsageError("give the optimizer all its parameters before make_private")

    def state_dict(self) -> Packed:
        """Return the optimizer's state, with what has been spent. It holds no seed."""
        self._ledger.count_run(self.steps)
        return {**self.original_optimizer.state_dict(), _STATE_KEY: self._ledger.state_dict()}

    def load_state_dict(self, state_dict: Packed) -> None:
        """Load a saved state. The steps that have been taken since it was saved stay spent."""
        saved = dict(state_dict)
        if _STATE_KEY in saved:
            self._ledger.load_state_dict(saved.pop(_STATE_KEY))
        self.original_optimizer.load_state_dict(saved)
        self._is_refused = False

    def __getstate__(self) -> NoReturn:
        raise UsageError("a copy would spend the privacy budget again; save state_dict() instead")

    if not TYPE_CHECKING:  # or a type checker would pass every misspelt name

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return getattr(self.original_optimizer, name)
