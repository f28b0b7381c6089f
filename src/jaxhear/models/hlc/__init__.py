"""Hearing-loss compensation as inference of a gain, after Duijkers.

The paper is in `gain_filter`, `losses`, `estimators`, `restoration` and `compensator`. The other
files go beyond it: a cochlea, the prescriptions, a listener's adjustments, and `audiogram_fit`.
"""

from jaxhear.models.hlc.audiogram import Audiogram, Ears, normal_threshold
from jaxhear.models.hlc.audiogram_fit import AudiogramFit, fit_audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES, speech_levels
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.estimators import OnlineEM, Preference, PreferenceModel
from jaxhear.models.hlc.gain_filter import GainFilter
from jaxhear.models.hlc.losses import FunctionLoss, HearingLoss, LinearLoss, ZurekDeslogeLoss
from jaxhear.models.hlc.prescription import NALR, RULES, Prescription, prescribe
from jaxhear.models.hlc.restoration import UNCOUPLED, LoudnessRestoration
from jaxhear.models.hlc.stage import Adjusted, adjustment

__all__ = [
    "BAND_CENTRES",
    "NALR",
    "RULES",
    "UNCOUPLED",
    "Adjusted",
    "Audiogram",
    "AudiogramFit",
    "Compensator",
    "Ears",
    "FunctionLoss",
    "GainFilter",
    "HearingLoss",
    "LinearLoss",
    "LoudnessRestoration",
    "OnlineEM",
    "Preference",
    "PreferenceModel",
    "Prescription",
    "ZurekDeslogeLoss",
    "adjustment",
    "fit_audiogram",
    "normal_threshold",
    "prescribe",
    "speech_levels",
]
