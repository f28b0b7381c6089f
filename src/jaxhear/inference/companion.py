"""The Kalman filter and smoother for a sum of autoregressive sources, in O(n²) a filtered step.

The state holds the last `order` samples of each source, newest first, with the sources
interleaved: element `lag * sources + source`. A transition then shifts the whole covariance down
its diagonal and computes one new row for each source, so no matrix product is needed.

`advance_tangent` is the derivative of `advance` and `predict`, written by hand for speed, and the
gradient of a series, `predictions`, uses it. Change them together:
tests/inference/test_ar_kalman.py holds it to automatic differentiation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear._xla import fused_scan
from jaxhear.core.inputs import split_missing
from jaxhear.core.loops import outer_loop
from jaxhear.core.numerics import matmul, quotient
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.inference.matrices import apply, diagonal, outer
from jaxhear.inference.multivariate import Canonical

_RANKS = 2, 1, 0
"""Of the fields of a `SourceModels` that holds for all steps."""


class ARState(NamedTuple):
    """A joint Gaussian belief about the recent samples of every source.

    Attributes:
        mean: Element `lag * sources + source` is that source's sample `lag` steps ago.
        covariance: In the same order.
    """

    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]


class AROutput(NamedTuple):
    """Each source's posterior, given the samples so far or, after `smooth`, all of them.

    Attributes:
        mean: Of its sample at this step.
        variance: Of that sample.
        free_energy: -ln p(sample | the past).
    """

    mean: Float[Array, "*time sources"]
    variance: Float[Array, "*time sources"]
    free_energy: Float[Array, "*time"]


class SourceModels(NamedTuple):
    """An AR model of each source, and the noise in which their sum is seen.

    Attributes:
        coefficients, variances, noise_variance: As in `ARKalman`.
    """

    coefficients: Float[Array, "... sources order"]
    variances: Float[Array, "... sources"]
    noise_variance: Float[Array, "..."]


def at_rest(sources: int, order: int) -> ARState:
    """The state of sources that have been exactly zero until now."""
    size = sources * order
    return ARState(jnp.zeros(size), jnp.zeros((size, size)))


def advance(
    state: ARState, observation: Float[Array, ""], model: SourceModels, lag: int = 0
) -> tuple[ARState, Float[Array, "rows columns"], Float[Array, " n"]]:
    """The next state, the `predicted_moments` on the way, and the Kalman gain.

    A NaN observation leaves the prediction as it is. Its derivative is `advance_tangent`.
    """
    sources = len(model.variances)
    mean, covariance = predict(state, model.coefficients, model.variances)
    error, _, cross, gain = innovation(
        mean, covariance[:sources], observation, model.noise_variance
    )
    posterior = ARState(mean + gain * error, covariance - outer(cross, gain))
    return posterior, predicted_moments(mean, covariance[:sources], lag), gain


def predict(
    state: ARState, coefficients: Float[Array, "sources order"], variances: Float[Array, " sources"]
) -> ARState:
    """Advance each source by x[t] = Σ a[k] x[t-1-k] + N(0, variance).

    Its derivative is written out in `advance_tangent`, which must follow any change here.
    """
    kept = len(state.mean) - len(variances)
    mean, rows = extrapolate(state, coefficients)
    newest, side = corner(rows, coefficients), rows[:, :kept]
    # Without this symmetry, rounding errors grow exponentially for sharp resonances.
    newest = (newest + newest.T) / 2 + jnp.diag(variances)
    covariance = jnp.block([[newest, side], [side.T, state.covariance[:kept, :kept]]])
    return ARState(jnp.append(mean, state.mean[:kept]), covariance)


def advance_tangent(
    change: ARState,
    gain: Float[Array, " n"],
    d_observation: Float[Array, ""],
    drive: tuple[Array, Array, Array],
    coefficients: Float[Array, "sources order"],
    d_model: SourceModels,
    lag: int,
) -> tuple[ARState, Float[Array, "rows columns"]]:
    """The changes of the state and the moments that `advance` gives, for a `change` of its state.

    The covariance of either change is a half H, which stands for H + Hᵀ. `gain` is the one that
    `advance` gave, and `drive` is from `tangent_drive`.
    """
    (d_mean, d_rows, weighted_error), (_, d_variances, d_noise) = drive, d_model
    sources = len(coefficients)

    # The derivative of `predict`.
    half, kept = change.covariance, len(gain) - sources
    mean, rows = extrapolate(change, coefficients)
    # A Hᵀ by rows: forming Hᵀ would take as long as the rest of the step.
    rows += jnp.stack([apply(half, a) for a in transition_rows(coefficients)])
    block = corner(rows / 2 + d_rows, coefficients) + jnp.diag(d_variances) / 2
    side, older = (rows + d_rows)[:, :kept], jnp.pad(half[:kept, :kept], [(0, 0), (sources, 0)])
    half = jnp.concatenate([jnp.concatenate([block, side], axis=1), older])
    newest = mean + d_mean, block + block.T
    mean, rows = jnp.append(newest[0], change.mean[:kept]), jnp.hstack([newest[1], side])

    # The derivative of `innovation` and of the update.
    cross = rows.sum(0)
    variance, error = cross[:sources].sum() + d_noise, d_observation - newest[0].sum()
    posterior = ARState(
        mean + gain * error + (cross - gain * variance) * weighted_error,
        half - outer(gain, cross - gain * variance / 2),
    )
    return posterior, predicted_moments(mean, rows, lag) if lag else jnp.vstack(newest)


def tangent_drive(
    state: ARState,
    moments: Float[Array, "rows columns"],
    observation: Float[Array, ""],
    noise_variance: Float[Array, ""],
    d_coefficients: Float[Array, "sources order"],
) -> tuple[Float[Array, " sources"], Float[Array, "sources n"], Float[Array, ""]]:
    """The part of `advance_tangent` that needs no loop over time.

    It is what a change of the coefficients adds to `extrapolate`, and the error over its variance.
    """
    error, variance, *_ = innovation(moments[0], moments[1:], observation, noise_variance)
    d_weights = transition_rows(d_coefficients)
    d_mean, d_rows = (jnp.inner(part, d_weights, precision="highest") for part in state)
    return d_mean, d_rows.T, jnp.where(split_missing(observation)[1], quotient(error, variance), 0)


def transition_rows(coefficients: Float[Array, "sources order"]) -> Float[Array, "sources n"]:
    """The matrix A that takes the state to the next sample of each source."""
    sources = len(coefficients)
    return (coefficients[:, :, None] * jnp.eye(sources)[:, None]).reshape(sources, -1)


def transition_matrix(coefficients: Float[Array, "sources order"]) -> Float[Array, "n n"]:
    """The whole transition: `transition_rows` above a shift of the older samples."""
    shift = jnp.eye(coefficients.size - len(coefficients), coefficients.size)
    return jnp.concatenate([transition_rows(coefficients), shift])


def closed_loop(
    coefficients: Float[Array, "sources order"], gain: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """The matrix that takes the filter's mean to the next, which adds `gain` times the sample."""
    return transition_matrix(coefficients) - outer(gain, coefficients.T.ravel())


