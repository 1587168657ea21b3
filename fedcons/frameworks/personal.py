"""Keeping an agent's personal tensors through a checkpoint that another agent has written."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from fedcons.frameworks.agents import Agents
from fedcons.optim.replica.buffer_kinds import is_statistic
from fedcons.optim.replica.personal import Personal, checked_choices, marked_in
from fedcons.saved.tensor_file import load_tensors


class PersonalPart:
    """A model's personal tensors, and the optimizers' states, which have a personal part.

    Launched agents share one agent's checkpoint, so each puts this part in a file of its own beside
    that. In a study the whole checkpoint is the site's own, and there is no such file.
    """

    def __init__(self, model: torch.nn.Module, options: Mapping[str, Any], agents: Agents) -> None:
        chosen = Personal(model, checked_choices(options.get("personal"), model))
        own = chosen.tensors() | marked_in(model)
        named = dict(chain(model.named_parameters(), model.named_buffers()))
        self._model = model
        self._tensors = {name: tensor for name, tensor in named.items() if tensor in own}
        self._shared = {name: tensor for name, tensor in named.items() if tensor not in own}
        self._name = f"personal_{agents.rank}.pt"
        self._needs_file = bool(self._tensors) and agents.size > 1 and not agents.is_in_study

    def the_rest(self) -> list[torch.Tensor]:
        """List the tensors that are not personal."""
        return list(self._shared.values())

    def the_trained_rest(self) -> dict[str, torch.Tensor]:
        """Name those of them that training keeps alike at all agents, even in a study."""
        return {
            name: tensor
            for name, tensor in self._shared.items()
            if tensor.requires_grad or is_statistic(self._model, name)
        }

    def file(self, prefix: str) -> Path:
        """`prefix` begins the path, as "checkpoint-5/" or "last.ckpt." does."""
        return Path(prefix + self._name)

    def save(self, prefix: str, optimizers: Sequence[torch.optim.Optimizer]) -> None:
        if self._needs_file:
            states = [optimizer.state_dict() for optimizer in optimizers]
            self.file(prefix).parent.mkdir(parents=True, exist_ok=True)
            torch.save({"values": self._values(), "optimizers": states}, self.file(prefix))

    def load(self, prefix: str) -> None:
        with self.through_load(prefix):
            pass

    @contextlib.contextmanager
    def through_load(self, prefix: str) -> Iterator[None]:
        """Surround a load of weights. These are then as they were saved, or else as before."""
        values = self._values() if self._needs_file else {}
        if saved := self._read(prefix):
            values = {name: saved["values"].get(name, before) for name, before in values.items()}
        elif values:
            logging.getLogger("fedcons").warning(
                "there is no %s, so this agent's personal tensors stay as they are",
                self.file(prefix),
            )
        yield
        for name, own in values.items():
            self._tensors[name].detach().copy_(own)

    def optimizer_states(self, prefix: str) -> list[dict[str, Any]]:
        """Return this agent's own, if it has any. Of another's, an optimizer drops this part."""
        return list(self._read(prefix).get("optimizers", ()))

    def _read(self, prefix: str) -> dict[str, Any]:
        if not (self._needs_file and self.file(prefix).exists()):
            return {}
        return dict(load_tensors(self.file(prefix)))

    def _values(self) -> dict[str, torch.Tensor]:
        return {name: tensor.detach().clone() for name, tensor in self._tensors.items()}
