"""Linear prediction, in the convention x[t] = Σ a[k] x[t-1-k] + innovation."""

from typing import NamedTuple

import jax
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


def levinson(correlation: Float[Array, "*batch lags"]) -> Predictor:
    """Solve the Yule-Walker equations by the Levinson-Durbin recursion, along the last axis.

    The predictor is stable. Silence gives zeros, and a signal that a lower order predicts to
    within rounding keeps that order.
    """
    power, order = correlation[..., :1], correlation.shape[-1] - 1
    audible = power > least_power(correlation.dtype)
    normalised = jnp.where(audible, correlation / jnp.where(audible, power, 1), 0)

    def next_order(state: tuple, _: None) -> tuple[tuple, None]:
        """The lattice: the filters whose outputs are the forward and the backward error."""
        forward, backward, error = state
        delayed = pad_last_axis(backward[..., :-1], 1, 0)
        reflection = (delayed * normalised).sum(-1, keepdims=True) / error
        is_resolved = error * (1 - reflection**2) > 8 * jnp.finfo(error.dtype).eps
        reflection = jnp.where(is_resolved, reflection, 0)
        filters = forward - reflection * delayed, delayed - reflection * forward
        return (*filters, error * (1 - reflection**2)), None

    one = jnp.ones_like(power)
    impulse = pad_last_axis(one, 0, order)
    (forward, _, error), _ = jax.lax.scan(next_order, (impulse, impulse, one), length=order)
    return Predictor(-forward[..., 1:], (error * power)[..., 0])