def extrapolate(
    state: ARState, coefficients: Float[Array, "sources order"]
) -> tuple[Float[Array, " sources"], Float[Array, "sources n"]]:
    """A times the mean and A times the covariance, skipping the zeros of A."""
    weights = coefficients.T
    mean = (weights * state.mean.reshape(weights.shape)).sum(0)
    return mean, (weights[:, :, None] * state.covariance.reshape(*weights.shape, -1)).sum(0)


def corner(
    rows: Float[Array, "sources n"], coefficients: Float[Array, "sources order"]
) -> Float[Array, "sources sources"]:
    """`rows` times Aᵀ."""
    return (rows[:, None] * transition_rows(coefficients)[None]).sum(-1)


def predicted_moments(
    mean: Float[Array, " n"], rows: Float[Array, "sources n"], lag: int
) -> Float[Array, "1+sources columns"]:
    """The mean above the covariance's first rows, for the newest samples and those `lag` ago.

    They share an array because each array that is stored costs a loop one more kernel.
    """
    parts = [
        jnp.vstack([mean[start : start + len(rows)], rows[:, start : start + len(rows)]])
        for start in sorted({0, lag * len(rows)})
    ]
    return jnp.hstack(parts)


def observe(
    moments: Float[Array, "rows columns"],
    observation: Float[Array, ""],
    noise_variance: Float[Array, ""],
) -> tuple[AROutput, Float[Array, " sources"]]:
    """What `advance` infers from its `predicted_moments`: the output, and the means `lag` ago."""
    mean, rows, sources = moments[0], moments[1:], len(moments) - 1
    error, variance, cross, gain = innovation(mean, rows, observation, noise_variance)
    mean, left = mean + gain * error, diagonal(rows[:, :sources]) - (cross * gain)[:sources]
    energy = innovation_energy(error, variance, observation)
    return AROutput(mean[:sources], jnp.maximum(left, 0), energy), mean[-sources:]


