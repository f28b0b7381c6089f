"""The auditory model of Kates (2013), which hears a reference and a processed sound side by side.

The filters are the published recursions at 24 kHz, applied as responses to the whole spectrum.
Only every fourth sample of each band's complex output is computed, and the bands take turns, so
that a gradient holds one band at a time. Rows are the reference and then the processed sound.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from scipy import signal

from jaxhear.core.numerics import pad_last_axis
from jaxhear.dsp import filterbank
from jaxhear.dsp.levels import db_to_amplitude, power_to_db
from jaxhear.ear.indices.signals import MODEL_RATE, RATE, Pair, cross_correlation

BANDS = 32
AUDIOMETRIC_FREQUENCIES = (250.0, 500.0, 1000.0, 2000.0, 4000.0, 6000.0)

_LEAST_ERB, _EAR_Q = 24.7, 9.26449  # Moore and Glasberg's equivalent rectangular bandwidth
_BREAK_HZ = _LEAST_ERB * _EAR_Q
CENTRES = np.geomspace(80 + _BREAK_HZ, 8000 + _BREAK_HZ, BANDS) - _BREAK_HZ
"""Of the auditory filters, in Hz."""

_NORMAL_RATIOS = np.linspace(1.25, 3.5, BANDS)
_KNEE_DB, _UPPER_KNEE_DB = 30.0, 100.0
_ALIGNMENT_STEPS = RATE // 10
_FLOOR = 1e-6  # A power of -60 dB SPL, which keeps logarithms and roots smooth in silence.

_Summary = TypeVar("_Summary")


class Damage(NamedTuple):
    """What a loss does to an auditory filter.

    Attributes:
        outer: The attenuation in dB from the outer hair cells.
        inner: That from the inner hair cells.
        slope: The dB of output for each dB of input between the knees.
    """

    outer: Array
    inner: Array
    slope: Array

    @classmethod
    def of(cls, thresholds: Float[Array, " 6"]) -> "Damage":
        """Four fifths of each loss is the outer hair cells', until they have no gain left."""
        centres, span = jnp.asarray(CENTRES, float), _UPPER_KNEE_DB - _KNEE_DB
        loss = jnp.maximum(jnp.interp(centres, jnp.array(AUDIOMETRIC_FREQUENCIES), thresholds), 0)
        normal_slope = jnp.asarray(1 / _NORMAL_RATIOS, float)
        outer = jnp.minimum(0.8 * loss, span * (1 - normal_slope))
        return cls(outer, loss - outer, normal_slope * span / (span - outer))

    @property
    def bandwidth(self) -> Array:
        """For a soft sound, relative to normal."""
        return 1 + self.outer / 50 + 2 * (self.outer / 50) ** 6

    def gain(self, control: Array) -> Array:
        """The outer hair cells' gain in dB, at a level in dB SPL of the control filter."""
        knee = _KNEE_DB + self.outer
        return -self.outer - (jnp.clip(control, knee, _UPPER_KNEE_DB) - knee) * (1 - self.slope)


class Response(NamedTuple):
    """One band's output, in dB above threshold.

    Attributes:
        envelope: At `RATE`.
        vibration: The basilar membrane's motion is its real part, which has that envelope.
        level: The long-term level.
        centre: The band's frequency in Hz.
    """

    envelope: Float[Array, "2 steps"]
    vibration: Complex[Array, "2 steps"]
    level: Float[Array, " 2"]
    centre: Float[Array, ""]


