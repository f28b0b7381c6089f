"""Matching the two microphones while in use: their sensitivities, and how a talker reaches them.

`balance` compares their levels, and notices when they are no pair.

On a head, frontal sound does not take the nominal time from one microphone to the other, so it
leaks into the back cardioid, by a ratio Λ(f) to the front one. No direction gives a lower ratio
than straight ahead. Λ is therefore a regression of the back cardioid on the front one, weighted
towards the times and frequencies where they are coherent and the ratio is low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from jaxhear.dsp.envelope import average
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import frame_spectra, hann, with_history
from jaxhear.dsp.levels import SILENCE
from jaxhear.models.loco.cardioids import CardioidFilters

_MAX_MISMATCH = 10.0
"""A microphone that is this many times weaker than the other, 20 dB, is taken for dead."""

_FAILURE = 0.1
"""The seconds of the shorter of the two memories in which that is looked for."""

_IDENTICAL = 1e-7
"""Microphones that differ by less than this share of their power carry no direction."""

_FRAME, _MOMENT = 0.016, 0.012
"""Seconds: the frames that are transformed, and the time over which one source may dominate."""

_LOOKAHEAD, _TAIL = 0.00025, 0.006
"""Seconds of the equaliser's response before and after its main tap."""

_MAX_LEAK = 0.45
"""The ratio at 0.38 of the nominal spacing. Higher ones are taken to come from the side."""

_PRIOR = 0.002
"""The weight of the nominal spacing, as a share of all the power heard."""


class Balance(NamedTuple):
    """How the two microphones compare.

    Attributes:
        gain: What matches the rear one to the front one.
        front_only, rear_only: 1 where that microphone must stand in for the beam.
    """

    gain: Float[Array, "*blocks"]
    front_only: Float[Array, "*blocks"]
    rear_only: Float[Array, "*blocks"]

    @property
    def paired(self) -> Float[Array, "*blocks"]:
        """1 where both microphones are in use."""
        return 1 - self.front_only - self.rear_only


def balance(
    powers: Float[Array, " 5"],
    low: Float[Array, "blocks size 2"],
    hop: float,
    memory: Float[Array, ""],
) -> tuple[Float[Array, " 5"], Balance]:
    """Follow each microphone's power, slowly and quickly, and that of their difference.

    All are taken in a low band, above rumble and below where the head casts a shadow.
    """
    heard = jnp.mean(low**2, axis=1)
    slow, fast = average(powers[:2], heard, hop, memory), average(powers[2:4], heard, hop, _FAILURE)
    front, rear = jnp.unstack(jnp.stack([slow, fast], axis=1) + SILENCE, axis=2)
    mismatch = jnp.sqrt(front / rear)
    gain = jnp.clip(mismatch[:, 0], 1 / _MAX_MISMATCH, _MAX_MISMATCH)
    difference = low[..., 0] - gain[:, None] * low[..., 1]
    apart = average(powers[4], jnp.mean(difference**2, axis=1), hop, memory)
    front_only = (mismatch > _MAX_MISMATCH).any(1) | (apart < _IDENTICAL * slow[:, 0])
    rear_only = (mismatch < 1 / _MAX_MISMATCH).any(1) & ~front_only
    flags = front_only.astype(gain.dtype), rear_only.astype(gain.dtype)
    return jnp.concatenate([slow[-1], fast[-1], apart[-1:]]), Balance(gain, *flags)


class MatchingState(NamedTuple):
    """What the regression remembers.

    Attributes:
        history: The cardioids' latest samples.
        recent: Their recent power and cross spectra.
        frontal: The weighted sums of those, and the weight of the prior.
    """

    history: Float[Array, "past 2"]
    recent: Float[Array, "4 bins"]
    frontal: Float[Array, "4 bins"]


class Leak(NamedTuple):
    """The leak Λ after each block.

    Attributes:
        overall: As one real number.
        spectrum: In each bin.
    """

    overall: Float[Array, " blocks"]
    spectrum: Complex[Array, "blocks bins"]


def _fft_size(filters: CardioidFilters) -> int:
    """The samples in a frame."""
    size = max(round(_FRAME * filters.sample_rate), filters.block_size)
    return scipy.fft.next_fast_len(size, real=True)


