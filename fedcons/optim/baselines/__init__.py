"""The methods to compare against. They take only exact steps."""

from fedcons.optim.baselines.gradient import ATC, DGD, MUSIC, FedAvg, GradientTracking
from fedcons.optim.baselines.iplux import IPLUX
from fedcons.optim.baselines.pdc_admm import PDCADMM
from fedcons.optim.baselines.tracking_admm import TrackingADMM

__all__ = ["ATC", "DGD", "IPLUX", "MUSIC", "PDCADMM", "FedAvg", "GradientTracking", "TrackingADMM"]
