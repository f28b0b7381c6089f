"""What `import jaxhear` offers."""

from jaxhear.aid import BinauralAid, HearingAid
from jaxhear.core.batching import batch, pad_clips
from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, Bounded, Real
from jaxhear.core.driver import free_energy, run
from jaxhear.core.filter import Filter
from jaxhear.core.fitting import Fit, fit
from jaxhear.core.laplace import Laplace, laplace
from jaxhear.core.loops import Loop
from jaxhear.core.module import Module, parameter
from jaxhear.core.processor import Processor, process
from jaxhear.core.simulation import Simulation, simulate
from jaxhear.core.stream import Stream
from jaxhear.core.trainable import constrain, unconstrain
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import at_level, sound_level
from jaxhear.dsp.limiter import Limiter
from jaxhear.inference.ar_kalman import ARInput, ARKalman
from jaxhear.inference.companion import ARState
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.hidden_markov import HiddenMarkovSource
from jaxhear.inference.sources import RandomWalkSource
from jaxhear.io.audio import read_audio, write_audio
from jaxhear.io.audiograms import read_audiogram, read_evidence
from jaxhear.io.exporting import export
from jaxhear.io.saving import load, save
from jaxhear.listener import (
    Choices,
    LoudnessRatings,
    PreferredGains,
    Thresholds,
    Tones,
    fit_hearing,
)
from jaxhear.models.feedback import FeedbackCanceller, FrequencyShift
from jaxhear.models.hlc import Audiogram, Compensator, Ears, GainFilter, fit_audiogram
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.models.logpower import Denoiser, LogPowerTracker, NoiseSuppressor
from jaxhear.models.scene import SceneModel
from jaxhear.models.tvar import TVAR, TVAREnhancer
from jaxhear.scenes.loop import FeedbackLoop

__all__ = [
    "NON_NEGATIVE",
    "POSITIVE",
    "TVAR",
    "UNIT_INTERVAL",
    "ARInput",
    "ARKalman",
    "ARState",
    "Audiogram",
    "Beamformer",
    "BinauralAid",
    "Bounded",
    "Choices",
    "Compensator",
    "Denoiser",
    "Ears",
    "FeedbackCanceller",
    "FeedbackLoop",
    "Filter",
    "FilterBank",
    "Fit",
    "FrequencyShift",
    "GainFilter",
    "Gaussian",
    "HearingAid",
    "HiddenMarkovSource",
    "KalmanLOCO",
    "Laplace",
    "Limiter",
    "LogPowerTracker",
    "Loop",
    "LoudnessRatings",
    "Module",
    "NoiseSuppressor",
    "PreferredGains",
    "Processor",
    "RandomWalkSource",
    "Real",
    "SceneModel",
    "Simulation",
    "Stream",
    "TVAREnhancer",
    "Thresholds",
    "Tones",
    "WolaLOCO",
    "at_level",
    "batch",
    "constrain",
    "export",
    "fit",
    "fit_audiogram",
    "fit_hearing",
    "free_energy",
    "laplace",
    "load",
    "pad_clips",
    "parameter",
    "process",
    "read_audio",
    "read_audiogram",
    "read_evidence",
    "run",
    "save",
    "simulate",
    "sound_level",
    "unconstrain",
    "write_audio",
]
