"""The settings of the paper's speech experiment."""

from jaxhear.models.logpower.fourier import ProbabilisticFourier
from jaxhear.models.logpower.tracker import LogPowerTracker

__all__ = ["paper_preset"]


def paper_preset() -> tuple[ProbabilisticFourier, LogPowerTracker]:
    """`ProbabilisticFourier.paper()` and `LogPowerTracker.paper()`, as a pair."""
    return ProbabilisticFourier.paper(), LogPowerTracker.paper()
