"""The frequency shift, which decorrelates the loudspeaker from the sound that drives it.

`FrequencyShift` works on samples, and `SpectralShift` in a filter bank that a device already has.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.inputs import checked_count, split_missing
from jaxhear.core.processor import Processor
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.dsp.framing import shift_in
from jaxhear.models.feedback.canceller import MAX_SAMPLES

DEFAULT_SHIFT = 10.0
DEFAULT_CROSSOVER = 400.0

_PERIODS = 8
_STEEPNESS = 24
_STOP_BAND = 1e-4


class ShiftState(NamedTuple):
    """What a `FrequencyShift` remembers.

    Attributes:
        history: The latest input.
        turns: The phase of the shift, in turns.
    """

    history: Float[Array, "*batch past"]
    turns: Float[Array, "*batch"]


class Shifted(NamedTuple):
    """A `FrequencyShift`'s output.

    Attributes:
        audio: The shifted block.
        free_energy: Zero, for a shift observes nothing.
    """

    audio: Float[Array, "*time block"]
    free_energy: Float[Array, "*time"]


class FrequencyShift(Processor):
    """Moves everything above `crossover` Hz up by `shift` Hz. A shift of zero changes nothing.

        y = low * x + Re[(high * x) exp(2πi shift t)]

    `high` passes positive frequencies only. Low harmonics, whose mistuning is easy to hear and
    where a hearing aid hardly feeds back, stay where they are. Both filters have minimum phase, so
    there is no latency, only a group delay: under 1 ms, except within an octave of the crossover.

    Args:
        sample_rate, shift, crossover: In Hz.
        block_size: In samples, by default the hearing aid's.

    >>> import jaxhear, numpy as np
    >>> tone = np.sin(2 * np.pi * 2000 * np.arange(16000) / 16000)
    >>> int(np.abs(np.fft.rfft(jaxhear.process(FrequencyShift(16000), tone))).argmax())
    2010
    """

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    shift: float = eqx.field(static=True)
    crossover: float = eqx.field(static=True)

    def __init__(
        self,
        sample_rate: int,
        *,
        block_size: int | None = None,
        shift: float = DEFAULT_SHIFT,
        crossover: float = DEFAULT_CROSSOVER,
    ) -> None:
        self.sample_rate, self.shift, self.crossover = sample_rate, float(shift), float(crossover)
        self.block_size = FilterBank(sample_rate).block_size if block_size is None else block_size

    def __check_init__(self) -> None:
        checked_count("block_size", self.block_size, MAX_SAMPLES)
        _check_shift(self.shift, self.crossover, self.sample_rate)

    @property
    def latency(self) -> int:
        return 0

    def init(self) -> ShiftState:
        taps = _filters(self.sample_rate, self.crossover).shape[1]
        return ShiftState(jnp.zeros(taps - 1 + self.block_size), jnp.zeros(()))

    def step(self, state: ShiftState, block: Float[Array, " block"]) -> tuple[ShiftState, Shifted]:
        block, _ = split_missing(block)
        if self.shift == 0:
            return state, Shifted(block, jnp.zeros(()))
        history = shift_in(state.history, block)
        filters = jnp.asarray(_filters(self.sample_rate, self.crossover), block.dtype)
        low, real, imaginary = convolve(history, filters)
        turns_each = self.shift / self.sample_rate
        angle = 2 * jnp.pi * (state.turns + turns_each * jnp.arange(float(self.block_size)))
        audio = low + real * jnp.cos(angle) - imaginary * jnp.sin(angle)
        turns = state.turns + turns_each * self.block_size
        return ShiftState(history, turns - jnp.round(turns)), Shifted(audio, jnp.zeros(()))


def _check_shift(shift: float, crossover: float, sample_rate: int) -> None:
    """Raise unless both settings are in range."""
    if not abs(shift) <= 100:
        raise ValueError(f"`shift` must be from -100 to 100 Hz, but got {shift:g}.")
    if not 50 <= crossover <= sample_rate / 4:
        raise ValueError(
            f"`crossover` must be from 50 to {sample_rate / 4:g} Hz, but got {crossover:g}."
        )


@functools.lru_cache(maxsize=16)
def _filters(sample_rate: int, crossover: float) -> Float[np.ndarray, "3 taps"]:
    """The low-pass filter and the two parts of the analytic one, which share the power."""
    taps = round(_PERIODS * sample_rate / crossover)
    frequencies = np.fft.fftfreq(16 * taps, 1 / sample_rate)
    low = 1 / (1 + (frequencies / crossover) ** _STEEPNESS)
    positive = 1 + np.tanh(sample_rate / crossover * np.sin(2 * np.pi * frequencies / sample_rate))
    high = (1 - low) * positive / 2
    low_pass, analytic = (_minimum_phase(band + _STOP_BAND)[:taps] for band in (low, high))
    return np.stack([low_pass.real, 2 * analytic.real, 2 * analytic.imag])


def _minimum_phase(power: Float[np.ndarray, " bins"]) -> Complex[np.ndarray, " bins"]:
    """The causal response with this power spectrum and the least delay, by the cepstrum."""
    cepstrum = np.fft.ifft(np.log(power))
    cepstrum[0] /= 2
    cepstrum[len(power) // 2 :] = 0
    return np.fft.ifft(np.exp(np.fft.fft(cepstrum)))


class Rotation(NamedTuple):
    """A `SpectralShift`'s output.

    Attributes:
        gain: The complex gain of each bin.
        free_energy: Zero, for a shift observes nothing.
    """

    gain: Complex[Array, "*time bins"]
    free_energy: Float[Array, "*time"]


class SpectralShift(Filter):
    """Moves everything above `crossover` Hz up by `shift` Hz, by turning those bins frame by frame.

    Unlike `FrequencyShift` it adds no group delay. The phase moves in steps, which leaves sidebands
    at the frame rate: 36 dB down for the defaults, and higher for a larger shift.

    Args:
        bank: The device's filter bank.
        shift, crossover: In Hz.

    >>> import jaxhear, numpy as np
    >>> aid = jaxhear.HearingAid(
    ...     None, 8000, canceller=False, suppressor=False, compensation=False,
    ...     shift=SpectralShift(FilterBank(8000)),
    ... )
    >>> tone = np.sin(2 * np.pi * 2000 * np.arange(8000) / 8000)
    >>> int(np.abs(np.fft.rfft(jaxhear.process(aid, tone))).argmax())
    2010
    """

    bank: FilterBank
    shift: float = eqx.field(static=True, default=DEFAULT_SHIFT, kw_only=True)
    crossover: float = eqx.field(static=True, default=DEFAULT_CROSSOVER, kw_only=True)

    def __check_init__(self) -> None:
        _check_shift(self.shift, self.crossover, self.bank.sample_rate)

    def init(self) -> Float[Array, ""]:
        return jnp.zeros(())

    def step(
        self, turns: Float[Array, ""], power: Float[Array, " bins"]
    ) -> tuple[Float[Array, ""], Rotation]:
        rising = np.clip(2 * self.bank.frequencies / self.crossover - 1.5, 0, 1)
        shifted, angle = jnp.asarray(np.sin(np.pi / 2 * rising) ** 2, float), 2 * jnp.pi * turns
        gain = jax.lax.complex(1 + shifted * (jnp.cos(angle) - 1), shifted * jnp.sin(angle))
        turns += self.shift * self.bank.hop
        return turns - jnp.round(turns), Rotation(gain, jnp.zeros(()))

    def check(self, xs: PyTree) -> None:
        require_step_shape(self, xs, self.bank.frequencies.shape)
