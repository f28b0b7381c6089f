"""Log-power spectral tracking, after van Erp, Şenöz and de Vries, and a denoiser built on it.

The paper is `fourier`, `dynamics` and `tracker`, whose messages are in `inference.gaussian_scale`,
and the mean-field half of `smoothing`. The rest goes beyond it: the chain smoother, `streaming`,
and the `denoiser` with its `suppressor` and that one's parts.
"""

from jaxhear.models.logpower.denoiser import Denoiser
from jaxhear.models.logpower.dynamics import LogPowerAR, LogPowerDynamics, LogPowerWalk, Transition
from jaxhear.models.logpower.fourier import Coefficients, ProbabilisticFourier
from jaxhear.models.logpower.suppressor import NoiseSuppressor
from jaxhear.models.logpower.tracker import (
    LogPower,
    LogPowerTracker,
    SmoothedLogPower,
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
    "SmoothedLogPower",
    "Transition",
    "paper_preset",
]
