"""A prescription by gradient: the most intelligible gains that are no louder than normal.

NAL-NL2 was derived in that way, once for all ears. Here it is done for each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.loops import outer_loop
from jaxhear.core.numerics import matmul
from jaxhear.dsp.levels import db_to_power
from jaxhear.models.hlc import intelligibility as sii
from jaxhear.models.hlc.audiogram import Audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES, BAND_OCTAVES, band_shares, speech_thirds
from jaxhear.models.hlc.cochlea import Cochlea

__all__ = ["SPEECH_LEVELS", "Prices", "optimise_gains"]

SPEECH_LEVELS = (50.0, 65.0, 80.0, 95.0)
"""The levels in dB SPL of the speech for which gains are found."""

_SHARES = band_shares(sii.THIRDS)
_SPEECH = np.stack([speech_thirds(level)[4:22] for level in SPEECH_LEVELS])  # 160 to 8000 Hz
_SYLLABLES_DB = 4.0  # Speech owes its loudness to the syllables, which are above its mean level.
_STEPS, _MOMENTUM, _CURVATURE = 50, 0.8, 5e-4


class Prices(NamedTuple):
    """What the optimum gives up in the logarithm of the index, for each dB² of three costs.

    Without them it would take any gain that costs no loudness, however little it helped.
    experiments/hlc/fit_prices.py chooses the defaults, for their likeness to NAL-NL2.

    Attributes:
        gain: Of a band's gain at 1 kHz, divided by its loss in dB.
        bass: The factor on that for each octave lower, where most noise lies.
        slope: Of the step in gain from a band to the next, beyond what follows the loss.
        compression: Of the step in gain from a level of speech to the next.
        following: The share of a step in the loss that the gain follows at no price.
        softness: The dB over which speech becomes audible at a band's threshold.
    """

    gain: ArrayLike = 3.3e-3
    bass: ArrayLike = 1.37
    slope: ArrayLike = 1.15e-3
    compression: ArrayLike = 2.1e-4
    following: ArrayLike = 0.31
    softness: ArrayLike = 4.9


_PRICES = Prices()


@jax.jit
def optimise_gains(audiogram: Audiogram, prices: Prices = _PRICES) -> Float[Array, "levels bands"]:
    """The gain in dB of each band, for average speech at each of `SPEECH_LEVELS`.

    They maximise the desensitised speech intelligibility index, less the `prices`, while the
    `Cochlea` finds the speech no louder than a normal ear finds it unaided.

    >>> from jaxhear import Audiogram
    >>> optimise_gains(Audiogram.standard("N3"))[1, ::3].round().tolist()
    [8.0, 13.0, 21.0, 23.0]
    """
    thresholds, loss = (jnp.maximum(audiogram.at(hz), 0) for hz in (sii.THIRDS, BAND_CENTRES))
    speech, filters = jnp.asarray(_SPEECH, float), Cochlea.filters(sii.THIRDS)
    dearness = (prices.gain / prices.bass ** jnp.asarray(BAND_OCTAVES, float) / (loss + 1e-4))[None]

    def log_index(gains: Array, speech: Array) -> Array:
        aided = speech + matmul(gains, _SHARES) - jnp.asarray(10 * np.log10(sii.BANDWIDTHS), float)
        above = sii.sensation_levels(aided, jnp.full_like(aided, sii.QUIET), thresholds)
        low, high = (jax.nn.softplus(x / prices.softness) for x in (above, above - 30))
        heard = sii.desensitise((low - high) * prices.softness / 30, thresholds)
        return jnp.log(sii.band_audibility(aided, heard).sum())

    def excess(gains: Array, speech: Array) -> Array:
        """The logarithm of the aided loudness over the normal one."""
        plain = db_to_power(speech + _SYLLABLES_DB)
        aided = Cochlea(audiogram).loudness(filters, plain * db_to_power(matmul(gains, _SHARES)))
        return jnp.log(aided / Cochlea().loudness(filters, plain))

    def cost(gains: Array) -> Array:
        shape = gains - prices.following * loss[None]
        slope, compression = (jnp.sum(jnp.diff(shape, axis=axis) ** 2) for axis in (1, 0))
        steps = prices.slope * slope + prices.compression * compression
        return jnp.sum(dearness * gains**2) + steps - jax.vmap(log_index)(gains, speech).sum()

    size = 1 / (2 * dearness + 8 * (prices.slope + prices.compression) + _CURVATURE)

    def step(last_two: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """An accelerated gradient step, projected onto the tangent of the limit on loudness."""
        before, gains = last_two
        ahead = gains + _MOMENTUM * (gains - before)
        wanted = jnp.maximum(ahead - size * jax.grad(cost)(ahead), 0)
        over, rise = jax.vmap(jax.value_and_grad(excess))(wanted, speech)
        back = jnp.where(wanted > 0, size * rise, 0)
        far = jnp.maximum(over, 0) / (jnp.sum(back * rise, axis=1) + 1e-6)
        return (gains, jnp.maximum(wanted - far[:, None] * back, 0)), None

    start = jnp.broadcast_to(loss / 2, (len(speech), len(loss)))
    return outer_loop(step, (start, start), length=_STEPS)[0][1]
