"""The listener for whom an aid is made. Thin evidence gives less gain, never more."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.numerics import matmul
from jaxhear.inference.mixture import Mixture
from jaxhear.listener.model import THRESHOLDS, Listener, listener_at, with_taste
from jaxhear.listener.observations import TEST_SD
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES, HEARING_LEVELS

_PERCENTILE = 0.05
# The percentile lies 10 dB under the mean for an sd of 6 dB. Outside the frequencies of speech more
# is allowed, since a full test may stop at 500 and 4000 Hz.
_ALLOWANCE_DB = np.array([10.0 if 500 <= hz <= 4000 else 25.0 for hz in AUDIOMETRIC_FREQUENCIES])
_LEVELS = np.arange(HEARING_LEVELS.low, HEARING_LEVELS.high + 1)


def cautious_listener(
    mean: Listener,
    posterior: Mixture,
    measured: Bool[ArrayLike, ""],
    one_sided: Bool[ArrayLike, ""],
) -> Listener:
    """`mean`, with each threshold lowered to within the allowance of its low percentile.

    The other unknowns move with the thresholds as the posterior says that they would. So where a
    person has shown the gains that they like, their taste makes up for the lower thresholds.
    """
    bound = jnp.maximum(_low_thresholds(posterior) + jnp.asarray(_ALLOWANCE_DB, float), 0)
    thresholds = jnp.minimum(mean.thresholds, bound)
    centre, covariance = posterior.moments()
    spread = covariance[THRESHOLDS, THRESHOLDS] + TEST_SD**2 * jnp.eye(len(thresholds))
    shift = jnp.linalg.solve(spread, thresholds - mean.thresholds)
    unknowns = centre + matmul(covariance[:, THRESHOLDS], shift)
    listener = listener_at(unknowns.at[THRESHOLDS].set(thresholds), mean.rule)

    liked, prescribed = (with_taste(listener, x) for x in (listener.taste, jnp.zeros(3)))
    is_louder = jnp.any(liked.speech_gains > prescribed.speech_gains + 1)
    listener = _either(one_sided & is_louder, prescribed, liked)
    unaided = Listener(jnp.zeros_like(thresholds), rule=mean.rule)
    return _either(measured, listener, unaided)


def _low_thresholds(posterior: Mixture) -> Float[Array, " points"]:
    weights, means, covariances = map(jnp.asarray, posterior)
    sds = jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))
    levels = jnp.asarray(_LEVELS, float)
    below = norm.cdf(levels[None, None], means[:, THRESHOLDS, None], sds[:, THRESHOLDS, None])
    chances = jnp.sum(weights[:, None, None] * below, axis=0)
    return jax.vmap(lambda chance: jnp.interp(_PERCENTILE, chance, levels))(chances)


def _either(condition: Bool[ArrayLike, ""], yes: Listener, no: Listener) -> Listener:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
