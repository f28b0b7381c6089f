"""The Gaussian scale node, c ~ CN(0, exp ξ), whose coefficient c is seen through noise.

The rules are section 4 of van Erp, Şenöz and de Vries, "Variational Log-Power Spectral Tracking".
All act elementwise, and on logarithms, so that no level of audio overflows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.inference.gaussian import Gaussian, Values, combine

__all__ = [
    "FLOOR",
    "RULES",
    "Observation",
    "node_energy",
    "posterior",
    "sum_product_message",
    "variational_message",
]

RULES = (
    "free-energy",
    "vb-quadrature",
    "vb-laplace-marginal",
    "vb-laplace-message",
    "sp-quadrature",
    "sp-laplace-marginal",
    "sp-laplace-message",
)

FLOOR = math.log(1e-4)
"""Every coefficient is given this log-power, relative to the noise, on top of its own. Without it
the log-power of digital silence falls for ever."""

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class Observation(NamedTuple):
    """The message CN(z, r) that reaches c from the data.

    Attributes:
        log_power, log_noise: ln |z|² and ln r.
    """

    log_power: Values
    log_noise: Values


def posterior(prior: Gaussian, seen: Observation, rule: str, iterations: int) -> Gaussian:
    """Update the belief about the log-power.

    Args:
        prior: The belief from everything but this node.
        seen: The data.
        rule: One of `RULES`.
        iterations: How often a variational rule updates q(c) and q(ξ).

    Returns:
        q(ξ).
    """
    if rule == "sp-laplace-message":
        return combine(prior, _sum_product_laplace_message(seen))
    if rule.startswith("sp"):
        mode = _sum_product_mode(prior, seen)
        if rule == "sp-laplace-marginal":
            return mode
        return _moments(prior, lambda xi: sum_product_message(xi, seen), mode)

    def update(log_moment: Array, _: None) -> tuple[Array, Gaussian]:
        belief = _variational_posterior(prior, log_moment, rule)
        return _log_second_moment(belief.mean - belief.variance / 2, seen), belief

    _, beliefs = jax.lax.scan(update, jnp.logaddexp(*seen), length=iterations)
    return jax.tree.map(lambda x: x[-1], beliefs)


def node_energy(belief: Gaussian, seen: Observation) -> Float[Array, "..."]:
    """The average energy of this node and of the noise, less the entropy of the best q(c).

    Args:
        belief: q(ξ).
        seen: The data.

    Returns:
        The energy in nats.
    """
    log_scale = belief.mean - belief.variance / 2  # 1 / E[exp -ξ], the variance in eq. 13
    return math.log(math.pi) + belief.variance / 2 - sum_product_message(log_scale, seen)


def sum_product_message(xi: Values, seen: Observation) -> Float[Array, "..."]:
    """The logarithm of eq. 11, in a form that float32 can hold, with the floor.

    Args:
        xi: The log-power.
        seen: The data.

    Returns:
        The log-message at `xi`, less a constant.
    """
    log_total = jnp.logaddexp(xi, seen.log_noise)
    return -log_total - _exp(seen.log_power - log_total) - _exp(seen.log_noise + FLOOR - xi)


def variational_message(xi: Values, log_moment: Values) -> Values:
    """The logarithm of eq. 14.

    Args:
        xi: The log-power.
        log_moment: ln E|c|².

    Returns:
        The log-message at `xi`, less a constant.
    """
    return -xi - _exp(log_moment - xi)


def _variational_posterior(prior: Gaussian, log_moment: Values, rule: str) -> Gaussian:
    if rule == "vb-laplace-message":
        return combine(prior, Gaussian(log_moment, jnp.ones_like(log_moment)))  # eq. 16b
    fit = stationary_point(prior, log_moment, spread=rule == "free-energy")
    if rule == "vb-quadrature":
        return _moments(prior, lambda xi: variational_message(xi, log_moment), fit)
    return fit


def _log_second_moment(log_scale: Values, seen: Observation) -> Array:
    """ln E|c|² under q(c) = CN(G z, G r), where G is the Wiener gain."""
    log_gain = jax.nn.log_sigmoid(log_scale - seen.log_noise)
    log_variance = seen.log_noise + jnp.logaddexp(log_gain, FLOOR)
    return jnp.logaddexp(2 * log_gain + seen.log_power, log_variance)


def stationary_point(prior: Gaussian, log_moment: Values, *, spread: bool) -> Gaussian:
    """The Laplace fit to the marginal, or with `spread` the Gaussian of least free energy.

    Both have the variance V = v / (1 + W), where W + ln W = ln(v E|c|²) + v - m, plus V / 2 with
    `spread`. Newton's method finds ln W from an upper bound.
    """
    peak = log_moment + jnp.log(prior.variance)
    target, half = peak + prior.variance - prior.mean, prior.variance * (0.5 if spread else 0.0)

    def newton(log_w: Array) -> Array:
        w = jnp.exp(log_w)
        widening = half / (1 + w)
        return log_w - (w + log_w - target - widening) / (1 + w + widening * w / (1 + w))

    bound = (target - 1 + jnp.sqrt((target + 1) ** 2 + 4 * half)) / 2
    log_w = jnp.minimum(target + half, jnp.log(jnp.maximum(bound, 1)))
    # Two steps from a root have that root's first and second derivatives.
    log_w = newton(newton(jax.lax.stop_gradient(newton(newton(log_w)))))
    shrinkage = jax.nn.sigmoid(-log_w)
    return Gaussian(peak - log_w + half * shrinkage, prior.variance * shrinkage)


def _sum_product_laplace_message(seen: Observation) -> Gaussian:
    """Eq. 16a. A power that the noise explains gives a message with no mode, taken as flat."""
    has_mode = seen.log_power > seen.log_noise + 1e-4
    share = -jnp.expm1(jnp.where(has_mode, seen.log_noise - seen.log_power, -1))
    return Gaussian(seen.log_power + jnp.log(share), jnp.where(has_mode, share**-2, jnp.inf))


def _sum_product_mode(prior: Gaussian, seen: Observation) -> Gaussian:
    """The Laplace fit at the higher of the modes near the data and near the prior."""

    def log_density(xi: Values) -> Values:
        return sum_product_message(xi, seen) - (xi - prior.mean) ** 2 / (2 * prior.variance)

    def climb(start: Values) -> Gaussian:
        def newton(fit: Gaussian, _: None) -> tuple[Gaussian, None]:
            slope_at = jax.grad(lambda xi: jnp.sum(log_density(xi)))
            slope, bend = jax.jvp(slope_at, (fit.mean,), (jnp.ones_like(start),))
            variance = 1 / jnp.maximum(-bend, 0.1 / prior.variance)
            moves = jnp.clip(variance * slope, -4, 4)
            best, height = fit.mean + moves, log_density(fit.mean + moves)
            overshot = (height < log_density(fit.mean)) & (jnp.abs(moves) > 0.1)
            return Gaussian(jnp.where(overshot, fit.mean + moves / 8, best), variance), None

        return jax.lax.scan(newton, Gaussian(start, jnp.ones_like(start)), length=12)[0]

    def fit_to(log_moment: Values) -> Values:
        return stationary_point(prior, log_moment, spread=False).mean

    lowest = jnp.maximum(prior.mean, fit_to(seen.log_noise + FLOOR))
    highest = fit_to(jnp.logaddexp(*seen))
    fits = jax.vmap(climb)(jnp.stack([highest, jnp.minimum(lowest, highest)]))
    heights = jnp.asarray(jax.vmap(log_density)(fits.mean))
    return jax.tree.map(lambda x: jnp.where(heights[0] >= heights[1], x[0], x[1]), fits)


def _moments(prior: Gaussian, log_message: Callable[[Values], Values], fit: Gaussian) -> Gaussian:
    """Moments of the marginal by Gauss-Hermite quadrature (eq. 17).

    The points are centred on `fit` and then on the first result. Centred on a broad prior, as in
    eq. 18, they would all miss the message.
    """
    shape = (-1,) + (1,) * jnp.ndim(fit.mean)
    points = jnp.asarray(_POINTS, float).reshape(shape)
    log_weights = jnp.asarray(np.log(_WEIGHTS) + _POINTS**2 / 2, float).reshape(shape)

    def log_density(xi: Values) -> Values:
        return log_message(xi) - (xi - prior.mean) ** 2 / (2 * prior.variance)

    def refine(fit: Gaussian, _: None) -> tuple[Gaussian, None]:
        offsets = points * jnp.sqrt(fit.variance)[None]
        heights = jax.vmap(lambda offset: log_density(fit.mean + offset))(offsets)
        weights = jax.nn.softmax(log_weights + heights, axis=0)
        shift = jnp.sum(weights * offsets, axis=0)
        variance = jnp.sum(weights * (offsets - shift[None]) ** 2, axis=0)
        return Gaussian(fit.mean + shift, jnp.maximum(variance, fit.variance / 100)), None

    return jax.lax.scan(refine, Gaussian(fit.mean, jnp.minimum(fit.variance, 9)), length=2)[0]


def _exp(x: Values) -> Array:
    """exp(x), short of overflow. A density of exp(-exp 60) is zero anyway."""
    return jnp.exp(jnp.minimum(x, 60))
