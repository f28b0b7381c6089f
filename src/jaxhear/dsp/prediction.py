"""Linear prediction, in the convention x[t] = Σ a[k] x[t-1-k] + innovation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.numerics import pad_last_axis
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.levels import least_power


class Predictor(NamedTuple):
    """An autoregressive model.

    Attributes:
        coefficients: The weight of each earlier sample, the latest first.
        variance: What they leave unexplained.
    """

    coefficients: Float[Array, "*batch order"]
    variance: Float[Array, "*batch"]


def autocorrelation(frames: Float[Array, "*batch size"], order: int) -> Float[Array, "*batch lags"]:
    """The biased estimate Σ x[t] x[t+k] / size at lags 0 to `order`, along the last axis."""
    size = frames.shape[-1]
    padded = pad_last_axis(frames, 0, order)
    if frames.ndim == 1:  # Quicker within a step.
        return convolve(padded, frames[::-1]) / size
    lagged = jnp.stack([padded[..., lag : lag + size] for lag in range(order + 1)], axis=-2)
    return (lagged * frames[..., None, :]).mean(-1)


def autocorrelation_of_spectrum(
    powers: Float[Array, "*batch bins"], order: int
) -> Float[Array, "*batch lags"]:
    """The same from a power spectrum, scaled as `stft` scales it."""
    return jnp.fft.irfft(powers)[..., : order + 1]


def levinson(correlation: Float[Array, "*batch lags"]) -> Predictor:
    """Solve the Yule-Walker equations by the Levinson-Durbin recursion, along the last axis.

    The predictor is stable. Silence gives zeros, and a signal that a lower order predicts to
    within rounding keeps that order.
    """
    precision = jnp.finfo(correlation.dtype)
    power = correlation[..., :1]
    audible = power > least_power(correlation.dtype)
    normalised = jnp.where(audible, correlation / jnp.where(audible, power, 1), 0)
    coefficients, error = normalised[..., :0], jnp.ones_like(power)
    for order in range(1, correlation.shape[-1]):
        explained = (coefficients * normalised[..., order - 1 : 0 : -1]).sum(-1, keepdims=True)
        reflection = (normalised[..., order : order + 1] - explained) / error
        reflection = jnp.where(error * (1 - reflection**2) > 8 * precision.eps, reflection, 0)
        coefficients = coefficients - reflection * coefficients[..., ::-1]
        coefficients = jnp.concatenate([coefficients, reflection], axis=-1)
        error = error * (1 - reflection**2)
    return Predictor(coefficients, (error * power)[..., 0])
