"""The likelihood of sinusoids at any frequencies, from a frame with gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxhear.core.numerics import matmul


def fit_sinusoids(
    cycles_per_sample: Float[np.ndarray, " bins"],
    noise_variance: Float[Array, ""],
    frame: Float[Array, " samples"],
    observed: Bool[Array, " samples"],
    prior: Float[Array, " bins"],
) -> tuple[Complex[Array, " bins"], Float[Array, " bins"]]:
    """The mean and variance of the message to each coefficient, given the `prior` power of all.

    The mean is NaN where the frame says next to nothing. A QR factorisation keeps float32 accurate
    where the normal equations would not be, down to noise as small as the samples' rounding.
    """
    bins, dtype = len(prior), frame.dtype
    phases = 2 * np.pi * np.outer(np.arange(len(frame)), cycles_per_sample)
    basis = jnp.asarray(np.c_[np.cos(phases), np.sin(phases), np.ones(len(frame))], dtype)
    prior = jnp.maximum(prior, noise_variance / len(frame))
    noise_variance = jnp.maximum(noise_variance, (64 * jnp.finfo(dtype).eps) ** 2 * prior.sum())
    deviations = jnp.sqrt(jnp.concatenate([prior, prior, prior.sum()[None]]) / 2)

    # In units of its prior deviation, every unknown is N(0, 1).
    weights = observed.astype(dtype) / jnp.sqrt(noise_variance)
    identity = jnp.eye(2 * bins + 1, dtype=dtype)
    q, r = jnp.linalg.qr(jnp.concatenate([weights[:, None] * basis * deviations[None], identity]))
    root = jax.scipy.linalg.solve_triangular(r, identity)
    projected = matmul(weights * frame, q[: len(frame)])
    mean = matmul(root, projected)

    # Dividing a posterior N(μ, Σ) by that prior leaves N((I - Σ)⁻¹ μ, (I - Σ)⁻¹ Σ).
    real, imaginary = slice(bins), slice(bins, 2 * bins)
    a, d = jnp.sum(root[real] ** 2, axis=1), jnp.sum(root[imaginary] ** 2, axis=1)
    b = jnp.sum(root[real] * root[imaginary], axis=1)
    determinant = (1 - a) * (1 - d) - b**2
    informative = determinant > 1e-5
    scale = deviations[real] / jnp.where(informative, determinant, 1)
    coefficient = jax.lax.complex(
        scale * ((1 - d) * mean[real] + b * mean[imaginary]),
        scale * ((1 - a) * mean[imaginary] + b * mean[real]),
    )
    variance = scale * deviations[real] * (a + d - 2 * (a * d - b**2))
    return jnp.where(informative, coefficient, jnp.nan), variance