def innovation_energy(
    error: Float[Array, "*time"],
    variance: Float[Array, "*time"],
    observation: Float[Array, "*time"],
) -> Float[Array, "*time"]:
    """-ln p(observation | the past) in nats, and zero where it is missing."""
    sd = jnp.sqrt(variance)
    energy = (LOG_2PI + jnp.square(quotient(error, sd))) / 2 + jnp.log(sd)
    return jnp.where(split_missing(observation)[1], energy, 0)


def innovation(
    mean: Array, rows: Array, observation: Array, noise_variance: Array
) -> tuple[Array, Array, Array, Array]:
    """The error, its variance, its covariance with the state, and the gain."""
    value, observed = split_missing(observation)
    cross = rows.sum(0)
    variance = cross[: len(rows)].sum() + noise_variance
    error = value - mean[: len(rows)].sum()
    return error, variance, cross, jnp.where(observed, quotient(cross, variance), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def predictions(
    state: ARState, observations: Float[Array, " time"], models: SourceModels, lag: int
) -> tuple[ARState, Float[Array, "time rows columns"]]:
    """The last state, and the `predicted_moments` of each step.

    Each field of `models` holds for all steps, or has a time axis.

    Plain differentiation would recompute every step and drag the model's gradient through the loop.
    Here the loop over tangents needs only the Kalman gains, so its transpose is the disturbance
    smoother, and the change of the model enters outside it, for all steps at once.
    """

    def step(state: ARState, observation: Array, model: SourceModels) -> tuple[ARState, Array]:
        return advance(state, observation, model, lag)[:2]

    return _scan(step, state, observations, models, unroll=4)


@predictions.defjvp
def _differentiate(lag: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (state, observations, models), (d_state, d_observations, d_models) = primals, tangents

    def recorded_step(state: ARState, observation: Array, model: SourceModels) -> tuple:
        following, moments, gain = advance(state, observation, model, lag)
        return following, (state, moments, gain)

    def tangent_step(
        change: ARState, inputs: tuple, model: SourceModels, d_model: SourceModels
    ) -> tuple[ARState, Array]:
        gain, d_observation, drive = inputs
        return advance_tangent(change, gain, d_observation, drive, model.coefficients, d_model, lag)

    last, (before, predicted, gains) = _scan(recorded_step, state, observations, models)
    axes = _time_axes(models)
    drives = jax.vmap(tangent_drive, (0, 0, 0, axes.noise_variance, axes.coefficients))(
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
    outputs, lagged = jax.vmap(jax.vmap(observe))(predicted, frames, noise)
    return state, lagged, outputs.free_energy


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


def smoothed_sources(
    state: ARState, observations: Float[Array, " time"], models: SourceModels, later: Canonical
) -> tuple[Canonical, AROutput]:
    """What these samples and the `later` ones say of `state`, and each source given all of them.

    Both messages are about the distance from the filter's mean. This is the modified Bryson-Frazier
    smoother, which inverts no matrix, so it also serves sources that start at rest and observations
    without noise.
    """
    sources = models.variances.shape[1]

    def forward(state: ARState, x: tuple[Array, SourceModels]) -> tuple[ARState, tuple]:
        state, moments, gain = advance(state, *x)
        return state, (state.mean[:sources], state.covariance[:sources], gain, moments)

    def backward(later: Canonical, x: tuple) -> tuple[Canonical, tuple[Array, Array]]:
        mean, rows, gain, error, precision, coefficients = x
        variance = diagonal(rows[:, :sources]) - (matmul(rows, later.precision) * rows).sum(1)
        kept = closed_loop(coefficients, gain)
        predictor = coefficients.T.ravel()
        earlier = Canonical(
            matmul(later.information, kept) + precision * error * predictor,
            matmul(kept.T, matmul(later.precision, kept)) + precision * outer(predictor, predictor),
        )
        return earlier, (mean + matmul(rows, later.information), jnp.maximum(variance, 0))

    _, (*filtered, moments) = jax.lax.scan(forward, state, (observations, models))
    errors, variances, *_ = jax.vmap(innovation)(
        moments[:, 0], moments[:, 1:], observations, models.noise_variance
    )
    precisions = jnp.where(split_missing(observations)[1], quotient(1.0, variances), 0)
    records = *filtered, errors, precisions, models.coefficients
    earlier, marginals = jax.lax.scan(backward, later, records, reverse=True)
    return earlier, AROutput(*marginals, innovation_energy(errors, variances, observations))
