"""A mixture of Gaussians, as a prior and as the variational posterior under any likelihood."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.numerics import matmul

Likelihood = Callable[
    [Float[Array, "draws n"]], tuple[Float[Array, " draws"], Float[Array, "draws n"]]
]
"""The log-likelihood of each of several points, and its gradient there."""

_DRAWS = 128
_STEP_SIZES = np.r_[np.full(16, 0.6), np.full(8, 0.3)]
_LEAST_PRECISION_KEPT = 0.5
_LONGEST_STEP = 2.0


class Mixture(NamedTuple):
    """A mixture of Gaussians over vectors.

    Attributes:
        weights: The probability of each component.
        means: The mean of each.
        covariances: The covariance of each.
    """

    weights: Float[ArrayLike, "*batch components"]
    means: Float[ArrayLike, "*batch components n"]
    covariances: Float[ArrayLike, "*batch components n n"]

    def moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The mean and the covariance of the whole mixture."""
        weights, means, covariances = map(jnp.asarray, self)
        mean = matmul(weights, means)
        offsets = means - mean[None]
        spreads = covariances + offsets[:, :, None] * offsets[:, None, :]
        return mean, jnp.sum(weights[:, None, None] * spreads, axis=0)

    def quadrature(self) -> tuple[Float[Array, " points"], Float[Array, "points n"]]:
        """Weights and points whose weighted sums stand for expectations."""
        weights, means, covariances = map(jnp.asarray, self)
        points = jax.vmap(_points)(means, jnp.linalg.cholesky(covariances))
        return jnp.repeat(weights, _DRAWS) / _DRAWS, points.reshape(-1, means.shape[1])


def variational_posterior(
    prior: Mixture, likelihood: Likelihood
) -> tuple[Mixture, Float[Array, " steps"]]:
    """Minimise the free energy over a Gaussian for each component, and over their weights.

    Component k has the free energy F[k] = KL(q[k] ‖ prior[k]) - E[ln likelihood], which falls by
    natural-gradient steps. The best weights are proportional to prior weight × exp(-F[k]), and
    the whole free energy, a bound on -ln p(data), is then -ln Σ prior weight × exp(-F[k]).

    Returns:
        The posterior, and the free energy in nats after each step. The last is the posterior's.
    """
    weights, means, covariances = map(jnp.asarray, prior)
    descend = functools.partial(_descend, likelihood)
    means, covariances, energies = jax.vmap(descend)(means, jnp.linalg.cholesky(covariances))
    scores = jnp.log(weights)[:, None] - energies
    posterior = Mixture(jax.nn.softmax(scores[:, -1]), means, covariances)
    return posterior, -jax.nn.logsumexp(scores, axis=0)


def _descend(
    likelihood: Likelihood, prior_mean: Float[Array, " n"], prior_root: Float[Array, "n n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"], Float[Array, " steps"]]:
    """One component. It works in coordinates in which the prior is N(0, I)."""
    size = len(prior_mean)
    identity, normal = jnp.eye(size), jnp.asarray(_standard_points(size), float)

    def step(belief: tuple[Array, ...], rate: Array) -> tuple[tuple[Array, ...], Array]:
        mean, root, log_precision = belief
        whole_root = matmul(prior_root, root)
        values, gradients = likelihood(_points(prior_mean + matmul(prior_root, mean), whole_root))
        divergence = (mean**2).sum() + (root**2).sum() - size + log_precision
        # In the belief's own standard deviations. Stein's lemma gives the mean Hessian.
        gradients = matmul(gradients, whole_root)
        gradient = matmul(root.T, mean) - gradients.mean(axis=0)
        curvature = matmul(root.T, root) - matmul(normal.T, gradients) / _DRAWS
        precisions, axes = jnp.linalg.eigh((1 - rate) * identity + rate * curvature)
        precisions = jnp.maximum(precisions, _LEAST_PRECISION_KEPT)
        shrinking = matmul(axes * precisions[None] ** -0.5, axes.T)
        move = rate * matmul(shrinking, matmul(shrinking, gradient))
        move *= _LONGEST_STEP / jnp.maximum(jnp.linalg.norm(move), _LONGEST_STEP)
        log_precision += jnp.log(precisions).sum()  # of the determinant
        belief = mean - matmul(root, move), matmul(root, shrinking), log_precision
        return belief, divergence / 2 - values.mean()

    rates = jnp.asarray(np.r_[_STEP_SIZES, 0.0], float)  # The last step only measures.
    start: tuple[Array, ...] = jnp.zeros(size), identity, jnp.zeros(())
    (mean, root, _), energies = jax.lax.scan(step, start, rates)
    root = matmul(prior_root, root)
    return prior_mean + matmul(prior_root, mean), matmul(root, root.T), energies


def _points(mean: Float[Array, " n"], root: Float[Array, "n n"]) -> Float[Array, "draws n"]:
    return mean[None] + matmul(_standard_points(len(mean)), root.T)


@functools.cache
def _standard_points(size: int) -> Float[np.ndarray, "draws n"]:
    """Fixed quasi-random points with exactly the first three moments of N(0, I)."""
    half = scipy.special.ndtri(scipy.stats.qmc.Sobol(size, seed=0).random(_DRAWS // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])
