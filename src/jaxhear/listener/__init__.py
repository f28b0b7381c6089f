"""One posterior over a listener, from whatever they can give. None of this is in the papers."""

from jaxhear.listener.inference import fit_hearing
from jaxhear.listener.model import SPEECH_LEVELS, Listener
from jaxhear.listener.observations import (
    Choices,
    LoudnessRatings,
    Observations,
    PreferredGains,
    Thresholds,
    Tones,
)
from jaxhear.listener.posterior import Comparison, HearingFit, Tone

__all__ = [
    "SPEECH_LEVELS",
    "Choices",
    "Comparison",
    "HearingFit",
    "Listener",
    "LoudnessRatings",
    "Observations",
    "PreferredGains",
    "Thresholds",
    "Tone",
    "Tones",
    "fit_hearing",
]
