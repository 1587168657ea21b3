"""The settings of a mini-batch loop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoopSettings:
    """How a method steps on mini-batches. Saved states record every field by its name.

    The first three fields tell the four methods apart. The rest are the user's arguments.
    """

    #: Whether the multipliers move. Without them, agents only average.
    multipliers: bool = True
    #: The share of a drift from the latest mix that the local steps undo, by a proximal term.
    proximal: float = 0.0
    #: lr is divided by (step + 1) to this power.
    decay: float = 0.0

    mixing: str = "neighbours"
    local_steps: int = 1
    compress: str | None = None
    match_ddp: bool = True
    min_agents: int | None = None
