"""Preparing the `Trainer`'s loaders, with a share of the rows or with all, and no collective."""

import weakref
from typing import Any

from accelerate.data_loader import prepare_data_loader
from torch.utils.data import DataLoader

from fedcons.frameworks.agents import Agents
from fedcons.frameworks.loaders import rows_differ


class TrainerLoaders:
    """Takes the place of an accelerator's `prepare_data_loader`."""

    def __init__(self, accelerator: Any, seed: int, own_rows: bool) -> None:
        self._accelerator, self._seed, self._own_rows = accelerator, seed, own_rows
        #: For each loader that holds one rank's share, the loader that it was made of.
        self._wholes: weakref.WeakKeyDictionary[Any, DataLoader] = weakref.WeakKeyDictionary()

    def prepare(self, loader: DataLoader, device_placement: Any = None, **_: Any) -> Any:
        if getattr(loader, "_is_accelerate_prepared", False):
            return loader
        if self._own_rows or self._accelerator.num_processes == 1:
            return self._prepared(loader, rank=0, size=1)
        accelerator = self._accelerator
        share = self._prepared(loader, accelerator.process_index, accelerator.num_processes)
        self._wholes[share] = loader
        return share

    def is_share(self, loader: Any) -> bool:
        return isinstance(loader, DataLoader) and loader in self._wholes

    def whole(self, loader: Any) -> Any:
        return self._prepared(self._wholes[loader], 0, 1) if self.is_share(loader) else loader

    def whole_if_own(self, loader: Any, agents: Agents) -> Any:
        """Undo the division if the agents' data sets cannot be copies of one. All must call it."""
        if agents.is_in_study:
            return self.whole(loader)
        rows = self._wholes[loader].dataset if self.is_share(loader) else None
        return self.whole(loader) if agents.size > 1 and rows_differ(rows, agents) else loader

    def _prepared(self, loader: DataLoader, rank: int, size: int) -> Any:
        accelerator, config = self._accelerator, self._accelerator.dataloader_config
        prepared = prepare_data_loader(
            loader,
            accelerator.device,
            num_processes=size,
            process_index=rank,
            split_batches=config.split_batches,
            put_on_device=accelerator.device_placement,
            dispatch_batches=False,  # which would send one agent's rows to the others
            even_batches=config.even_batches,
            use_seedable_sampler=config.use_seedable_sampler,
            data_seed=config.data_seed,
            non_blocking=config.non_blocking,
            use_stateful_dataloader=config.use_stateful_dataloader,
        )
        if size > 1 and prepared.synchronized_generator is not None:
            prepared.synchronized_generator.manual_seed(self._seed)  # so that all shuffle alike
        return prepared
