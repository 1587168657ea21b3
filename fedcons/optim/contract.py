"""What torch expects of any optimizer: its groups and state, its state dict, and its pickle."""

from typing import Any, ClassVar

import torch

from fedcons.errors import InputError
from fedcons.optim.loop.local import is_wrapped
from fedcons.optim.migrations import pickles
from fedcons.optim.numerics.parameters import Group
from fedcons.optim.state import Packed

#: The version of an optimizer that is pickled whole. Its state dict has a version of its own.
_PICKLE_VERSION = 3
_PICKLE_KEYS = ("_format_version", "_arguments", "_state")
#: The attributes that a copy's constructor makes anew. A pickle holds all others as they are.
_REBUILT = frozenset(
    {"_options", "_timeout", "_local", "_module", "_momentum", "_loop", "_terms", "shares_model"}
    | {"_replica", "_progress", "_steppers", "_kept", "_failure", "_zero_grad_profile_name"}
    | {"_is_for_mini_batches", "_unscales_gradients", "_batches", "_monitor"}
)


class TorchContract(torch.optim.Optimizer):
    """An optimizer whose groups and state are those of another, with a state of its own beside."""

    #: The method's own arguments, each of which it keeps under its name with a leading underscore.
    _argument_names: ClassVar[tuple[str, ...]] = ()
    #: The arguments that a copy needs, besides those and the ones in the groups.
    _options: Packed
    #: The original's state, while the constructor runs for a copy. It then meets no other agent.
    _original: Packed | None = None

    def __init__(self, local: torch.optim.Optimizer) -> None:
        #: It owns the groups and the state. Loading replaces those, so they are never kept here.
        self._local = local
        super().__setstate__({})  # which sets up torch's hooks, without making groups of our own

    @property
    def param_groups(self) -> list[Group]:
        return self._local.param_groups

    @param_groups.setter
    def param_groups(self, value: list[Group]) -> None:
        self._local.param_groups = value

    @property
    def state(self) -> Any:
        return self._local.state

    @state.setter
    def state(self, value: Any) -> None:
        self._local.state = value

    @property
    def defaults(self) -> Group:
        return self._local.defaults

    @defaults.setter
    def defaults(self, value: Group) -> None:
        self._local.defaults = value

    def state_dict(self) -> Packed:
        """Return this agent's state. It sends nothing, so one agent may call it alone."""
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        saved = {**self._local.state_dict(), "fedcons": self._own_state()}
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            saved = post_hook(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: Packed) -> None:
        """Load a saved state. Every agent must call it."""
        saved = dict(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            saved = pre_hook(self, saved) or saved
        own_state = saved.pop("fedcons", {})
        self._load(saved, own_state)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def _load_local(self, local_state: Packed) -> None:
        self._local.load_state_dict(local_state)
        for group in self.param_groups:  # a state from elsewhere may lack some options
            for key, value in self.defaults.items():
                group.setdefault(key, value)

    def __getstate__(self) -> Packed:
        """Return the arguments, the state, and any attributes that others have set.

        None of it names an internal class, so those are free to move. As in torch, a copy has no
        hooks. It opens its links when it is first used.
        """
        own = {name: getattr(self, f"_{name}") for name in self._argument_names}
        params = self._local if is_wrapped(self._local) else self.param_groups
        left_out = {*_REBUILT, *(f"_{name}" for name in own), "step"}  # a scheduler patches `step`
        return {
            **{k: v for k, v in vars(self).items() if not (k in left_out or k.endswith("_hooks"))},
            "_format_version": _PICKLE_VERSION,
            "_arguments": {"params": params, **self._options, **own},
            "_state": self._state_for_copy(),
        }

    def __setstate__(self, state: Packed) -> None:
        version = state.get("_format_version", 1)
        if version > _PICKLE_VERSION:
            raise InputError("this optimizer is from a later fedcons; upgrade to load it")
        if version < _PICKLE_VERSION:
            state = pickles.upgraded(state, self._argument_names)
        vars(self).update({k: v for k, v in state.items() if k not in _PICKLE_KEYS})
        # A user's subclass may take other arguments. What it made of them is in the attributes.
        public: Any = next(
            cls for cls in type(self).__mro__ if cls.__module__.startswith("fedcons.")
        )
        self._original = state["_state"]
        public.__init__(self, **state["_arguments"])
        del self._original

    # For the subclass

    def _own_state(self) -> Packed:
        """Return the part of the state dict that is fedcons's own."""
        raise NotImplementedError

    def _load(self, local_state: Packed, own_state: Packed) -> None:
        """Load the two parts of a state dict, the first of them by `_load_local`."""
        raise NotImplementedError

    def _state_for_copy(self) -> Packed:
        """Return what a copy's constructor will find in `_original`."""
        raise NotImplementedError
