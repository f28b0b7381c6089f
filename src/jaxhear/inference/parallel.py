"""Linear-Gaussian filtering as an associative scan, of logarithmic depth in time.

This does more arithmetic than the sequential recursions, so it pays only on an accelerator that
one short batch cannot fill. The matrix form is that of Särkkä and García-Fernández (2021).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhear.core.inputs import split_missing
from jaxhear.core.numerics import quotient
from jaxhear.inference.companion import ARState, SourceModels, advance, transition_matrix
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.matrices import invert_by_pivots

_FADED = 1e-3
_LARGEST_ERROR = 1e-2


class _Stretch(NamedTuple):
    """Some steps, given the state x before them.

    They end in N(transition x + offset, covariance), and their observations have a log
    likelihood of information · x - x · precision x / 2.
    """

    transition: Array
    offset: Array
    covariance: Array
    information: Array
    precision: Array


def parallel_predictions(
    prior: ARState, observations: Float[Array, " time"], models: SourceModels
) -> tuple[ARState, Float[Array, "time rows columns"]]:
    """What `companion.predictions` gives with no lag, for `models` that all have a time axis."""
    zero = jnp.zeros_like(prior.covariance)
    first = _Stretch(zero, prior.mean, prior.covariance, zero[0], zero)
    with jax.default_matmul_precision("highest"):
        steps = jax.vmap(_one_step)(observations, *models)
        steps = jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, steps)
        _, means, covariances, *_ = jax.lax.associative_scan(jax.vmap(_join), steps)
    _, predicted, _ = jax.vmap(advance)(ARState(means[:-1], covariances[:-1]), observations, models)
    return ARState(means[-1], covariances[-1]), predicted


def forgetting_steps(model: SourceModels, *, most: int) -> Int[Array, ""]:
    """After how many observations a constant model's filter has lost its start in rounding.

    It doubles a stretch until that has faded, and extrapolates. The result is `most` if that takes
    longer, or if a disturbance first grows so much that powers of the transition are inaccurate.
    """
    eps = jnp.finfo(model.variances.dtype).eps

    def size(stretch: _Stretch) -> Array:
        return jnp.abs(stretch.transition).sum(1).max()

    def goes_on(carry: tuple[Array, _Stretch]) -> Array:
        steps, left = carry[0], size(carry[1])
        return (steps < most) & (left > _FADED) & (eps * left**2 < _LARGEST_ERROR)

    def double(carry: tuple[Array, _Stretch]) -> tuple[Array, _Stretch]:
        """With a call to LAPACK, `batch` could not use every core on JAX 0.10 and 0.11."""
        steps, stretch = carry
        return 2 * steps, _join(stretch, stretch, invert_by_pivots)

    first = jnp.ones(()), _one_step(jnp.zeros(()), *model)
    with jax.default_matmul_precision("highest"):
        steps, stretch = jax.lax.while_loop(goes_on, double, first)
    steps *= jnp.log(eps) / jnp.log(jnp.maximum(size(stretch), eps))
    return jnp.where((size(stretch) <= _FADED) & (steps < most), jnp.ceil(steps).astype(int), most)


def random_walk_posteriors(
    prior: Gaussian, messages: Gaussian, process_variance: Float[Array, "..."]
) -> Gaussian:
    """The prior, and then the belief about a random walk after each message. Any may be flat."""
    means, variances = (
        jnp.concatenate([jnp.asarray(head)[None], jnp.broadcast_to(rest, jnp.shape(messages.mean))])
        for head, rest in zip(prior, messages, strict=True)
    )
    weights = 1 / variances
    drift = jnp.broadcast_to(process_variance, weights.shape)

    def compose(f: tuple[Array, ...], g: tuple[Array, ...]) -> tuple[Array, ...]:
        """Maps of a precision p to (a p + b) / (c p + 1)."""
        scale = g[2] * f[1] + 1
        return (
            (g[0] * f[0] + g[1] * f[2]) / scale,
            (g[0] * f[1] + g[1]) / scale,
            (g[2] * f[0] + f[2]) / scale,
        )

    _, precisions, _ = jax.lax.associative_scan(compose, (1 + weights * drift, weights, drift))
    informed = precisions > 0
    variances = 1 / jnp.where(informed, precisions, 1)
    shares = (weights * variances).at[0].set(1)
    _, means = jax.lax.associative_scan(
        lambda f, g: (g[0] * f[0], g[0] * f[1] + g[1]), (1 - shares, shares * means)
    )
    return Gaussian(means, jnp.where(informed, variances, jnp.inf))


def _one_step(observation: Array, coefficients: Array, variances: Array, noise: Array) -> _Stretch:
    sources, size = len(variances), coefficients.size
    value, observed = split_missing(observation)
    transition = transition_matrix(coefficients)
    drive, predictor = jnp.pad(variances, (0, size - sources)), transition[:sources].sum(0)
    weight = jnp.where(observed, quotient(1.0, variances.sum() + noise), 0)
    return _Stretch(
        transition - weight * jnp.outer(drive, predictor),
        weight * value * drive,
        jnp.diag(drive) - jnp.outer(weight * drive, drive),
        weight * value * predictor,
        weight * jnp.outer(predictor, predictor),
    )


def _join(
    early: _Stretch, late: _Stretch, invert: Callable[[Array], Array] = jnp.linalg.inv
) -> _Stretch:
    shrink = invert(jnp.eye(len(early.offset)) + early.covariance @ late.precision)
    forward, backward = late.transition @ shrink, (shrink @ early.transition).T
    covariance = forward @ early.covariance @ late.transition.T + late.covariance
    precision = backward @ late.precision @ early.transition + early.precision
    return _Stretch(
        forward @ early.transition,
        forward @ (early.offset + early.covariance @ late.information) + late.offset,
        (covariance + covariance.T) / 2,
        backward @ (late.information - late.precision @ early.offset) + early.information,
        (precision + precision.T) / 2,
    )
