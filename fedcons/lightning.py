"""A Lightning strategy that does no all-reduce. docs/frameworks.md describes it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from typing_extensions import Unpack

from fedcons.frameworks.loaders import evened
from fedcons.frameworks.optimizers import FrameworkOptimizers, Method
from fedcons.optim import PPCM
from fedcons.optim.wrapping import WrappingOptimizer, WrappingOptions

try:
    from lightning.pytorch import Trainer
    from lightning.pytorch.strategies import DDPStrategy
except ImportError as error:
    raise ImportError("fedcons.lightning needs the extra: install 'fedcons[lightning]'") from error

__all__ = ["DecentralizedStrategy"]


class DecentralizedStrategy(DDPStrategy):
    """Starts processes and divides the data as DDP does, but leaves the model unwrapped.

    The agents take their mean model before each validation and checkpoint, and at the end of
    training. An agent with fewer batches than another repeats some.

    Args:
        method: What wraps each plain optimizer that `configure_optimizers` returns. A fedcons
            optimizer is used as it is.
        start_method: As for `DDPStrategy`.
        **options: `topology`, `local_steps`, `compress` and the method's other arguments.

    Example::

        Trainer(accelerator="cpu", devices=4, strategy=DecentralizedStrategy(local_steps=4))
    """

    def __init__(
        self,
        method: Method = PPCM,
        start_method: str = "popen",
        **options: Unpack[WrappingOptions],
    ) -> None:
        super().__init__(start_method=start_method)
        self._method, self._options = method, options
        #: None until training begins.
        self._decentralised: FrameworkOptimizers | None = None

    def configure_ddp(self) -> None:
        """The optimizers do its work."""

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        self._decentralised = FrameworkOptimizers(
            self.lightning_module, self._method, self._options
        )
        self.optimizers: list[torch.optim.Optimizer] = [
            self._decentralised.decentralise(plain) for plain in self.optimizers
        ]
        for optimizer in self.optimizers:
            if isinstance(optimizer, WrappingOptimizer):
                # Lightning clips only the gradients that it has unscaled itself.
                optimizer.leave_unscaling_to_caller()

    def optimizer_step(
        self,
        optimizer: torch.optim.Optimizer,
        closure: Callable[[], Any],
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """A `GradScaler` skips the step at one agent alone, and that agent must still exchange."""
        if (
            isinstance(optimizer, WrappingOptimizer)
            and self.lightning_module.automatic_optimization
        ):
            closure = partial(_with_mean_gradient, closure, optimizer)
        has_scaler = getattr(self.precision_plugin, "scaler", None) is not None
        if not (has_scaler and isinstance(optimizer, WrappingOptimizer)):
            return super().optimizer_step(optimizer, closure, *args, **kwargs)
        steps = optimizer.steps
        output = super().optimizer_step(optimizer, closure, *args, **kwargs)
        if optimizer.steps == steps:
            optimizer.step_after_overflow()
        return output

    def process_dataloader(self, dataloader: object) -> object:
        if not self.lightning_module.trainer.training:
            return dataloader
        return evened(dataloader, self._gather, self.global_rank)

    def _gather(self, number: int) -> list[int]:
        return self.all_gather(torch.tensor([number], device=self.root_device)).flatten().tolist()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        """Every process comes here for each checkpoint, before the optimizers' states are read."""
        if self._decentralised:
            self._decentralised.average_for_checkpoint()
        return super().lightning_module_state_dict()

    def on_validation_start(self) -> None:
        trainer = self.lightning_module.trainer
        if self._decentralised and trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._decentralised.average()
        super().on_validation_start()

    def on_train_end(self) -> None:
        if self._decentralised:
            self._decentralised.average()
        super().on_train_end()


def _with_mean_gradient(closure: Callable[[], Any], optimizer: WrappingOptimizer) -> Any:
    """Lightning clips just after the closure, and as under DDP, must find the mean there."""
    loss = closure()
    optimizer.synchronize()
    return loss
