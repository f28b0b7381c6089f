"""Log-power spectral tracking, after van Erp, Şenöz and de Vries, and a denoiser built on it.

tracker.py is the paper's model, on the messages of `jaxhear.inference.gaussian_scale`, and
fourier.py is its front end. The rest goes beyond the paper: suppressor.py with its priors.py, and
denoiser.py with its network.py.
"""

from jaxhear.models.logpower.denoiser import Denoiser, RefinedSuppressor
from jaxhear.models.logpower.fourier import Coefficients, ProbabilisticFourier
from jaxhear.models.logpower.suppressor import NoiseSuppressor
from jaxhear.models.logpower.tracker import (
    LogPower,
    LogPowerAR,
    LogPowerDynamics,
    LogPowerTracker,
    LogPowerWalk,
    SmoothedLogPower,
    Transition,
    paper_preset,
)

__all__ = [
    "Coefficients",
    "Denoiser",
    "LogPower",
    "LogPowerAR",
    "LogPowerDynamics",
    "LogPowerTracker",
    "LogPowerWalk",
    "NoiseSuppressor",
    "ProbabilisticFourier",
    "RefinedSuppressor",
    "SmoothedLogPower",
    "Transition",
    "paper_preset",
]
