"""Hearing thresholds by frequency: one ear's, a normal ear's and the population's."""

import functools
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.module import FloatLike, Module, as_float, is_traced, parameter
from jaxhear.inference.mixture import Mixture

__all__ = ["AUDIOMETRIC_FREQUENCIES", "Audiogram", "Ears", "normal_threshold", "population"]

# Bisgaard, Vlaming and Dahlquist (2010), adopted by IEC 60118-15.
_STANDARD_FREQUENCIES = (250, 375, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000)
STANDARD_AUDIOGRAMS = {
    "N1": (10, 10, 10, 10, 10, 10, 15, 20, 30, 40),
    "N2": (20, 20, 20, 22.5, 25, 30, 35, 40, 45, 50),
    "N3": (35, 35, 35, 35, 40, 45, 50, 55, 60, 65),
    "N4": (55, 55, 55, 55, 55, 60, 65, 70, 75, 80),
    "N5": (65, 67.5, 70, 72.5, 75, 80, 80, 80, 80, 80),
    "N6": (75, 77.5, 80, 82.5, 85, 90, 90, 95, 100, 100),
    "N7": (90, 92.5, 95, 100, 105, 105, 105, 105, 105, 105),
    "S1": (10, 10, 10, 10, 10, 10, 15, 30, 55, 70),
    "S2": (20, 20, 20, 22.5, 25, 35, 55, 75, 95, 95),
    "S3": (30, 30, 35, 47.5, 60, 70, 75, 80, 80, 85),
}

# ISO 389-7:2005: the free-field threshold of normal hearing, in dB SPL by Hz.
_NORMAL_THRESHOLD = {
    20: 78.5, 25: 68.7, 31.5: 59.5, 40: 51.1, 50: 44.0, 63: 37.5, 80: 31.5, 100: 26.5, 125: 22.1,
    160: 17.9, 200: 14.4, 250: 11.4, 315: 8.6, 400: 6.2, 500: 4.4, 630: 3.0, 750: 2.4, 800: 2.2,
    1000: 2.4, 1250: 3.5, 1500: 2.4, 1600: 1.7, 2000: -1.3, 2500: -4.2, 3000: -5.8, 3150: -6.0,
    4000: -5.4, 5000: -1.5, 6000: 4.3, 6300: 6.0, 8000: 12.6, 9000: 13.9, 10000: 13.9,
    11200: 13.0, 12500: 12.3, 14000: 18.4, 16000: 40.2, 18000: 73.2,
}  # fmt: skip

AUDIOMETRIC_FREQUENCIES = (
    125.0, 250.0, 500.0, 750.0, 1000.0, 1500.0, 2000.0, 3000.0, 4000.0, 6000.0, 8000.0,
)  # fmt: skip
POPULATION = Path(__file__).with_name("population.json")

HEARING_LEVELS = Bounded(-30.0, 140.0)
AUDIBLE_FREQUENCIES = Bounded(20.0, 20_000.0)


class Audiogram(Module):
    """One ear's thresholds.

    Args:
        frequencies: In Hz, ascending.
        levels: In dB HL.

    >>> from jaxhear import Audiogram
    >>> Audiogram([500, 2000], [30, 50]).at([250, 1000]).round()
    Array([30., 40.], dtype=float32)
    """

    frequencies: Float[Array, " points"] = parameter(AUDIBLE_FREQUENCIES, learned=False)
    levels: Float[Array, " points"] = parameter(HEARING_LEVELS)

    def __init__(self, frequencies: FloatLike, levels: FloatLike) -> None:
        self.frequencies, self.levels = as_float(frequencies), as_float(levels)

    def __check_init__(self) -> None:
        shapes = self.frequencies.shape, self.levels.shape
        if shapes[0] != shapes[1] or not shapes[0] or 0 in shapes[0]:
            raise ValueError(f"An audiogram needs one level for each frequency, but got {shapes}.")
        if not is_traced(self.frequencies) and (np.diff(np.asarray(self.frequencies)) <= 0).any():
            raise ValueError(f"Frequencies must ascend without duplicates: {self.frequencies}.")

    @classmethod
    def standard(cls, name: str) -> "Audiogram":
        """A standard audiogram: the flat or moderately sloping N1 to N7, or the steep S1 to S3."""
        if name.upper() not in STANDARD_AUDIOGRAMS:
            raise ValueError(f"{name!r} is not a standard audiogram: use N1 to N7 or S1 to S3.")
        return cls(_STANDARD_FREQUENCIES, STANDARD_AUDIOGRAMS[name.upper()])

    def at(self, frequencies: FloatLike) -> Float[Array, "..."]:
        """Thresholds in dB HL, linear in log frequency and held beyond the outermost points."""
        return interpolate(frequencies, self.frequencies, self.levels)

    def to_spl(self) -> Float[Array, " points"]:
        """The thresholds in dB SPL in a free field."""
        return self.levels + normal_threshold(self.frequencies)


class Ears(Module):
    """An audiogram or a model for each of two ears.

    Attributes:
        left: The left ear's, or None if that ear was not measured. It must then get no gain.
        right: The same for the right ear.
    """

    left: Any
    right: Any

    def measured(self) -> dict[str, Any]:
        """What each ear has, under "left" and "right", leaving out an ear that has None."""
        sides = {"left": self.left, "right": self.right}
        return {side: each for side, each in sides.items() if each is not None}


def normal_threshold(frequencies: FloatLike) -> Float[Array, "..."]:
    """The threshold of normal hearing in a free field, by ISO 389-7.

    Args:
        frequencies: In Hz.

    Returns:
        The dB SPL that 0 dB HL stands for at each.
    """
    return interpolate(frequencies, list(_NORMAL_THRESHOLD), list(_NORMAL_THRESHOLD.values()))


def pure_tone_average(audiogram: Audiogram) -> Float[Array, ""]:
    """The mean threshold at 0.5, 1 and 2 kHz, in dB HL."""
    return audiogram.at((500.0, 1000.0, 2000.0)).mean()


@functools.cache
def population() -> Mixture:
    """Thresholds in dB HL at the `AUDIOMETRIC_FREQUENCIES`. Most ears in it hear normally.

    experiments/listener/fit_population.py fits it to the ears of the US National Health and
    Nutrition Examination Survey (NHANES, 1999 to 2016).

    Returns:
        A mixture of Gaussians.
    """
    fitted = json.loads(POPULATION.read_text(encoding="utf-8"))
    weights, means, covariances = (np.array(fitted[name]) for name in Mixture._fields)
    return Mixture(weights / weights.sum(), means, covariances)


def interpolate(wanted: FloatLike, known: FloatLike, values: FloatLike) -> Float[Array, "..."]:
    """`values` at the `wanted` frequencies, linear in log frequency between the `known` ones."""
    return _interpolate(as_float(wanted), as_float(known), as_float(values))


@jax.jit
def _interpolate(wanted: Array, known: Array, values: Array) -> Array:
    inside = jnp.clip(wanted, known[0], known[-1])
    if len(known) == 1:
        return jnp.broadcast_to(values[0], wanted.shape)
    # `jnp.interp` would search in a loop, which a closed loop would then run at every step.
    above = jnp.searchsorted(known[:-1], inside, side="right", method="compare_all")
    place, low, high = jnp.log(inside), jnp.log(known[above - 1]), jnp.log(known[above])
    return values[above - 1] + (place - low) / (high - low) * (values[above] - values[above - 1])
