"""How far a run has come."""

import math
from dataclasses import dataclass


@dataclass
class Progress:
    """An optimizer's count of steps, and the latest figures that this agent knows of the run.

    The optimizer makes one, and both kinds of step write to it. Only exact steps know the four
    figures, which are for display. The fields are part of the saved state.
    """

    steps: int = 0
    converged: bool = False
    objective: float = math.nan
    residual: float = math.nan
    disagreement: float = math.nan
    step_size: float = math.nan
