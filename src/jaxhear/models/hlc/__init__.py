"""Hearing-loss compensation as inference of a gain, after Duijkers."""

from jaxhear.models.hlc.audiogram import Audiogram, Ears, normal_threshold
from jaxhear.models.hlc.audiogram_fit import AudiogramFit, fit_audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.estimators import OnlineEM, Preference, PreferenceModel
from jaxhear.models.hlc.gain_filter import GainFilter
from jaxhear.models.hlc.losses import FunctionLoss, HearingLoss, LinearLoss, ZurekDeslogeLoss
from jaxhear.models.hlc.nal_r import NALR
from jaxhear.models.hlc.restoration import LoudnessRestoration

__all__ = [
    "BAND_CENTRES",
    "NALR",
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
    "ZurekDeslogeLoss",
    "fit_audiogram",
    "normal_threshold",
]
