"""The posterior over an aid under one hypothesis: one objective, `fit`, and Laplace's method.

    preferred ~ Student's t about the power sum of the aid's output and its noise, in each cell
    aid       = prior mean + prior root @ z, with z normal, or Student's t for the calibration

The errors have an unknown scale, which grows where noise masks the sound. Neighbouring cells err
together, so each counts for the pair's `weight`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxhear.core.fitting import fit
from jaxhear.core.numerics import matmul
from jaxhear.dsp.levels import DB_PER_NEPER, db_to_power
from jaxhear.models.hlc.audiogram_fit.model import Aid, Prior, Rule, predict
from jaxhear.models.hlc.audiogram_fit.pair import FRAME_SECONDS, THIRDS, Cells, Pair

Unknowns = Float[Array, " unknowns"]

_CELL_DEGREES, _CALIBRATION_DEGREES, _NORMAL = 4.0, 3.0, 1e6  # Degrees of freedom.
_NOISE_VARIANCE = DB_PER_NEPER**2 / (1 + 0.12 * THIRDS * FRAME_SECONDS)  # Of a cell of noise alone.
_KEEN_DB = 5.0  # Few thresholds lie far below 0 dB HL.
_MOST_ROUNDS, _STEPS_A_ROUND, _SETTLED_NATS = 12, 20, 0.3


class Objective(NamedTuple):
    """-ln p(preferred levels, z), as a function of z.

    Attributes:
        pair: The levels.
        rule: The aid's gain rule.
        prior: The belief about the aid.
        correction: What is added to the predicted level of each cell, in dB.
    """

    pair: Pair
    rule: Rule
    prior: Prior
    correction: Cells

    def __call__(self, z: Unknowns) -> Float[Array, ""]:
        errors, log_scales = self.errors(z)
        weights, degrees = self.terms()
        constant = scipy.special.betaln(degrees / 2, 0.5) + np.log(degrees / 2 / np.pi) / 2
        nu = jnp.asarray(degrees, float)
        student = (nu + 1) / 2 * jnp.log1p(errors**2 / nu) + jnp.asarray(constant, float)
        return matmul(weights, student + log_scales)

    def aid(self, z: Unknowns) -> Aid:
        """The aid that z stands for."""
        mean, unravel = ravel_pytree(self.prior.mean)
        return unravel(mean + matmul(self.prior.root, z))

    def errors(self, z: Unknowns) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
        """The standardised error of each cell and each prior term, and its log scale."""
        aid, pair = self.aid(z), self.pair
        output = predict(aid, self.rule, pair) + self.correction
        errors, audible = _with_noise(pair, output, aid.noise)
        masking = jnp.asarray(_NOISE_VARIANCE, float)[None] * (1 - audible**2)
        variance = self.prior.least_error**2 + jnp.exp(2 * aid.scatter) + masking
        unlikely = jnp.append(z, jnp.minimum(aid.thresholds, 0) / _KEEN_DB)
        log_scales = jnp.append(jnp.log(2 * np.pi * variance) / 2, jnp.zeros_like(unlikely))
        return jnp.append(errors / jnp.sqrt(variance), unlikely), log_scales

    def terms(self) -> tuple[Float[Array, " terms"], Float[np.ndarray, " terms"]]:
        """The weight and the degrees of freedom of each of those errors."""
        normal = jax.tree.map(lambda x: np.full(np.shape(x), _NORMAL), Aid())
        aid = normal._replace(output_error=_CALIBRATION_DEGREES, input_error=_CALIBRATION_DEGREES)
        cells = jnp.where(self.pair.informative, self.pair.weight, 0)
        prior = np.hstack([*aid, normal.thresholds])
        return jnp.append(cells, jnp.ones(len(prior))), np.append(
            np.full(cells.size, _CELL_DEGREES), prior
        )

    def whitened(self, z: Unknowns, axes: Float[Array, "unknowns unknowns"]) -> Array:
        """Axes along which the Gauss-Newton curvature at z is the identity.

        They are a square root of the posterior covariance. Refining the last `axes`, in place of
        starting afresh, keeps the factorisation well conditioned in float32.
        """
        errors, along = jax.linearize(lambda z: self.errors(z)[0], z)
        weights, degrees = jax.tree.map(lambda x: jnp.asarray(x, float), self.terms())
        weights *= (degrees + 1) / (degrees + errors**2)
        slopes = jax.vmap(along)(axes.T) * jnp.sqrt(weights)[None]
        curvature = matmul(slopes, slopes.T) * (1 + 1e-5 * jnp.eye(len(z)))
        return solve_triangular(jnp.linalg.cholesky(curvature), axes.T, lower=True).T


class Explanation(NamedTuple):
    """The posterior under a hypothesis.

    Attributes:
        aid: The most probable aid.
        sd: The standard deviation of each of its numbers. That of a threshold includes what the
            gains cannot show, and the `residual`.
        residual: The RMS error in dB of the rule itself, without the departures that were allowed.
        strain: How far the audiogram and the departures lie from the prior, as a chi square.
        free_energy: Laplace's approximation to -ln p(levels | hypothesis), in nats.
        losses: The objective after each round. The last one is repeated to a fixed length.
        rounds: How many there were.
        converged: Whether they came to rest.
    """

    aid: Aid
    sd: Aid
    residual: Float[Array, "*batch"]
    strain: Float[Array, "*batch"]
    free_energy: Float[Array, "*batch"]
    losses: Float[Array, "*batch most"]
    rounds: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


@jax.jit
@sequential_vmap
def explain(objective: Objective, start: Aid) -> Explanation:
    """Minimise the objective, and fit a Gaussian around its minimum.

    The data fix some directions a thousand times more closely than others. So each round whitens
    the unknowns by the curvature, and then takes some steps of `fit`. Under `vmap` the pairs take
    turns: each needs its own number of rounds, and the vectorised fit stalls on JAX 0.10.

    Args:
        objective: The pair and the hypothesis.
        start: The first guess. A field that the prior fixes must be at its mean.

    Returns:
        The `Explanation`.
    """
    pair, rule, prior, correction = objective
    mean, unravel = ravel_pytree(prior.mean)

    def one_round(state: tuple) -> tuple:
        z, axes, losses, rounds, _ = state
        axes = objective.whitened(z, axes)
        fitted = fit(jnp.zeros_like(z), (objective, z, axes), loss=_along, steps=_STEPS_A_ROUND)
        least = jnp.nanmin(fitted.losses)
        after = jnp.where(jnp.arange(_MOST_ROUNDS) < rounds, losses, least)
        settled = losses[-1] - least < _SETTLED_NATS
        return z + matmul(axes, fitted.model), axes, after, rounds + 1, settled

    invertible = prior.root + jnp.diag(jnp.where(jnp.diag(prior.root) == 0, 1.0, 0.0))
    z = solve_triangular(invertible, ravel_pytree(start)[0] - mean, lower=True)
    first: tuple = z, jnp.eye(len(z)), jnp.full(_MOST_ROUNDS, jnp.inf), 0, False
    z, axes, losses, rounds, converged = jax.lax.while_loop(
        lambda state: (state[3] < _MOST_ROUNDS) & ~state[4], one_round, first
    )
    aid, sd = objective.aid(z), unravel(jnp.linalg.norm(matmul(prior.root, axes), axis=1))
    departures = "level", "compression", "ripple"
    strict = aid._replace(**{name: getattr(prior.mean, name) for name in departures})
    residual = rms_error(pair, predict(strict, rule, pair) + correction, aid.noise)
    sd = sd._replace(thresholds=jnp.sqrt(sd.thresholds**2 + prior.unseen**2 + residual**2))
    strain = sum(getattr(unravel(z**2), name).sum() for name in ("thresholds", *departures))
    energy = losses[-1] - jnp.log(jnp.diag(axes)).sum()  # The axes are triangular.
    return Explanation(aid, sd, residual, jnp.asarray(strain), energy, losses, rounds, converged)


def _along(step: Unknowns, whitened: tuple[Objective, Unknowns, Array]) -> Float[Array, ""]:
    objective, origin, axes = whitened
    return objective(origin + matmul(axes, step))


@jax.jit
def rms_error(pair: Pair, levels: Cells, noise: Float[Array, " thirds"]) -> Float[Array, ""]:
    """The RMS error of `levels` in dB, over the cells in which they stand above the noise."""
    errors, audible = _with_noise(pair, levels, noise)
    weights = jnp.where(pair.informative, audible**4, 0)
    return jnp.sqrt(jnp.sum(weights * errors**2) / jnp.maximum(weights.sum(), 1e-9))


def _with_noise(pair: Pair, levels: Cells, noise: Array) -> tuple[Cells, Cells]:
    """The error of each cell, and the share of its power that is not noise."""
    total = levels + DB_PER_NEPER * jax.nn.softplus(
        ((pair.quiet + noise)[None] - levels) / DB_PER_NEPER
    )
    return total - pair.preferred, db_to_power(levels - total)
