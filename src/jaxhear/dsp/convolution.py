"""Finite impulse responses, applied a block at a time."""

import jax.numpy as jnp
import scipy.fft
from jaxtyping import Array, Float

_DIRECT_TAPS = 24
"""Up to this length, adding shifted copies is faster than transforming."""


def convolve(
    signal: Float[Array, " samples"], responses: Float[Array, "*filters taps"]
) -> Float[Array, "*filters outputs"]:
    """Each response applied to `signal`, whose first `taps - 1` samples serve only as history."""
    *filters, taps = responses.shape
    samples = len(signal)
    if taps <= _DIRECT_TAPS:
        signal = signal.reshape(*[1] * len(filters), samples)
        terms = [
            responses[..., lag : lag + 1] * signal[..., taps - 1 - lag : samples - lag]
            for lag in range(taps)
        ]
        return sum(terms[1:], terms[0])
    size = scipy.fft.next_fast_len(samples, real=True)
    rows = [signal[None], responses.reshape(-1, taps)]
    spectra = jnp.fft.rfft(jnp.concatenate([pad_to(row, size) for row in rows]))
    outputs = jnp.fft.irfft(spectra[:1] * spectra[1:], size)
    return outputs[:, taps - 1 : samples].reshape(*filters, -1)


def pad_to(rows: Float[Array, "*rows given"], size: int) -> Float[Array, "*rows size"]:
    """`rows` with zeros after them, to a length of `size` on the last axis."""
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, size - rows.shape[-1])])
