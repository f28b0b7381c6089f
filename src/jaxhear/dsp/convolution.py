"""Finite impulse responses, applied a block at a time."""

from functools import partial

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Float

_DIRECT_TAPS = 160
"""Up to this length, adding shifted copies is faster than the FFT."""

_GROUP, _VECTOR, _THIN = 16, 8, 20


@jax.jit
def convolve(
    signal: Float[Array, " samples"], responses: Float[Array, "*filters taps"]
) -> Float[Array, "*filters outputs"]:
    """Each response applied to `signal`, whose first `taps - 1` samples serve only as history."""
    if responses.shape[-1] > _DIRECT_TAPS:
        return _by_fft(signal, responses)
    if responses.ndim > 1:
        return jax.vmap(convolve, in_axes=(None, 0))(signal, responses)
    return _by_shifts(signal, responses)


def pad_to(rows: Float[Array, "*rows given"], size: int) -> Float[Array, "*rows size"]:
    """`rows` with zeros after them, to a length of `size` on the last axis."""
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, size - rows.shape[-1])])


def _by_fft(signal: Array, responses: Array) -> Array:
    *filters, taps = responses.shape
    # Short transforms cost less in arithmetic than in set-up, which those of one size share.
    power_of_two = 1 << (len(signal) - 1).bit_length()
    size = power_of_two if taps <= _DIRECT_TAPS else scipy.fft.next_fast_len(len(signal), real=True)
    rows = [pad_to(signal[None], size), pad_to(responses.reshape(-1, taps), size)]
    spectra = jnp.fft.rfft(jnp.concatenate(rows))
    outputs = jnp.fft.irfft(spectra[:1] * spectra[1:], size)
    return outputs[:, taps - 1 : len(signal)].reshape(*filters, -1)


@jax.custom_jvp
def _by_shifts(signal: Array, response: Array) -> Array:
    """A loop over groups of taps. Were it unrolled, XLA would compute it anew for each use."""
    outputs = len(signal) - len(response) + 1
    lanes, width = outputs + -outputs % _VECTOR, min(_GROUP, -(-len(response) // 2))
    groups = -(-len(response) // width)
    signal = pad_to(signal, groups * width + lanes - 1)
    weights = pad_to(response[::-1], groups * width)

    def add_group(group: Array, total: Array) -> Array:
        cut = partial(
            jax.lax.dynamic_slice, start_indices=[group * width], allow_negative_indices=False
        )
        w, x = cut(weights, slice_sizes=[width]), cut(signal, slice_sizes=[width + lanes - 1])
        return total + _sum_by_halves([w[k] * x[k : k + lanes] for k in range(width)])

    return jax.lax.fori_loop(0, groups, add_group, jnp.zeros_like(signal[:lanes]))[:outputs]


@_by_shifts.defjvp
def _tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Either form transposes into a few operations, where the loop would take some for each tap."""
    output = _by_shifts(*primals)
    thin = min(len(output), len(primals[1])) <= _THIN
    return output, jax.jvp(_by_matrix if thin else _by_fft, primals, tangents)[1]


def _by_matrix(signal: Array, response: Array) -> Array:
    """With a shifted copy of the signal for each tap or for each output, whichever are fewer."""
    taps, outputs = len(response), len(signal) - len(response) + 1
    copies = jnp.stack([signal[k : k + max(taps, outputs)] for k in range(min(taps, outputs))])
    if taps < outputs:
        return (copies * response[::-1, None]).sum(0)
    return (copies * response[None, ::-1]).sum(1)


def _sum_by_halves(terms: list[Array]) -> Array:
    """Unlike a running sum, this lets the processor work on many terms at once."""
    half = len(terms) // 2
    return _sum_by_halves(terms[:half]) + _sum_by_halves(terms[half:]) if half else terms[0]
