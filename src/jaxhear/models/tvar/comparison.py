"""Scoring many models of one series by their free energy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhear.core.inputs import checked_count, in_default_precision
from jaxhear.inference.gaussian import Gaussian
from jaxhear.inference.multivariate import MultivariateGaussian
from jaxhear.models.tvar.beliefs import TVARState
from jaxhear.models.tvar.model import MAX_ITERATIONS, TVAR, checked_series
from jaxhear.models.tvar.smoother import TVARPosterior, posterior_given


class ModelComparison(NamedTuple):
    """How the models fared, in the order in which they were given.

    Attributes:
        posteriors: Of each model.
        free_energy: Of each model, in nats.
    """

    posteriors: tuple[TVARPosterior, ...]
    free_energy: Float[Array, "*batch models"]

    @property
    def best(self) -> Int[Array, "*batch"]:
        """The index of the model with the lowest free energy."""
        return jnp.argmin(self.free_energy, axis=-1)

    @property
    def probabilities(self) -> Float[Array, "*batch models"]:
        """The posterior over the models, if all were equally likely beforehand."""
        return jax.nn.softmax(-self.free_energy, axis=-1)

    def select(self, beliefs: Sequence[Gaussian] | None = None) -> Gaussian:
        """The best model's belief.

        Args:
            beliefs: One for each model, such as its forecast. The default is its signal.

        Returns:
            That of the model with the lowest free energy.
        """
        return self._mix(jax.nn.one_hot(self.best, len(self.posteriors), dtype=float), beliefs)

    def average(self, beliefs: Sequence[Gaussian] | None = None) -> Gaussian:
        """The models' beliefs, mixed with the weights `probabilities`.

        Args:
            beliefs: One for each model, such as its forecast. The default is its signal.

        Returns:
            The mean and variance of the mixture.
        """
        return self._mix(self.probabilities, beliefs)

    def _mix(self, weights: Array, beliefs: Sequence[Gaussian] | None) -> Gaussian:
        beliefs = [each.signal for each in self.posteriors] if beliefs is None else beliefs
        if len(beliefs) != len(self.posteriors):
            raise ValueError(f"Give one belief for each of the {len(self.posteriors)} models.")
        means, variances = jax.tree.map(lambda *parts: jnp.stack(parts, axis=-1), *beliefs)
        weights = jnp.expand_dims(weights, range(weights.ndim - 1, means.ndim - 1))
        means, variances = (jnp.where(weights == 0, 0, x) for x in (means, variances))
        mean = (weights * means).sum(-1)
        return Gaussian(mean, (weights * (variances + (means - mean[..., None]) ** 2)).sum(-1))


def compare(
    models: Sequence[TVAR],
    y: ArrayLike | list,
    *,
    iterations: int = 20,
    guess: Gaussian | None = None,
    accelerate: bool = False,
) -> ModelComparison:
    """Smooth `y` under every model, in one compiled call.

    Models of one kind run as a batch whatever their orders, so more orders take no more compiling.
    One whose inference breaks down, as AR(2) can on a constant, gets an infinite free energy.

    Args:
        models: Of any orders and priors.
        y, iterations, guess, accelerate: As for `TVAR.smooth`.

    Returns:
        Each model's posterior and free energy, from which to select or to average.

    >>> import numpy as np
    >>> models = [TVAR.random_walk(), TVAR(1), TVAR(2)]
    >>> int(compare(models, 3 * np.sin(np.arange(200.0))).best)
    2
    """
    if not models or not all(isinstance(model, TVAR) for model in models):
        raise ValueError("`compare` needs a list of one or more TVAR models.")
    y, guess = checked_series(models[0], y, guess)
    iterations = checked_count("iterations", iterations, MAX_ITERATIONS)
    return _compare(in_default_precision(tuple(models)), y, guess, iterations, accelerate)


@eqx.filter_jit
def _compare(models: tuple[TVAR, ...], *arguments: Any) -> ModelComparison:
    kinds: dict[Any, list[int]] = {}
    for index, model in enumerate(models):
        precisions = type(model.process_precision), type(model.noise_precision)
        kinds.setdefault((model.drifts, model.bias is None, precisions), []).append(index)

    found = {}
    for members in kinds.values():
        order = max(models[index].order for index in members)
        padded = [_padded(models[index], order) for index in members]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)
        batch = jax.vmap(lambda model: posterior_given(*model, *arguments))(stacked)
        for place, index in enumerate(members):
            posterior = jax.tree.map(lambda x, place=place: x[place], batch)
            found[index] = _trimmed(posterior, models[index].order)
    posteriors = tuple(found[index] for index in range(len(models)))
    energies = jnp.stack([each.free_energy for each in posteriors])
    return ModelComparison(posteriors, jnp.where(jnp.isfinite(energies), energies, jnp.inf))


def _padded(model: TVAR, order: int) -> tuple[TVARState, Float[Array, " n"] | None]:
    """The same model at a higher order, whose further coefficients are known to be zero."""

    def pad(array: Array) -> Array:
        for axis in range(array.ndim):
            own, bias = jnp.split(array, [model.order], axis)
            zeros = jnp.zeros((*own.shape[:axis], order - model.order, *own.shape[axis + 1 :]))
            array = jnp.concatenate([own, zeros, bias], axis)
        return array

    return jax.tree.map(pad, (model.init(), model.weight_drift))


def _trimmed(posterior: TVARPosterior, order: int) -> TVARPosterior:
    """The inverse of `_padded`, for a posterior."""
    state = posterior.state
    mean, covariance = state.coefficients
    kept = np.r_[:order, state.order : len(mean)]
    return posterior._replace(
        coefficients=jax.tree.map(lambda x: x[..., :order], posterior.coefficients),
        state=state._replace(
            samples=state.samples.head(order),
            coefficients=MultivariateGaussian(mean[kept], covariance[kept][:, kept]),
        ),
    )
