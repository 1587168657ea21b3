"""Decentralised optimizers, each a `torch.optim.Optimizer`. docs/methods.md describes them."""

from fedcons.errors import AgentLostError, ConvergenceError, DivergedError, StalledError
from fedcons.moved import keep_old_names
from fedcons.optim.baselines import (
    ATC,
    DGD,
    IPLUX,
    MUSIC,
    PDCADMM,
    FedAvg,
    GradientTracking,
    TrackingADMM,
)
from fedcons.optim.dpmm import DPMM
from fedcons.optim.extend_music import ExtendMUSIC
from fedcons.optim.lbfgs import LBFGS
from fedcons.optim.migrations.pickles import OLD_NAMES
from fedcons.optim.newton import Newton
from fedcons.optim.ppcm import PPCM
from fedcons.optim.wagm import WAGM

__all__ = [
    "ATC",
    "DGD",
    "DPMM",
    "IPLUX",
    "LBFGS",
    "MUSIC",
    "PDCADMM",
    "PPCM",
    "WAGM",
    "AgentLostError",
    "ConvergenceError",
    "DivergedError",
    "ExtendMUSIC",
    "FedAvg",
    "GradientTracking",
    "Newton",
    "StalledError",
    "TrackingADMM",
]

keep_old_names(OLD_NAMES)