def listen(
    pair: Pair, thresholds: Float[Array, "2 6"], summarise: Callable[[Response], _Summary]
) -> _Summary:
    """Each band's response as `summarise` reduces it, stacked on a first axis.

    Args:
        pair: The two sounds.
        thresholds: Of the ear that hears each, in dB HL at `AUDIOMETRIC_FREQUENCIES`.
        summarise: Keeps what an index needs of one band.
    """
    frequencies = np.fft.fftfreq(pair.size(MODEL_RATE), 1 / MODEL_RATE)
    spectra = pair.spectra() * jnp.asarray(_middle_ear(frequencies)[None], complex)
    gammatone = _gammatone(spectra, frequencies)
    damages = jax.vmap(lambda ear: Damage.of(ear), out_axes=1)(thresholds)
    latest = _group_delay(jnp.asarray(CENTRES[0], float), damages.bandwidth[0, 0])
    sounding = pair.sounding[None]

    def trimmed(values: Array) -> Array:
        return jnp.where(sounding, values, 0)

    def mean_level(power: Array) -> Array:
        total = trimmed(power).sum(axis=1, keepdims=True) + _FLOOR
        return power_to_db(total / jnp.maximum(sounding.sum(dtype=float), 1))

    def band(centre: Array, widest: Array, damage: Damage) -> _Summary:
        # A wide control filter hears the level, which widens the auditory filter.
        control = power(gammatone(centre, widest[None, None]))
        widening = jnp.clip((mean_level(control) - 50) / 50, 0, 1)
        bandwidth = damage.bandwidth + widening * (widest - damage.bandwidth)
        filtered = gammatone(centre, bandwidth)
        level = mean_level(power(filtered)) + damage.gain(mean_level(control)) - damage.inner

        # The outer hair cells compress, and the processed sound is aligned within the band.
        gain = trimmed(_sluggish(db_to_amplitude(damage.gain(power_to_db(control)))))
        motion = scaled(filtered, gain)
        amplitude = jnp.sqrt(power(motion))
        sensation = jnp.maximum(2 * power_to_db(amplitude) - damage.inner, 0)
        lag = _lag(amplitude)
        amplitude, sensation = _caught_up(amplitude, lag), _caught_up(sensation, lag)
        motion = _caught_up(motion, _lag(motion, centre))

        # The inner hair cells adapt, and each band waits for the slowest.
        envelope = trimmed(jnp.maximum(_adapted(trimmed(sensation)), 0))
        wait = jnp.round(latest - _group_delay(centre, bandwidth[0, 0])).astype(int)
        outputs = envelope, scaled(motion, envelope / amplitude)
        envelope, vibration = (trimmed(jnp.roll(x, wait, axis=1)) for x in outputs)
        return summarise(Response(envelope, vibration, jnp.maximum(level[:, 0], 0), centre))

    widest = Damage.of(jnp.full(6, 100.0)).bandwidth
    bands = jnp.asarray(CENTRES, float), widest, jax.tree.map(lambda x: x[..., None], damages)
    return jax.lax.map(jax.checkpoint(lambda each: band(*each), prevent_cse=False), bands)


def crest(correlation: Complex[Array, "..."], turn: Array) -> Float[Array, "..."]:
    """The most that the real part reaches as the phase moves by up to `turn` radians either way."""
    size, turn = jnp.sqrt(power(correlation)), jnp.minimum(turn, np.pi)
    nearest = correlation.real * jnp.cos(turn) + jnp.abs(correlation.imag) * jnp.sin(turn)
    return jnp.where(correlation.real >= size * jnp.cos(turn), size, nearest)


def power(values: Complex[Array, "..."]) -> Float[Array, "..."]:
    """The squared magnitude, which is never quite zero."""
    return filterbank.power(values) + _FLOOR


def scaled(values: Complex[Array, "..."], factor: Array) -> Complex[Array, "..."]:
    """Complex values times real ones."""
    return jax.lax.complex(values.real * factor, values.imag * factor)


def _middle_ear(frequencies: Float[np.ndarray, " bins"]) -> Complex[np.ndarray, " bins"]:
    filters = (signal.butter(*each, fs=MODEL_RATE) for each in [(1, 5000), (2, 350, "high")])
    return np.prod([signal.freqz(*each, frequencies, fs=MODEL_RATE)[1] for each in filters], axis=0)


def _pole(centre: Array, bandwidth: Array) -> Array:
    return jnp.exp(-2 * np.pi * 1.019 * bandwidth * (_LEAST_ERB + centre / _EAR_Q) / MODEL_RATE)


