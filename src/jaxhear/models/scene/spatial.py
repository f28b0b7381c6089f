"""The spatial covariances of a talker and of the rest, and the Wiener filters that they give.

Bins are the last axis, and the small matrices are written out, so that each operation runs along
the bins. The channels are not the microphones but, at each ear, the front microphone and the first
and second differences from it backwards. Microphones a centimetre apart hear nearly the same, and
their own covariance cannot be inverted in float32. The change of channels has a determinant of one.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxhear.dsp.filterbank import power
from jaxhear.dsp.levels import SILENCE

SHARES = (0.1, 0.85)
"""The talker's shares of a bin's power for which a filter is kept, beside none and all."""

_LOADING, _SELF_NOISE = 1e-4, 1e-6  # Of a channel's own power, and of the front microphones'.


class Filters(NamedTuple):
    """For each of `SHARES`, the model y ~ CN(0, share talker + (1 - share) rest).

    Attributes:
        whitening: L⁻¹, where L Lᴴ is that covariance.
        synthesis: From L⁻¹ y to the talker's posterior mean at the front microphones.
        log_determinants: Of the covariance.
    """

    whitening: Complex[Array, "*batch shares channels channels bins"]
    synthesis: Complex[Array, "*batch shares ears channels bins"]
    log_determinants: Float[Array, "*batch shares bins"]


def fronts(microphones: tuple[int, ...]) -> list[int]:
    """The index of each ear's front microphone."""
    return [sum(microphones[:ear]) for ear in range(len(microphones))]


def at_fronts(
    spectra: Inexact[Array, "channels bins"], microphones: tuple[int, ...]
) -> Inexact[Array, "ears bins"]:
    """The front microphones' rows."""
    return jnp.stack([spectra[k] for k in fronts(microphones)])


def front_power(
    covariances: Complex[Array, "2 channels channels bins"], microphones: tuple[int, ...]
) -> Float[Array, "2 bins"]:
    """The mean of each covariance's entries for the front microphones."""
    return jnp.stack([covariances[:, k, k].real for k in fronts(microphones)]).mean(axis=0)


def ratio(level: Float[Array, "..."], reference: Float[Array, "..."]) -> Array:
    """One power over another, as a number from about -2 to 2."""
    level, reference = level + SILENCE, reference + SILENCE
    return jnp.log((level + 1e-3 * reference) / (reference + 1e-3 * level)) / 3


def in_use(
    working: Bool[Array, " channels"], microphones: tuple[int, ...]
) -> Bool[Array, " channels"]:
    """The channels that these microphones fill: at each ear, as many as work."""
    ears = jnp.split(working, fronts(microphones)[1:])
    return jnp.concatenate([jnp.arange(len(ear)) < ear.sum() for ear in ears])


def polarities(
    spectra: Complex[Array, "channels bins"],
    microphones: tuple[int, ...],
    frequencies: Float[np.ndarray, " bins"],
) -> Float[Array, " channels"]:
    """-1 for a microphone that is inverted, and 1 for the rest.

    Below 3 kHz those at one ear are nearly in phase, so of three, one that opposes both others in
    most bins is inverted. Each bin has one vote, so that wind cannot decide.
    """
    signs = []
    for ear in jnp.split(spectra[:, : np.searchsorted(frequencies, 3000)], fronts(microphones)[1:]):
        votes = jnp.sign((ear[:, None] * ear.conj()[None]).real).mean(axis=2)
        signs.append(jnp.where((votes < -0.4).sum(axis=1) > 1, -1.0, 1.0))
    return jnp.concatenate(signs)


def differences(
    spectra: Complex[Array, "channels bins"],
    microphones: tuple[int, ...],
    working: Bool[Array, " channels"],
) -> Complex[Array, "channels bins"]:
    """The microphones' spectra as the channels that the covariances are of.

    At each ear those that work close ranks, and the channels that are left over are zero.
    """
    rows = []
    for front, count in zip(fronts(microphones), microphones, strict=True):
        ear = [spectra[front + k] for k in range(count)]
        for k in reversed(range(count - 1)):
            ear[k:-1] = [jnp.where(working[front + k], *pair) for pair in pairwise(ear[k:])]
        while ear:
            rows.append(ear[0])
            ear = [behind - ahead for ahead, behind in pairwise(ear)]
    return jnp.where(in_use(working, microphones)[:, None], jnp.stack(rows), 0)


