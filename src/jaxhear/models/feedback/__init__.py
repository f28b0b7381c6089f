"""Acoustic feedback cancellation, after Bernardi, van Waterschoot, Wouters and Moonen.

The paper is in `canceller`, `source`, `partitions`, `fdkf`, `baselines` and `amplifier`. The other
files go beyond it: the `default` canceller with its `prior` and `tuning`, and the `shift`.
"""

from jaxhear.models.feedback.algorithms import ALGORITHMS, named_canceller
from jaxhear.models.feedback.amplifier import Amplifier
from jaxhear.models.feedback.baselines import FDAF, NLMS
from jaxhear.models.feedback.canceller import Cancelled, Canceller, CancellerInput
from jaxhear.models.feedback.default import FeedbackCanceller
from jaxhear.models.feedback.fdkf import FDKF
from jaxhear.models.feedback.shift import FrequencyShift, SpectralShift
from jaxhear.models.feedback.tuning import CancellerTuning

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
