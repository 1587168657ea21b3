"""A Lightning strategy that does no all-reduce. docs/ddp.md describes it."""

import torch
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import PPCM
from fedcons.optim.base import Optimizer
from fedcons.optim.wrapping import WrappingOptimizer, WrappingOptions

try:
    from lightning.pytorch import Trainer
    from lightning.pytorch.strategies import DDPStrategy
except ImportError as error:
    raise ImportError("fedcons.lightning needs the extra: install 'fedcons[lightning]'") from error

__all__ = ["DecentralizedStrategy"]


class DecentralizedStrategy(DDPStrategy):
    """Starts processes and divides the data as DDP does, but leaves the model unwrapped.

    The agents take their mean model before each validation and at the end of training.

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
        method: type[WrappingOptimizer] = PPCM,
        start_method: str = "popen",
        **options: Unpack[WrappingOptions],
    ) -> None:
        super().__init__(start_method=start_method)
        self._method, self._options = method, options

    def configure_ddp(self) -> None:
        """The optimizers do its work."""

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        self.optimizers: list[WrappingOptimizer] = [
            self._decentralised(plain) for plain in self.optimizers
        ]

    def _decentralised(self, optimizer: torch.optim.Optimizer) -> WrappingOptimizer:
        # A scheduler keeps the plain optimizer, whose groups are also the wrapper's.
        if not isinstance(optimizer, Optimizer):
            optimizer = self._method(optimizer, None, **self._options)
        if not (isinstance(optimizer, WrappingOptimizer) and optimizer.set_up_for_mini_batches()):
            raise InputError(
                f"this {type(optimizer).__name__} cannot step on mini-batches; return a torch "
                "optimizer from configure_optimizers"
            )
        return optimizer

    def _average(self) -> None:
        for optimizer in self.optimizers:
            optimizer.average(self.lightning_module)

    def on_validation_start(self) -> None:
        trainer = self.lightning_module.trainer
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._average()
        super().on_validation_start()

    def on_train_end(self) -> None:
        self._average()
        super().on_train_end()
