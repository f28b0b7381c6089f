"""The LOCO idea: the spectra of speech and noise from where the sound comes from."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.module import Module, parameter
from jaxhear.dsp.envelope import average
from jaxhear.dsp.levels import SILENCE, db_to_power
from jaxhear.models.loco.beamformer import Beam

_DEPTH = 0.01
"""No bin is counted as better nulled than this, -20 dB."""

_PRIOR = 0.3
"""The weight of the belief that no noise is left, which holds until some has been heard."""


class SpectraState(NamedTuple):
    """What the estimate of the spectra remembers.

    Attributes:
        powers: The smoothed periodograms.
        sums: The two whose ratio is the share of the noise that the beam leaves.
    """

    powers: Float[Array, "2 bins"]
    sums: Float[Array, "2 bins"]


class Spectra(NamedTuple):
    """Smoothed power spectra, after each block.

    Attributes:
        sources: Of the speech and of the noise.
        signals: Of the signals that those came from.
    """

    sources: Float[Array, "blocks 2 bins"]
    signals: Float[Array, "blocks 2 bins"]


class SpatialSpectra(Module):
    """Estimates the power spectra of the speech and of the noise in the beam.

    In the paper they are those of the front and the back cardioid, smoothed over `smoothing`
    seconds. But the beam has already removed most of the noise, and more at some frequencies than
    at others. With `inferred`, the share κ(f) that it leaves is found from the last `memory`
    seconds, as the ratio of beam to back cardioid wherever that is lowest, and

        noise = κ back,    speech = beam² / (beam + noise).

    Either way the noise is raised by `noise_scale` dB.
    """

    inferred: bool = eqx.field(static=True)
    noise_scale: Float[Array, ""] = parameter(Bounded(-40.0, 40.0))
    smoothing: Float[Array, ""] = parameter(POSITIVE)
    memory: Float[Array, ""] = parameter(POSITIVE)

    def init(self, bins: int) -> SpectraState:
        """Nothing has been heard."""
        return SpectraState(jnp.zeros((2, bins)), jnp.zeros((2, bins)))

    def signals(self, beam: Beam) -> Float[Array, "blocks size 2"]:
        """What the speech and the noise are estimated from."""
        return jnp.stack([beam.audio if self.inferred else beam.front, beam.back], axis=-1)

    def __call__(
        self, state: SpectraState, periodograms: Float[Array, "blocks 2 bins"], hop: float
    ) -> tuple[SpectraState, Spectra]:
        """The spectra after each periodogram of `signals`, `hop` seconds apart."""
        powers = average(state.powers, periodograms, hop, self.smoothing)
        state, signals = state._replace(powers=powers[-1]), powers + SILENCE
        speech, back = jnp.unstack(signals, axis=1)
        noise = db_to_power(self.noise_scale) * back
        if self.inferred:
            weight = (back / (speech + _DEPTH * back)) ** 2
            terms = jnp.stack([weight, weight + _PRIOR], axis=1) * powers
            sums = average(state.sums, terms, hop, self.memory)
            noise *= jnp.minimum(sums[:, 0] / (sums[:, 1] + SILENCE), 1)
            speech *= speech / (speech + noise)
            state = state._replace(sums=sums[-1])
        return state, Spectra(jnp.stack([speech, noise], axis=1), signals)
