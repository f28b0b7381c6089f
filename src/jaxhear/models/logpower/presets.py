"""The settings of the paper's speech experiment."""

from jaxhear.models.logpower.dynamics import LogPowerWalk
from jaxhear.models.logpower.fourier import ProbabilisticFourier
from jaxhear.models.logpower.tracker import LogPowerTracker

PAPER_RATE = 16000


def paper_preset() -> tuple[ProbabilisticFourier, LogPowerTracker]:
    """Section 5.1 of van Erp et al.: 15 bins in frames of 32 samples at 16 kHz, and eq. 16b.

    The paper smooths with `structure="mean-field"`.
    """
    fourier = ProbabilisticFourier(PAPER_RATE, frame=32 / PAPER_RATE, noise_variance=1e-8)
    tracker = LogPowerTracker(
        len(fourier.frequencies),
        LogPowerWalk(1e-3),
        rule="vb-laplace-message",
        initial_mean=-5.0,
        initial_variance=1.0,
    )
    return fourier, tracker
