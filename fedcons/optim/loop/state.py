"""The saved state of a mini-batch loop. migrations/states.py translates earlier versions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import torch

from fedcons.optim.replica.loading import Checksums
from fedcons.optim.state import Packed

#: Version 1 is the state of exact steps.
FORMAT_VERSION = 5


@dataclass(frozen=True)
class LoopState:
    """One agent's state. A new field needs only a default. A plain optimizer's state has none."""

    steps: int = 0
    #: The optimizer's class, and the fields of its `LoopSettings`.
    optimizer: str = ""
    settings: Packed = field(default_factory=dict)
    #: The checksum of each of the optimizer's parameters, where it is known, and of the rest of
    #: `model` by name. They say which weights were saved with this state.
    checksums: list[int | None] = field(default_factory=list)
    model_checksums: dict[str, int] = field(default_factory=dict)
    #: Unless an optimizer is wrapped, the values of each parameter that is trained.
    values: list[torch.Tensor | None] = field(default_factory=list)

    #: What `Agent.snapshot` gave, which holds only for this rank in a graph with this hash.
    engine: Packed | None = None
    agent: int | None = None
    graph: str = ""

    #: The batches behind the weights, over all agents, if they have been counted.
    training: int | None = None
    #: Under masks, the last common values of the trained tensors, if the weights are not those.
    common: list[torch.Tensor] = field(default_factory=list)
    #: For the objects of `keep_in_step` that agents have compared, whether each keeps its own.
    kept_is_own: dict[str, bool] = field(default_factory=dict)
    #: What `PersonalStep.snapshot` gave. No other field knows of the personal tensors.
    personal: Packed = field(default_factory=dict)

    @classmethod
    def read(cls, saved: Packed) -> "LoopState":
        return cls(**{name: value for name, value in saved.items() if name != "format_version"})

    def packed(self) -> Packed:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def for_other_parameters(
        self, earlier: Sequence[torch.Tensor], present: Sequence[torch.Tensor]
    ) -> "LoopState":
        """Keep what still holds of a state that was saved with another `personal`."""
        checksums = dict(zip(earlier, self.checksums, strict=False))
        values = dict(zip(earlier, self.values, strict=False))
        trained = [p for p in earlier if p.requires_grad and p.numel()]
        common = dict(zip(trained, self.common, strict=False))
        return replace(
            self,
            checksums=[checksums.get(p) for p in present] if checksums else [],
            values=[values.get(p) for p in present],
            common=[common[p] for p in present if p in common],
            engine=None,
        )

    def checksums_by_key(self, parameters: Iterable[torch.Tensor]) -> Checksums:
        pairs = zip(parameters, self.checksums, strict=False)
        known = {parameter: checksum for parameter, checksum in pairs if checksum is not None}
        return known | self.model_checksums