def extent(filters: CardioidFilters) -> tuple[int, int]:
    """The equaliser's taps before its main one, and its length."""
    ahead = int(_LOOKAHEAD * filters.sample_rate)
    return ahead, ahead + int(_TAIL * filters.sample_rate)


def unmatched(filters: CardioidFilters) -> MatchingState:
    """Nothing has been heard."""
    size = _fft_size(filters)
    sums = jnp.zeros((4, len(filters.responses(size)[0])))
    return MatchingState(jnp.zeros((size - filters.block_size, 2)), sums, sums)


def learn_leak(
    filters: CardioidFilters,
    state: MatchingState,
    cardioids: Float[Array, "blocks size 2"],
    memory: Float[Array, ""],
) -> tuple[MatchingState, Leak]:
    """The leak after each block, from the last `memory` seconds."""
    history, frames = with_history(state.history, cardioids)
    spectra = frame_spectra(frames.mT, hann(_fft_size(filters)))
    front, back = jnp.unstack(spectra[..., : state.recent.shape[1]], axis=1)
    cross = back * front.conj()
    products = jnp.stack([power(front), cross.real, cross.imag, power(back)], axis=1)
    recent = average(state.recent, products, filters.hop, _MOMENT)

    total = recent[:, :1] + recent[:, 3:]
    weight = _frontal_weight(*jnp.unstack(recent / (total + SILENCE), axis=1))
    terms = jnp.concatenate([weight[:, None] * recent[:, :3], _PRIOR * total], axis=1)
    frontal = average(state.frontal, terms, filters.hop, memory)
    weighted, real, imaginary, prior = jnp.unstack(frontal, axis=1)
    prior += SILENCE
    overall = jnp.clip(real.sum(1) / (weighted + prior).sum(1), -_MAX_LEAK, _MAX_LEAK)
    real += prior * overall[:, None]
    spectrum = jax.lax.complex(real / (weighted + prior), imaginary / (weighted + prior))
    return MatchingState(history, recent[-1], frontal[-1]), Leak(overall, spectrum)


def _frontal_weight(front: Array, real: Array, imaginary: Array, back: Array) -> Array:
    """How far a bin looks like one source ahead, from its covariance scaled to a trace of 1."""
    determinant = jnp.maximum(front * back - real**2 - imaginary**2, 0)
    coherent = (0.005 / (determinant + 0.005)) ** 2
    ahead = jax.nn.sigmoid((_MAX_LEAK**2 / (1 + _MAX_LEAK**2) - back) / 0.02)
    lowest = jnp.exp(-jnp.maximum(real / (front + 1e-6), -0.3) / 0.18)
    return coherent * ahead * lowest


def equaliser(
    filters: CardioidFilters, leak: Leak, beta: Float[Array, " blocks"]
) -> Float[Array, "blocks taps"]:
    """What to add to a plain delay so that the beam passes a frontal talker unchanged.

    The beam is a Cf - b Cb, and the front microphone Cf + z Cb, so within the cardioids' band the
    talker's gain is (a - b Λ) / (1 + z Λ). Its inverse is held back, to a boost of 9 dB or so.
    """
    size, (ahead, taps), kind = _fft_size(filters), extent(filters), leak.spectrum.dtype
    z, band = (jnp.asarray(response[None], kind) for response in filters.responses(size))
    a, b = (
        (weight / (1 - leak.overall))[:, None].astype(kind)
        for weight in (1 + beta * leak.overall, beta + leak.overall)
    )
    microphone = 1 + z * leak.spectrum
    beam = band * (a - b * leak.spectrum) + (1 - band) * microphone
    correction = (microphone - beam) * beam.conj() / (power(beam) + 0.05).astype(kind)
    response = jnp.roll(jnp.fft.irfft(correction, size), ahead, axis=1)[:, :taps]
    rise = np.sin(np.pi / 2 * np.arange(1, ahead + 1) / (ahead + 1)) ** 2
    fall = np.cos(np.pi / 2 * np.arange(taps - ahead) / (taps - ahead))
    return response * jnp.asarray(np.append(rise, fall)[None], response.dtype)
