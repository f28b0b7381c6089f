"""Finite impulse responses, applied a block at a time."""

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Float

from jaxhear._xla import correlate
from jaxhear.core.numerics import pad_last_axis

_DIRECT_TAPS = 160
"""Up to this length, adding shifted copies is faster than the FFT."""


@jax.jit
def convolve(
    signal: Float[Array, " samples"], responses: Float[Array, "*filters taps"]
) -> Float[Array, "*filters outputs"]:
    """Each response applied to `signal`, whose first `taps - 1` samples serve only as history."""
    if responses.shape[-1] > _DIRECT_TAPS:
        return _by_fft(signal, responses)
    if responses.ndim > 1:
        return jax.vmap(convolve, in_axes=(None, 0))(signal, responses)
    return correlate(signal, responses[::-1])


def pad_to(rows: Float[Array, "*rows given"], size: int) -> Float[Array, "*rows size"]:
    """`rows` with zeros after them, to a length of `size` on the last axis."""
    return pad_last_axis(rows, 0, size - rows.shape[-1])


def _by_fft(signal: Array, responses: Array) -> Array:
    *filters, taps = responses.shape
    size = scipy.fft.next_fast_len(len(signal), real=True)
    rows = [pad_to(signal[None], size), pad_to(responses.reshape(-1, taps), size)]
    spectra = jnp.fft.rfft(jnp.concatenate(rows))
    outputs = jnp.fft.irfft(spectra[:1] * spectra[1:], size)
    return outputs[:, taps - 1 : len(signal)].reshape(*filters, -1)
