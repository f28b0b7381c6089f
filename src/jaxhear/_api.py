"""What `import jaxhear` offers."""

from jaxhear.core.batching import batch
from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, Bounded, Real
from jaxhear.core.driver import free_energy, run
from jaxhear.core.filter import Filter
from jaxhear.core.fitting import Fit, fit
from jaxhear.core.module import Module, parameter
from jaxhear.core.processor import Processor, process
from jaxhear.core.stream import Stream
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.levels import at_level, sound_level
from jaxhear.dsp.limiter import Limiter
from jaxhear.inference.ar_kalman import ARInput, ARKalman
from jaxhear.inference.companion import ARState
from jaxhear.inference.gaussian import Gaussian
from jaxhear.io.audio import read_audio, write_audio
from jaxhear.io.audiograms import read_audiogram
from jaxhear.io.saving import load, save
from jaxhear.models.hlc import Audiogram, Compensator, Ears, GainFilter, fit_audiogram

__all__ = [
    "NON_NEGATIVE",
    "POSITIVE",
    "UNIT_INTERVAL",
    "ARInput",
    "ARKalman",
    "ARState",
    "Audiogram",
    "Bounded",
    "Compensator",
    "Ears",
    "Filter",
    "FilterBank",
    "Fit",
    "GainFilter",
    "Gaussian",
    "Limiter",
    "Module",
    "Processor",
    "Real",
    "Stream",
    "at_level",
    "batch",
    "fit",
    "fit_audiogram",
    "free_energy",
    "load",
    "parameter",
    "process",
    "read_audio",
    "read_audiogram",
    "run",
    "save",
    "sound_level",
    "write_audio",
]