def outer(channels: Complex[Array, "channels bins"]) -> Complex[Array, "channels channels bins"]:
    """y yᴴ in each bin."""
    return channels[:, None] * channels.conj()[None]


def wiener_filters(
    covariances: Complex[Array, "2 channels channels bins"],
    microphones: tuple[int, ...],
    used: Bool[Array, " channels"],
    shrinkage: Float[Array, " bins"],
) -> Filters:
    """The filters for the talker's and the rest's covariance, whatever the scale of each.

    `shrinkage` is the share by which their diagonals are raised, beyond the usual loading.
    A channel that is not `used` has a variance of one, and adds nothing to a log-determinant.
    """
    size, rows = covariances.shape[1], fronts(microphones)
    diagonals = jnp.stack([covariances[:, k, k].real for k in range(size)], axis=1)
    scale = 1 / (front_power(covariances, microphones)[:, None] + SILENCE)
    loading = (_LOADING + shrinkage[None, None]) * diagonals * scale + _SELF_NOISE
    loading = jnp.where(used[None, :, None], loading, 1)
    loading = loading[:, None] * jnp.eye(size)[None, ..., None]
    talker, rest = covariances * _complex(scale[:, None]) + _complex(loading)
    mixed = jnp.stack([share * talker + (1 - share) * rest for share in SHARES])
    whitening, log_determinants = _inverse_cholesky(mixed)
    wanted = jnp.stack([jnp.stack([share * talker[k] for k in rows]) for share in SHARES])
    synthesis = (wanted[:, :, None] * whitening.conj()[:, None]).sum(axis=3)
    return Filters(whitening, synthesis, log_determinants)


def separate(
    filters: Filters, channels: Complex[Array, "channels bins"]
) -> tuple[Complex[Array, "shares ears bins"], Float[Array, "shares bins"]]:
    """For each share, the talker's posterior mean at the front microphones, and |L⁻¹ y|²."""
    white = (filters.whitening * channels[None, None]).sum(axis=2)
    return (filters.synthesis * white[:, None]).sum(axis=2), power(white).sum(axis=1)


def frame_energy(
    filters: Filters,
    distances: Float[Array, "shares bins"],
    size: Float[Array, ""],
    talker: Float[Array, " bins"],
    rest: Float[Array, " bins"],
) -> Float[Array, ""]:
    """-ln p(frame), given its `distances` in `size` channels, and the predicted powers.

    The share is one of `SHARES`, with the predicted mean if that lies between them. The power is
    the predicted sum over an exponential variable, which makes each bin a complex Student's t.
    """
    scale = (talker + rest + SILENCE)[None]
    low, high = jnp.log(scale) - filters.log_determinants - (size + 1) * jnp.log(scale + distances)
    weight = jnp.clip((talker / scale[0] - SHARES[0]) / (SHARES[1] - SHARES[0]), 0.05, 0.95)
    mixture = jnp.logaddexp(low + jnp.log(1 - weight), high + jnp.log(weight))
    return jnp.sum(size * math.log(math.pi) - jax.lax.lgamma(size + 1) - mixture)


def _inverse_cholesky(
    matrices: Complex[Array, "n size size bins"],
) -> tuple[Complex[Array, "n size size bins"], Float[Array, "n bins"]]:
    """L⁻¹ for positive definite matrices L Lᴴ, a row at a time, and their log-determinants."""
    pivots = [matrices[:, :1, :1].real]
    inverse = _complex(jax.lax.rsqrt(pivots[0]))
    for k in range(1, matrices.shape[1]):
        row, diagonal = matrices[:, k : k + 1, :k], matrices[:, k : k + 1, k : k + 1].real
        known = (inverse.conj() * row).sum(axis=2, keepdims=True)
        unexplained = diagonal - power(known).sum(axis=1, keepdims=True)
        pivots.append(jnp.maximum(unexplained, _LOADING / 2 * diagonal))
        row = -(known * inverse).sum(axis=1, keepdims=True)
        row = jnp.concatenate([row, jnp.ones_like(row[:, :, :1])], axis=2)
        above = jnp.pad(inverse, [(0, 0), (0, 0), (0, 1), (0, 0)])
        inverse = jnp.concatenate([above, row * _complex(jax.lax.rsqrt(pivots[-1]))], axis=1)
    return inverse, jnp.log(jnp.stack(pivots)[:, :, 0, 0]).sum(axis=0)


def _complex(real: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return real.astype(jnp.result_type(complex))
