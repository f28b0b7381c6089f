"""How well feedback is cancelled: the measures of Bernardi et al. 2017, section VII.

Paths have their taps on the last axis, and may differ in length. Other axes broadcast.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.inputs import AudioLike
from jaxhear.dsp.convolution import pad_to
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import stft
from jaxhear.dsp.levels import least_power, power_to_db
from jaxhear.metrics.fidelity import paired

__all__ = ["added_stable_gain", "maximum_stable_gain", "misadjustment", "spectral_distortion"]

_POINTS_PER_TURN = 16
_CRITICAL_BAND_EDGES = (
    300, 400, 510, 630, 770, 920, 1080, 1270, 1480,
    1720, 2000, 2320, 2700, 3150, 3700, 4400, 5300, 6400,
)  # fmt: skip


def misadjustment(
    path: Float[ArrayLike, "..."], estimate: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The energy of the estimate's error over that of the path, in dB (eq. 69).

    Args:
        path: The true impulse response.
        estimate: The canceller's.

    Returns:
        The misadjustment of each estimate, which is 0 dB for one of zeros.
    """
    path, error = _path_and_error(path, estimate)
    return power_to_db(jnp.sum(error**2, -1) / jnp.sum(path**2, -1))


def maximum_stable_gain(
    path: Float[ArrayLike, "..."], estimate: Float[ArrayLike, "..."] | None = None, *, latency: int
) -> Float[Array, "..."]:
    """The flat forward gain in dB at which the loop starts to howl (eqs. 70 and 71).

    Only the frequencies count at which the feedback that `estimate` leaves comes round in phase,
    after a forward delay of `latency` samples, which is the `latency` of a `FeedbackLoop`.

    Args:
        path: The true impulse response.
        estimate: The canceller's, or None for no canceller.
        latency: The forward delay in samples.

    Returns:
        The gain for each path.

    >>> round(float(maximum_stable_gain(np.array([0.0, 0.1]), latency=80)), 1)
    20.0
    """
    if latency < 0:
        raise ValueError(f"The forward delay cannot be negative, but got {latency} samples.")
    left = jnp.asarray(path) if estimate is None else _path_and_error(path, estimate)[1]
    return _stable_gain(left, latency)


@eqx.filter_jit
def _stable_gain(left: Float[Array, "..."], latency: int) -> Float[Array, "..."]:
    delayed = jnp.pad(left, [(0, 0)] * (left.ndim - 1) + [(latency, 0)])
    loop = jnp.fft.rfft(delayed, 1 << (_POINTS_PER_TURN * delayed.shape[-1]).bit_length())
    below, above = loop[..., :-1], loop[..., 1:]
    crosses = jnp.sign(below.imag) != jnp.sign(above.imag)
    fraction = below.imag / jnp.where(crosses, below.imag - above.imag, 1)
    in_phase = crosses & (below.real + fraction * (above.real - below.real) > 0)
    gain = power(below) + fraction * (power(above) - power(below))
    return -power_to_db(jnp.where(in_phase, gain, 0).max(-1))


def added_stable_gain(
    path: Float[ArrayLike, "..."], estimate: Float[ArrayLike, "..."], *, latency: int
) -> Float[Array, "..."]:
    """The dB by which subtracting `estimate` raises the maximum stable gain (eq. 72).

    Args:
        path: The true impulse response.
        estimate: The canceller's.
        latency: The forward delay in samples.

    Returns:
        The added gain for each estimate.
    """
    cancelled = maximum_stable_gain(path, estimate, latency=latency)
    return cancelled - jnp.broadcast_to(maximum_stable_gain(path, latency=latency), cancelled.shape)


def spectral_distortion(
    clean: AudioLike, processed: AudioLike, sample_rate: int
) -> Float[Array, " frames"]:
    """The RMS difference of the log spectra in dB, for Hamming frames of 32 ms, 16 ms apart.

    Each critical band from 300 to 6400 Hz weighs the same. Both spectra are floored 120 dB below
    the mean of the clean one, and a clip shorter than a frame is padded to one.

    Args:
        clean: The reference.
        processed: A signal of the same length.
        sample_rate: In Hz.

    Returns:
        The distortion of each frame.
    """
    size = round(0.032 * sample_rate)
    band = np.digitize(np.fft.rfftfreq(size, 1 / sample_rate), _CRITICAL_BAND_EDGES)
    weights = ((band > 0) & (band < len(_CRITICAL_BAND_EDGES))) / np.bincount(band)[band]

    def spectra(audio: Array) -> Array:
        return power(stft(pad_to(audio, max(len(audio), size)), np.hamming(size), size // 2))

    wanted, found = map(spectra, paired(clean, processed)[:2])
    floor = 1e-12 * wanted.mean() + least_power(wanted.dtype)
    difference = power_to_db(found + floor) - power_to_db(wanted + floor)
    weights = (weights / weights.sum()).astype(difference.dtype)
    return jnp.sqrt(jnp.sum(weights[None] * difference**2, -1))


def _path_and_error(
    path: Float[ArrayLike, "..."], estimate: Float[ArrayLike, "..."]
) -> tuple[Array, Array]:
    pair = jnp.asarray(path), jnp.asarray(estimate)
    taps = max(x.shape[-1] for x in pair)
    true, estimated = jnp.broadcast_arrays(*(pad_to(x, taps) for x in pair))
    return true, true - estimated
