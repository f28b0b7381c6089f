"""A hearing loss as a normal ear can hear it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxhear.core.constraints import UNIT_INTERVAL
from jaxhear.core.filter import Cascade
from jaxhear.core.identifiability import Needs, everything
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.bands import triangles
from jaxhear.dsp.filterbank import BankState, FilterBank, SpectralProcessor, apply_gain, power
from jaxhear.dsp.levels import (
    REFERENCE_LEVEL,
    SILENCE,
    SOUND_LEVELS,
    db_to_amplitude,
    power_to_db,
)
from jaxhear.models.hlc.audiogram import Audiogram, interpolate, normal_threshold
from jaxhear.models.hlc.cochlea import PLACES, Cochlea
from jaxhear.models.hlc.gain_filter import PREFERENCES

__all__ = ["LossSimulator"]

_FRAME = 0.016
_CENTRES = PLACES[4:-2:2]  # A normal filter's bandwidth apart, from 100 Hz.


class SimulatorState(NamedTuple):
    """What a simulator carries from block to block.

    Attributes:
        bank: The filter bank's buffers.
        frames: The number so far, which seeds the next one's noise.
    """

    bank: BankState
    frames: Int[Array, ""]


class Impaired(NamedTuple):
    """A block of output.

    Attributes:
        audio: The samples.
        free_energy: Zero, for nothing is inferred.
    """

    audio: Float[Array, "*time block"]
    free_energy: Float[Array, "*time"]


class LossSimulator(SpectralProcessor, Cascade):
    """Changes a sound so that a normal ear hears it as an impaired one would, after 16 ms.

    Each frame's spectrum is smeared, as by broadened auditory filters (Baer and Moore 1993): its
    peaks are lowered, and its valleys filled with noise. Each band is then turned down until a
    normal ear finds it as loud as the `Cochlea` does. That takes a sound at the threshold to 0 dB
    HL, and leaves a strong one nearly as it is.

    Args:
        audiogram: The impaired ear's.
        sample_rate: In Hz.
        smearing: From 0 for normal filters to 1 for the cochlea's.
        reference_level: The level in dB SPL of an RMS of 1, in and out.

    Attributes:
        cochlea: The impaired ear.
        bank: The analysis and resynthesis.
    """

    cochlea: Cochlea
    bank: FilterBank
    smearing: Float[Array, ""] = parameter(UNIT_INTERVAL)
    reference_level: Float[Array, ""] = parameter(SOUND_LEVELS, learned=False)

    def __init__(
        self,
        audiogram: Audiogram,
        sample_rate: int,
        *,
        smearing: FloatLike = 1.0,
        reference_level: FloatLike = REFERENCE_LEVEL,
    ) -> None:
        self.cochlea = Cochlea(
            audiogram, frequencies=_CENTRES[: np.searchsorted(_CENTRES, sample_rate / 2)]
        )
        self.bank = FilterBank(sample_rate, frame=_FRAME, delay=_FRAME)
        self.smearing, self.reference_level = as_float(smearing), as_float(reference_level)

    def init(self) -> SimulatorState:
        return SimulatorState(self.bank.init(), jnp.zeros((), jnp.int32))

    def unidentified(self) -> Needs:
        return everything(self, PREFERENCES)

    def cascade(
        self, state: SimulatorState, blocks: Float[Array, "time block"]
    ) -> tuple[SimulatorState, Impaired]:
        bank, spectra = self.bank.analyse(state.bank, split_missing(blocks)[0])
        frames = state.frames + jnp.arange(len(blocks), dtype=jnp.int32)
        powers = power(spectra) + SILENCE
        ratios = matmul(powers, self._smearing().T) / powers
        lacking = jnp.maximum(ratios - 1, 0)
        filling = lacking * jnp.sqrt(powers / (lacking + 1e-3))  # A root with a finite slope at 0.
        noise = jax.vmap(lambda frame: self._noise(frame))(frames)
        smeared = apply_gain(spectra, jnp.sqrt(jnp.minimum(ratios, 1))) + apply_gain(noise, filling)
        bank, audio = self.bank.synthesise(bank, apply_gain(smeared, self._recruitment(powers)))
        return SimulatorState(bank, frames[-1] + 1), Impaired(audio, jnp.zeros(len(blocks)))

    def _noise(self, frame: Int[Array, ""]) -> Complex[Array, " bins"]:
        """A spectrum with random phases. Such frames add in power, and so must be stronger."""
        key = jax.random.fold_in(jax.random.key(0), frame)
        phases = jax.random.uniform(key, self.bank.frequencies.shape, jnp.float32).astype(float)
        turn = jax.lax.complex(jnp.cos(2 * np.pi * phases), jnp.sin(2 * np.pi * phases))
        return turn * (self.bank.fft_size / self.block_size) ** 0.5

    def _smearing(self) -> Float[Array, "bins bins"]:
        """Row i is the filter that would widen a normal one at bin i to the impaired one."""
        hz = self.bank.frequencies
        lower, upper = (interpolate(hz, PLACES, x)[:, None] for x in self.cochlea.broadening())
        away = jnp.asarray(hz[None] - hz[:, None], float)
        down = 2 * jnp.abs(away) / (self.smearing * jnp.where(away < 0, lower, upper) + 1)
        weights = (1 + down) * jnp.exp(-down)
        return weights / weights.sum(axis=1, keepdims=True)

    def _recruitment(self, powers: Float[Array, "time bins"]) -> Float[Array, "time bins"]:
        """The amplitude gains. Each band is flat across a smeared tone, and so has its level."""
        hz, centres = self.bank.frequencies, _CENTRES[: len(self.cochlea.frequencies)]
        spread = self.smearing * interpolate(
            centres, PLACES, self.cochlea.broadening().mean(axis=0)
        )
        reach = jnp.maximum(as_float(24.7 + 0.108 * centres) + spread, 2.5 / _FRAME)
        away = as_float(hz[:, None] - centres) / reach[None]
        bands = jnp.exp(-(away**4)) * 2 / self.bank.fft_size
        to_hearing_level = self.reference_level - normal_threshold(centres)
        levels = power_to_db(matmul(powers, bands)) + to_hearing_level[None]
        gains = jnp.minimum(jax.vmap(lambda x: self.cochlea(x))(levels) - levels, 0)
        return db_to_amplitude(matmul(gains, triangles(centres, hz)))
