"""The companion recursion over many samples, with a derivative that is cheap to run backwards.

Plain differentiation would recompute every step and drag the model's gradient through the loop.
Here the loop over tangents needs only the Kalman gains, so its transpose is the disturbance
smoother, and the change of the model enters outside it, for all steps at once. The formulas
for one step stand beside the functions that they differentiate, in companion.py.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear._xla import fused_scan
from jaxhear.core.loops import outer_loop
from jaxhear.inference import companion
from jaxhear.inference.companion import ARState, SourceModels

_RANKS = 2, 1, 0
"""Of the fields of a `SourceModels` that holds for all steps."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def predictions(
    state: ARState, observations: Float[Array, " time"], models: SourceModels, lag: int
) -> tuple[ARState, Float[Array, "time rows columns"]]:
    """The last state, and the `companion.predicted_moments` of each step.

    Each field of `models` holds for all steps, or has a time axis.
    """

    def step(state: ARState, observation: Array, model: SourceModels) -> tuple[ARState, Array]:
        return companion.advance(state, observation, model, lag)[:2]

    return _scan(step, state, observations, models, unroll=4)


@predictions.defjvp
def _differentiate(lag: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (state, observations, models), (d_state, d_observations, d_models) = primals, tangents

    def recorded_step(state: ARState, observation: Array, model: SourceModels) -> tuple:
        following, moments, gain = companion.advance(state, observation, model, lag)
        return following, (state, moments, gain)

    def tangent_step(
        change: ARState, inputs: tuple, model: SourceModels, d_model: SourceModels
    ) -> tuple[ARState, Array]:
        gain, d_observation, drive = inputs
        return companion.advance_tangent(
            change, gain, d_observation, drive, model.coefficients, d_model, lag
        )

    last, (before, predicted, gains) = _scan(recorded_step, state, observations, models)
    axes = _time_axes(models)
    drives = jax.vmap(companion.tangent_drive, (0, 0, 0, axes.noise_variance, axes.coefficients))(
        before, predicted, observations, models.noise_variance, d_models.coefficients
    )
    start, inputs = ARState(d_state.mean, d_state.covariance / 2), (gains, d_observations, drives)
    (mean, half), d_predicted = _scan(tangent_step, start, inputs, models, d_models)
    return (last, predicted), (ARState(mean, half + half.T), d_predicted)


def filter_frames(
    state: ARState, frames: Float[Array, "frames size"], models: SourceModels, hop: int, lag: int
) -> tuple[ARState, Float[Array, "frames size sources"], Float[Array, "frames size"]]:
    """The last state, the mean of the sources `lag` samples ago, and each sample's free energy.

    `models` has a value for each frame, or for each of its samples. A frame starts from the belief
    that the one before it held after `hop` samples.
    """

    def one_frame(state: ARState, inputs: tuple[Array, SourceModels]) -> tuple[ARState, Array]:
        samples, model = inputs
        state, first = predictions(state, samples[:hop], model, lag)
        if len(samples) == hop:
            return state, first
        return state, jnp.concatenate([first, predictions(state, samples[hop:], model, lag)[1]])

    state, predicted = outer_loop(one_frame, state, (frames, models))
    noise = jnp.broadcast_to(models.noise_variance.reshape(len(frames), -1), frames.shape)
    estimate, innovation = jax.vmap(jax.vmap(companion.observe))(predicted, frames, noise)
    return state, estimate.lagged, companion.innovation_energy(innovation, frames)


def _time_axes(models: SourceModels) -> Any:
    pairs = zip(models, _RANKS, strict=True)
    return SourceModels._make(0 if field.ndim > rank else None for field, rank in pairs)


def _scan(
    step: Callable[..., tuple], state: ARState, inputs: Any, *models: SourceModels, unroll: int = 1
) -> tuple[ARState, Any]:
    """`step(state, input, *models)` along time. Only the fields that change enter the loop."""
    changes = SourceModels._make(axis is not None for axis in _time_axes(models[0]))
    changing, constant = eqx.partition(models, (changes,) * len(models))

    def with_models(state: ARState, now: tuple[Any, Any]) -> tuple:
        return step(state, now[0], *eqx.combine(now[1], constant))

    return fused_scan(with_models, state, (inputs, changing), unroll=unroll)
