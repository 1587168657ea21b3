"""The tensors of a `model` that stay each agent's own. They are never sent or overwritten."""

import weakref
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from fedcons.errors import InputError
from fedcons.optim.numerics.parameters import Group

#: One entry of `personal`: a class of submodules, or the name of a submodule or of a tensor.
Choice = type[nn.Module] | str
#: For some layers, the names of the tensors that are meant. None stands for all of them.
Slots = Mapping[nn.Module, Collection[str] | None]

#: What is personal, by the word of the latest optimizer that was given each layer. Another
#: optimizer of the same model must leave it alone too.
_marked_slots: weakref.WeakKeyDictionary[nn.Module, set[str] | None] = weakref.WeakKeyDictionary()
marked_parameters = WeakIdKeyDictionary()


def checked_choices(personal: object, model: nn.Module | None) -> tuple[Choice, ...]:
    """Check the form of the argument."""
    if personal is None:
        return ()
    if isinstance(personal, str | nn.Module | torch.Tensor) or not isinstance(personal, Iterable):
        example = f"[{personal!r}]" if isinstance(personal, str) else '[nn.BatchNorm2d, "head"]'
        raise InputError(f"personal must be a list of classes and names, such as {example}")
    choices = tuple(personal)
    for choice in choices:
        is_class = isinstance(choice, type) and issubclass(choice, nn.Module)
        if not (is_class or isinstance(choice, str)):
            raise InputError(
                "personal takes classes of modules, and names of modules or tensors in model, "
                f"not a {type(choice).__name__} object"
            )
    if choices and model is None:
        raise InputError("personal names parts of a model, so it needs model=")
    return choices


class Personal:
    """Knows which tensors are personal. It finds a buffer anew, since a module may replace one."""

    def __init__(self, model: nn.Module | None = None, choices: Sequence[Choice] = ()) -> None:
        self._model, self._choices = model, choices
        self._slots: dict[nn.Module, set[str] | None] = {}
        #: The outermost modules and the single tensors that are personal. Agents must agree on it.
        self.names: list[str] = []
        self.parameters: dict[torch.Tensor, None] = {}
        self.find()

    def __bool__(self) -> bool:
        return bool(self._choices)

    def find(self) -> None:
        """Look through the model, which may have gained layers."""
        if self._model is None or not self._choices:
            return
        self._slots = {}
        for choice in self._choices:
            found = _slots_of(self._model, choice)
            if not _tensors_in(found):
                shown = repr(choice) if isinstance(choice, str) else choice.__name__
                raise InputError(f"personal has {shown}, which fits no tensor of model")
            for layer, names in found.items():
                earlier = self._slots.get(layer, set())
                self._slots[layer] = None if names is None or earlier is None else earlier | names
        own = self.tensors()
        self._require_untied(self._model, own)
        self.parameters = dict.fromkeys(p for p in self._model.parameters() if p in own)
        self.names = sorted(self._names_in(self._model, prefix=""))

    def _names_in(self, layer: nn.Module, prefix: str) -> list[str]:
        slots = self._slots.get(layer, ())
        if slots is None:
            return [prefix.removesuffix(".")]
        within = [self._names_in(child, f"{prefix}{n}.") for n, child in layer.named_children()]
        return [*(prefix + name for name in slots), *chain.from_iterable(within)]

    def _require_untied(self, model: nn.Module, own: Collection[torch.Tensor]) -> None:
        for path, layer in model.named_modules():
            slots = self._slots.get(layer, ())
            for name, tensor in _own_tensors(layer).items():
                if tensor in own and slots is not None and name not in slots:
                    raise InputError(
                        f"model's {f'{path}.{name}'.lstrip('.')} is shared, but is tied to a "
                        "personal tensor. Name both in personal, or neither"
                    )

    def tensors(self) -> set[torch.Tensor]:
        return _tensors_in(self._slots)

    def without(self, named: Iterable[tuple[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
        """Keep the tensors that are not personal."""
        if not self._choices:
            return dict(named)
        own = self.tensors()
        return {name: tensor for name, tensor in named if tensor not in own}

    def shared_groups(self, groups: Sequence[Group]) -> Sequence[Group]:
        """Return the groups without the personal parameters, for reading only."""
        if not self.parameters:
            return groups
        own = self.parameters
        return [{**g, "params": [p for p in g["params"] if p not in own]} for g in groups]

    def held_in(self, groups: Sequence[Group]) -> list[torch.Tensor]:
        """List the personal parameters that are in these groups."""
        if not self.parameters:
            return []
        return [p for group in groups for p in group["params"] if p in self.parameters]

    def mark(self) -> None:
        """Tell this process's other optimizers what is personal in the model, and what is not."""
        for layer in self._model.modules() if self._model is not None else ():
            _marked_slots.pop(layer, None)
            for parameter in layer.parameters(recurse=False):
                marked_parameters.pop(parameter, None)
        _marked_slots.update(self._slots)
        marked_parameters.update(self.parameters)


def marked_in(model: nn.Module) -> set[torch.Tensor]:
    """Find the tensors of any module that an optimizer has been told are personal."""
    layers = [layer for layer in model.modules() if layer in _marked_slots]
    return _tensors_in({layer: _marked_slots[layer] for layer in layers})


def _slots_of(model: nn.Module, choice: Choice) -> dict[nn.Module, set[str] | None]:
    if not isinstance(choice, str):
        roots = [layer for layer in model.modules() if isinstance(layer, choice)]
        return {layer: None for root in roots for layer in root.modules()}
    parent: object = None
    found: object = model
    for part in choice.split("."):  # which also sees through torch.compile's wrapper
        parent, found = found, getattr(found, part, None)
    if isinstance(found, nn.Module):
        return dict.fromkeys(found.modules())
    return {parent: {part}} if isinstance(parent, nn.Module) else {}


def _own_tensors(layer: nn.Module) -> dict[str, torch.Tensor]:
    parameters = layer.named_parameters(recurse=False, remove_duplicate=False)
    return dict(chain(parameters, layer.named_buffers(recurse=False, remove_duplicate=False)))


def _tensors_in(slots: Slots) -> set[torch.Tensor]:
    return {
        tensor
        for layer, names in slots.items()
        for name, tensor in _own_tensors(layer).items()
        if names is None or name in names
    }
