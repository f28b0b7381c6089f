"""HASPI and HASQI, version 2, as pyclarity computes them."""

import numpy as np
from clarity.evaluator.haspi import haspi_v2
from clarity.evaluator.hasqi import hasqi_v2
from clarity.utils.audiogram import Audiogram as ClarityAudiogram
from jaxtyping import ArrayLike

from jaxhear import Audiogram, at_level
from jaxhear.dsp.levels import REFERENCE_LEVEL


def for_clarity(audiogram: Audiogram) -> ClarityAudiogram:
    frequencies = np.array([250, 500, 1000, 2000, 3000, 4000, 6000, 8000])
    return ClarityAudiogram(np.asarray(audiogram.at(frequencies), float), frequencies)


def haspi(clean: ArrayLike, aided: ArrayLike, audiogram: Audiogram, rate: int = 16000) -> float:
    """Intelligibility from 0 to 1, against the clean speech at 65 dB SPL in a normal ear."""
    np.random.seed(0)  # The ear model adds noise.
    reference, aided = np.asarray(at_level(clean, 65.0), float), np.asarray(aided, float)
    return haspi_v2(reference, rate, aided, rate, for_clarity(audiogram), REFERENCE_LEVEL)[0]


def hasqi(clean: ArrayLike, aided: ArrayLike, audiogram: Audiogram, rate: int = 16000) -> float:
    """Quality from 0 to 1, against the clean speech at its own level under NAL-R."""
    np.random.seed(0)
    reference, aided = np.asarray(clean, float), np.asarray(aided, float)
    return hasqi_v2(reference, rate, aided, rate, for_clarity(audiogram), 1, REFERENCE_LEVEL)[0]
