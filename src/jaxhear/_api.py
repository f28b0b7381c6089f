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
from jaxhear.inference.ar_kalman import ARInput, ARKalman
from jaxhear.inference.companion import ARState
from jaxhear.inference.gaussian import Gaussian
from jaxhear.io.saving import load, save

__all__ = [
    "NON_NEGATIVE",
    "POSITIVE",
    "UNIT_INTERVAL",
    "ARInput",
    "ARKalman",
    "ARState",
    "Bounded",
    "Filter",
    "FilterBank",
    "Fit",
    "Gaussian",
    "Module",
    "Processor",
    "Real",
    "Stream",
    "batch",
    "fit",
    "free_energy",
    "load",
    "parameter",
    "process",
    "run",
    "save",
]
