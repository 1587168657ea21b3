"""A Transformers `Trainer` that does no all-reduce. docs/frameworks.md describes it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from fedcons.errors import InputError
from fedcons.frameworks.loaders import EvenLoader, evened, length_of
from fedcons.frameworks.optimizers import FrameworkOptimizers, Method
from fedcons.optim import PPCM
from fedcons.optim.wrapping import WrappingOptions

try:
    from accelerate.data_loader import DataLoaderDispatcher, DataLoaderShard
    from transformers import Trainer, TrainerCallback
except ImportError as error:
    raise ImportError(
        "fedcons.transformers needs the extra: install 'fedcons[transformers]'"
    ) from error

__all__ = ["DecentralizedTrainer"]

#: The arguments that go to the method. `model` is the trainer's, and the method is given it too.
_OPTIONS = sorted(WrappingOptions.__annotations__.keys() - {"model"})


class DecentralizedTrainer(Trainer):
    """A `Trainer` whose optimizer takes the place of DDP.

    It wraps whichever optimizer the trainer makes or is given. The agents take their mean model
    before each evaluation and checkpoint, and at the end of training. An agent with fewer batches
    than another repeats some.

    Args:
        *args: As for `Trainer`.
        method: What wraps a plain optimizer. A fedcons optimizer is used as it is.
        **kwargs: `Trainer`'s other arguments, and the method's, such as `local_steps`.

    Example::

        DecentralizedTrainer(model, arguments, train_dataset=rows, local_steps=4).train()
    """

    def __init__(self, *args: Any, method: Method = PPCM, **kwargs: Any) -> None:
        self._method = method
        self._options = {name: kwargs.pop(name) for name in _OPTIONS if name in kwargs}
        #: None until training begins.
        self._decentralised: FrameworkOptimizers | None = None
        super().__init__(*args, **kwargs)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise InputError("DeepSpeed and FSDP shard the model, but each agent needs all of it")
        self.args.average_tokens_across_devices = False  # which would gather at every step
        # It goes first, so that the other callbacks see the final model.
        self.callback_handler.callbacks.insert(0, _AtTrainEnd(self._average_if_apart))

    def create_accelerator_and_postprocess(self) -> None:
        """Every model and optimizer passes through the accelerator, whatever a subclass does."""
        super().create_accelerator_and_postprocess()
        accelerator = self.accelerator
        accelerator.prepare_model = partial(_prepare_without_ddp, accelerator.prepare_model)
        accelerator.prepare_optimizer = partial(
            self._prepare_optimizer, accelerator.prepare_optimizer
        )
        accelerator.clip_grad_norm_ = partial(self._clip_mean, accelerator.clip_grad_norm_)

    def _clip_mean(self, clip: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._decentralised:
            self._decentralised.synchronize()
        return clip(*args, **kwargs)

    def _prepare_optimizer(
        self, prepare: Callable[..., Any], optimizer: torch.optim.Optimizer, **kwargs: Any
    ) -> Any:
        self._decentralised = FrameworkOptimizers(self.model, self._method, self._options)
        return prepare(self._decentralised.decentralise(optimizer), **kwargs)

    # Loaders of different length

    def train(self, *args: Any, **kwargs: Any) -> Any:
        # A subclass that reads each site's own data overrides this method, so it is wrapped here.
        own_loader: Callable[[], Any] = self.get_train_dataloader  # type: ignore[has-type]
        self.get_train_dataloader = lambda: self._evened(own_loader())
        try:
            return super().train(*args, **kwargs)
        finally:
            self.get_train_dataloader = own_loader

    def _evened(self, loader: Any) -> Any:
        is_shard = isinstance(loader, DataLoaderShard)
        if isinstance(loader, DataLoaderDispatcher) or (is_shard and length_of(loader) is None):
            return loader  # Accelerate deals one stream out evenly
        even = evened(loader, self._gather, self.args.process_index)
        if even is not loader and is_shard:
            loader.rng_types = None  # or starting it again would be a collective
        return even

    def _gather(self, number: int) -> list[int]:
        return self.accelerator.gather(torch.tensor([number], device=self.args.device)).tolist()

    def get_resumed_dataloader(self, dataloader: Any, batches: int, /) -> Any:
        if isinstance(dataloader, EvenLoader):
            return dataloader.skipping(batches)
        return super().get_resumed_dataloader(dataloader, batches)

    # The common model

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        if self._decentralised:
            self._decentralised.average_for_checkpoint()
        super().save_model(*args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        self._average_if_apart()
        return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        self._average_if_apart()
        return super().predict(*args, **kwargs)

    def _average_if_apart(self) -> None:
        if self._decentralised:
            self._decentralised.average_if_apart()


def _prepare_without_ddp(
    prepare: Callable[..., Any], model: torch.nn.Module, device_placement: Any = None, **_: Any
) -> Any:
    """In evaluation mode, Accelerate places a model and sets up autocast, but does not wrap it."""
    return prepare(model, device_placement, evaluation_mode=True)


class _AtTrainEnd(TrainerCallback):
    """Calls a function when training ends."""

    def __init__(self, function: Callable[[], None]) -> None:
        self._function = function

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        self._function()
