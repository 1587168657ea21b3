"""Decentralised optimizers, each a `torch.optim.Optimizer`. docs/methods.md describes them."""

from fedcons.errors import AgentLostError, ConvergenceError, DivergedError, StalledError
from fedcons.optim.baselines.gradient import ATC, DGD, MUSIC, FedAvg, GradientTracking
from fedcons.optim.baselines.iplux import IPLUX
from fedcons.optim.baselines.pdc_admm import PDCADMM
from fedcons.optim.baselines.tracking_admm import TrackingADMM
from fedcons.optim.dpmm import DPMM
from fedcons.optim.extend_music import ExtendMUSIC
from fedcons.optim.lbfgs import LBFGS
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
