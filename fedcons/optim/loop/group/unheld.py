"""Refusing a model whose agents would differ in silence, in parameters that nothing exchanges.

A parameter is *unheld* if no fedcons optimizer has it, and it is not personal.
"""

import contextlib
import re
import warnings
import weakref
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_pre_hook

from fedcons.network.purposes import Purpose
from fedcons.optim.arguments import UsageError
from fedcons.optim.eager import never_compiled
from fedcons.optim.loop.samples import sample, sample_places
from fedcons.optim.replica import sharing, unshared
from fedcons.optim.replica.agreement import Replica

#: A parameter that has a gradient is being trained once it has changed so often. Once is a load.
_CHANGES_OF_TRAINING = 2
#: The model is searched anew after so many steps, since it may have gained parameters.
_STEPS_BETWEEN_SEARCHES = 100
_COMPILE_WARNING = re.escape("Using `torch.compile(module)` when there are global hooks")


class ModelFinder:
    """Finds the first module to be called that has one of these parameters, and then stops."""

    def __init__(self, parameters: Sequence[torch.Tensor]) -> None:
        self._found: list[weakref.ref[nn.Module]] = []
        undo = contextlib.ExitStack()
        #: The hook is global, so it is kept for one forward pass at most.
        self.stop = weakref.finalize(self, undo.close)
        hook = partial(_note_model, set(parameters), self._found, undo)
        undo.enter_context(register_module_forward_pre_hook(hook))
        # That warning does not apply to this hook. The comment keeps two finders' filters apart.
        warnings.filterwarnings("ignore", f"{_COMPILE_WARNING}(?#{id(self)})")
        undo.callback(_remove_filter, warnings.filters[0])

    @property
    def model(self) -> nn.Module | None:
        return self._found[0]() if self._found else None


def _note_model(
    parameters: set[torch.Tensor],
    found: list[weakref.ref[nn.Module]],
    undo: contextlib.ExitStack,
    module: nn.Module,
    _inputs: object,
) -> None:
    if not torch.compiler.is_compiling() and not parameters.isdisjoint(module.parameters()):
        found.append(weakref.ref(module))
        undo.close()


def _remove_filter(entry: object) -> None:
    with contextlib.suppress(ValueError):
        warnings.filters.remove(entry)  # type: ignore[attr-defined]


class UnheldParameters:
    """Watches those of `model`, or without one, those of the module that the first batch enters."""

    def __init__(self, replica: Replica, seeks_model: bool) -> None:
        self._replica = replica
        self._finder = ModelFinder(list(replica.first_checksums)) if seeks_model else None
        self._looks = 0
        self._named: dict[str, torch.Tensor] = {}
        self._hooks = contextlib.ExitStack()
        weakref.finalize(self, self._hooks.close)
        #: The names of those that have been given a hook, and of those that have had a gradient.
        self._hooked: set[str] = set()
        self._with_gradient: set[str] = set()
        self._samples: dict[str, np.ndarray] = {}
        self._changes: Counter[str] = Counter()

    def _find(self) -> dict[str, torch.Tensor]:
        if self._finder:
            self._finder.stop()
            return unshared.unheld_parameters(self._finder.model)
        model = self._replica.model
        return unshared.unheld_parameters(model.module if model else None)

    def require_alike(self) -> None:
        """Compare those that the agents have not taken from agent 0. Every agent must call it."""
        network, model = self._replica.network, self._replica.model
        if not (self._finder or (model and network.hides_sums)):
            return
        shared = model.first_checksums if model else {}
        named = {name: p for name, p in self._find().items() if name not in shared}
        if not network.any(Purpose.CONTROL, bool(named))[0]:
            return
        named = sharing.in_common(network, named)
        differing = set(sharing.differing(network, list(named.values())))
        if names := [name for name, parameter in named.items() if parameter in differing]:
            remedy = "Freeze it, give it to a fedcons optimizer" if model else "Pass model=model"
            raise UsageError(
                f"the agents differ in the model's {unshared.listed(names)}, which no fedcons "
                f"optimizer holds. {remedy} or use one seed, to start all from the same values. "
                "To keep each agent's own, name it in personal"
            )

    def require_untrained(self) -> None:
        """Call it at every step. It costs next to nothing while none has a gradient."""
        if self._looks % _STEPS_BETWEEN_SEARCHES == 0:
            self._named = self._find()
        self._looks += 1
        names = []
        for name, parameter in list(self._named.items()):
            if not parameter.requires_grad:
                continue
            if parameter in unshared.held_by_optimizers:  # by one that was made later
                del self._named[name]
            elif self._has_had_gradient(name, parameter) and self._keeps_changing(name, parameter):
                names.append(name)
        if names:
            raise UsageError(
                f"the model's {unshared.listed(names)} is being trained, but by no fedcons "
                "optimizer, so the agents' models would differ. Give it to a fedcons optimizer, "
                "or pass model= and name it in personal to keep each agent's own"
            )

    def _has_had_gradient(self, name: str, parameter: torch.Tensor) -> bool:
        if parameter.grad is not None:
            self._with_gradient.add(name)
        elif name not in self._hooked:  # its optimizer may clear `.grad` before this one steps
            self._hooked.add(name)
            hook = partial(_note_gradient, self._with_gradient, name)
            self._hooks.enter_context(parameter.register_post_accumulate_grad_hook(hook))
        return name in self._with_gradient

    def _keeps_changing(self, name: str, parameter: torch.Tensor) -> bool:
        values = sample([parameter], sample_places([parameter]))
        if not np.array_equal(values, self._samples.get(name, values), equal_nan=True):
            self._changes[name] += 1
        self._samples[name] = values
        return self._changes[name] >= _CHANGES_OF_TRAINING

    def note_load(self) -> None:
        """The weights that go with a loaded state may be others."""
        self._changes.clear()


@never_compiled
def _note_gradient(names: set[str], name: str, _parameter: torch.Tensor) -> None:
    names.add(name)
