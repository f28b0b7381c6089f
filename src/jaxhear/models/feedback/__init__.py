"""Acoustic feedback cancellation, after Bernardi, van Waterschoot, Wouters and Moonen.

paper.py has the paper's cancellers, on the prediction-error method of canceller.py, and
amplifier.py its device. default.py and shift.py go beyond the paper.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxhear.models.feedback.amplifier import Amplifier
from jaxhear.models.feedback.canceller import Cancelled, Canceller, CancellerInput
from jaxhear.models.feedback.default import CancellerTuning, FeedbackCanceller
from jaxhear.models.feedback.paper import FDAF, FDKF, NLMS
from jaxhear.models.feedback.shift import FrequencyShift, SpectralShift

__all__ = [
    "ALGORITHMS",
    "FDAF",
    "FDKF",
    "NLMS",
    "Amplifier",
    "Cancelled",
    "Canceller",
    "CancellerInput",
    "CancellerTuning",
    "FeedbackCanceller",
    "FrequencyShift",
    "SpectralShift",
    "named_canceller",
]


_BUILDERS: dict[str, Callable[..., Canceller]] = {
    "default": FeedbackCanceller,
    "pem-fdkf": FDKF,
    "pem-pbfdkf": partial(FDKF, partitions=2),
    "pem-fdaf": FDAF,
    "pem-pbfdaf": partial(FDAF, partitions=2),
    "pem-afrow": partial(NLMS, order=14),
    "fdaf": partial(FDAF, order=0),
    "nlms": NLMS,
}
ALGORITHMS = tuple(_BUILDERS)


def named_canceller(name: str, sample_rate: int, **settings: Any) -> Canceller:
    """One of `ALGORITHMS`, in any letter case.

    Args:
        name: Such as "pem-fdkf".
        sample_rate: In Hz.
        **settings: For its class.

    Returns:
        The canceller.
    """
    if name.lower() not in _BUILDERS:
        raise ValueError(f"There is no canceller {name!r}: choose from {', '.join(ALGORITHMS)}.")
    return _BUILDERS[name.lower()](sample_rate, **settings)