def _gammatone(
    spectra: Complex[Array, "2 bins"], frequencies: Float[np.ndarray, " bins"]
) -> Callable[[Array, Array], Complex[Array, "2 steps"]]:
    """The sounds through Cooke's filter, (1 + 2a/z)² / (1 - a/z)⁴, for a centre and a bandwidth.

    Each complex number is a pair of real ones. XLA vectorises those, which halves an index's time.
    """
    angles = 2 * np.pi * frequencies[None] / MODEL_RATE
    parts = spectra.real, spectra.imag, np.cos(angles), -np.sin(angles)
    splits = (jnp.split(jnp.asarray(x, float), MODEL_RATE // RATE, axis=1) for x in parts)
    quarters = list(zip(*splits, strict=True))  # Adding up a spectrum's quarters subsamples it.

    def times(x: tuple[Array, ...], y: tuple[Array, ...]) -> tuple[Array, Array]:
        return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]

    def output(centre: Array, bandwidth: Array) -> Complex[Array, "2 steps"]:
        a, angle = _pole(centre, bandwidth), 2 * np.pi * centre / MODEL_RATE
        turned, gain = (a * jnp.cos(angle), a * jnp.sin(angle)), 2 / (1 + 2 * a) ** 2

        def filtered(
            sounds: tuple[Array, ...], unit_delay: tuple[Array, ...]
        ) -> tuple[Array, Array]:
            real, imag = times(unit_delay, turned)  # a/z
            size = (1 - a) / ((1 - real) ** 2 + imag**2)
            pole = (1 - real) * size, imag * size
            root = times(times(pole, pole), (1 + 2 * real, 2 * imag))
            return times(sounds, times(root, root))

        each = (filtered(quarter[:2], quarter[2:]) for quarter in quarters)
        folded = (gain * sum(part) for part in zip(*each, strict=True))
        return jnp.fft.ifft(jax.lax.complex(*folded), norm="forward")

    return output


def _group_delay(centre: Array, bandwidth: Array) -> Array:
    """Of the gammatone filter at its centre, in steps."""
    a = _pole(centre, bandwidth)
    return (4 * a / (1 - a) + 4 * a / (1 + 2 * a)) * RATE / MODEL_RATE


def _sluggish(gain: Float[Array, "2 steps"]) -> Float[Array, "2 steps"]:
    """The gain through a low-pass filter at 800 Hz, which delays it by 0.2 ms."""
    taps = signal.lfilter(*signal.butter(1, 800, fs=RATE), signal.unit_impulse(RATE // 1000))
    padded, steps = pad_last_axis(gain, len(taps) - 1, 0), gain.shape[1]
    taps = (taps / taps.sum())[::-1].tolist()
    return sum((tap * padded[:, i : i + steps] for i, tap in enumerate(taps)), jnp.zeros(()))


def _lag(pair: Inexact[Array, "2 steps"], centre: Array | None = None) -> Int[Array, ""]:
    """The steps by which the processed row follows the reference, within 0.1 s."""
    match = cross_correlation(jax.lax.stop_gradient(pair), pair.shape[1], _ALIGNMENT_STEPS)
    if centre is None:
        return match.real.argmax() - _ALIGNMENT_STEPS
    unit = scaled(match, 1 / (jnp.abs(match.real).max() + _FLOOR))
    crests = crest(unit, np.pi * centre / RATE)  # A vibration's best lag may lie between two steps.
    return crests.argmax() - _ALIGNMENT_STEPS


def _caught_up(pair: Inexact[Array, "2 steps"], lag: Array) -> Inexact[Array, "2 steps"]:
    return jnp.stack([pair[0], jnp.roll(pair[1], -lag)])


def _adapted(levels: Float[Array, "2 steps"]) -> Float[Array, "2 steps"]:
    """The inner hair cell's synapse, as the current into a ladder of resistors and capacitors.

    An onset overshoots to twice its level in dB, and settles with time constants of 2 and 60 ms.
    """
    s = 2j * np.pi * np.fft.fftfreq(levels.shape[1], 1 / RATE)
    r1, r2, r3 = 0.5, 0.25, 0.25
    c1, c2 = 0.002 * (r1 + r2) / (r1 * r2), 0.06 / ((r1 + r2) * r3)
    admittance = 1 / (r1 + 1 / (s * c1 + 1 / (r2 + 1 / (s * c2 + 1 / r3))))
    both = jnp.fft.ifft(jnp.fft.fft(jax.lax.complex(*levels)) * jnp.asarray(admittance, complex))
    return jnp.stack([both.real, both.imag])
