"""Learning a loss from the gains that a listener prefers. Levels alone cannot reveal it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.filter import Filter, require_step_shape
from jaxhear.core.inputs import checked_count, split_missing
from jaxhear.core.module import parameter
from jaxhear.core.numerics import select
from jaxhear.inference import em
from jaxhear.inference.em import InverseGamma
from jaxhear.inference.gaussian import Gaussian, combine, surprise
from jaxhear.models.hlc.gain_filter import GainEstimate, GainFilter

__all__ = ["OnlineEM", "Preference", "PreferenceModel"]


class Preference(NamedTuple):
    """What a listener chose, in dB.

    Attributes:
        level: Of the input.
        gain: The one that they preferred for it.
    """

    level: Float[ArrayLike, "..."]
    gain: Float[ArrayLike, "..."]


class PreferenceModel(Filter):
    """Preferred gains are the output of `gain_filter` plus N(0, noise_variance).

    `fit` minimises their free energy through the filter. The gains show only the ratio of the
    filter's two variances, so leave one of them out of `trainable`.

    Args:
        gain_filter: Its loss is what the preferences identify.
        noise_variance: Of a preferred gain, in dB².
    """

    gain_filter: GainFilter
    noise_variance: Float[Array, "..."] = parameter(POSITIVE, default=1.0)

    def init(self) -> Gaussian:
        return self.gain_filter.init()

    def step(self, gain: Gaussian, x: Preference) -> tuple[Gaussian, GainEstimate]:
        gain, estimate = self.gain_filter.step(gain, jnp.asarray(x.level))
        preferred, observed = split_missing(jnp.asarray(x.gain))
        energy = surprise(Gaussian(estimate.mean, self.noise_variance), Gaussian(preferred, 0.0))
        scored = observed & jnp.isfinite(estimate.variance)
        return gain, estimate._replace(free_energy=energy.sum(where=scored))

    def check(self, xs: PyTree) -> None:
        _check_preference(self, xs, self.gain_filter.shape)


class LossBelief(NamedTuple):
    """The product of the messages that each parameter has had, with its mode as the estimate.

    Attributes:
        alpha, beta: About the `LinearLoss`.
        variance: About the observation variance.
    """

    alpha: Gaussian
    beta: Gaussian
    variance: InverseGamma


class LossEstimate(NamedTuple):
    """The estimates after a step.

    Attributes:
        alpha, beta, observation_variance: As in `LinearLoss` and `GainFilter`.
        free_energy: The step's surprise under the estimates before it.
    """

    alpha: Float[Array, "*time"]
    beta: Float[Array, "*time"]
    observation_variance: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class OnlineEM(Filter):
    """The paper's estimator of a `LinearLoss`, for s = alpha (s + g) + beta + N(0, variance).

    Each step iterates the E-messages of one preference and the M-step, then keeps the product.

    Args:
        alpha, beta: Where the estimates start, under flat priors.
        variance_shape, variance_scale: The inverse-Gamma prior of the variance.
        iterations: In each step.
    """

    alpha: Float[Array, ""] = parameter(default=4.5)
    beta: Float[Array, ""] = parameter(default=35.0)
    variance_shape: Float[Array, ""] = parameter(POSITIVE, default=2.0)
    variance_scale: Float[Array, ""] = parameter(POSITIVE, default=7.0)
    iterations: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        checked_count("iterations", self.iterations, 10_000)

    def init(self) -> LossBelief:
        flat = jnp.zeros(()) + jnp.inf
        variance = InverseGamma(self.variance_shape, self.variance_scale)
        return LossBelief(Gaussian(self.alpha, flat), Gaussian(self.beta, flat), variance)

    def step(self, prior: LossBelief, x: Preference) -> tuple[LossBelief, LossEstimate]:
        aided, observed = split_missing(jnp.asarray(x.level + x.gain))
        level = jnp.where(observed, x.level, 0)

        def iterate(belief: LossBelief, _: None) -> tuple[LossBelief, None]:
            alpha, beta, variance = belief.alpha.mean, belief.beta.mean, belief.variance.mode
            to_alpha = em.coefficient_message(
                Gaussian(jnp.where(aided == 0, 1, aided), 0.0),
                Gaussian(level - beta, 0.0),
                alpha,
                variance,
            )
            to_alpha = to_alpha._replace(variance=jnp.where(aided == 0, jnp.inf, to_alpha.variance))
            new_alpha = combine(prior.alpha, to_alpha)
            offset = Gaussian(level - new_alpha.mean * aided, 0.0)
            new_beta = combine(prior.beta, em.mean_message(offset, beta, variance))
            to_variance = em.variance_message(offset, new_beta.mean, variance)
            new_variance = em.combine_inverse_gamma(prior.variance, to_variance)
            return LossBelief(new_alpha, new_beta, new_variance), None

        posterior, _ = jax.lax.scan(iterate, prior, length=self.iterations)
        posterior = select(observed, posterior, prior)
        percept = Gaussian(prior.alpha.mean * aided + prior.beta.mean, prior.variance.mode)
        energy = jnp.where(observed, surprise(percept, Gaussian(level, 0.0)), 0)
        estimates = posterior.alpha.mean, posterior.beta.mean, posterior.variance.mode, energy
        return posterior, LossEstimate(*map(jnp.asarray, estimates))

    def check(self, xs: PyTree) -> None:
        _check_preference(self, xs, ())


def _check_preference(model: Filter, xs: PyTree, shape: tuple[int, ...]) -> None:
    if not isinstance(xs, Preference):
        raise ValueError(f"{type(model).__name__} takes a Preference(level, gain) as its data.")
    for values in xs:
        require_step_shape(model, values, shape)
