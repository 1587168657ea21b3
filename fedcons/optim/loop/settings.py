"""The settings of a mini-batch loop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoopSettings:
    """The user's arguments. A saved state that lacks a field is read as having its default."""

    #: The label of the optimizer, which names one of `METHODS`.
    method: str = "ppcm"
    #: In WAGM, lr is divided by the step's number to this power.
    decay: float = 0.0
    mixing: str = "neighbours"
    local_steps: int = 1
    compress: str | None = None
    #: That of the projections, with `compress="lowrank"`.
    rank: int = 32
    match_ddp: bool = True
    min_agents: int | None = None
