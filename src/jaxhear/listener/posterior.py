"""What `fit_hearing` returns: what is known of a listener, and what to ask them next."""

import itertools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.module import FloatLike, is_traced
from jaxhear.core.numerics import matmul, select
from jaxhear.core.summary import summary
from jaxhear.inference.mixture import Mixture
from jaxhear.listener import columns
from jaxhear.listener.model import (
    THRESHOLDS,
    Listener,
    interpolation_weights,
    listener_at,
    with_taste,
)
from jaxhear.listener.observations import GUESS, LAPSE, SPREAD, TEST_SD, Choices, psychometric
from jaxhear.models.hlc import Audiogram, Compensator
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES, HEARING_LEVELS

NOTHING_HEARD = (
    "The answers could be those of an ear that heard nothing, so it counts as not measured and "
    "gets no gain. Check the headphones and that yes and no are not swapped, or give more answers."
)

_NOTICEABLE_DB = 5.0
_TONE_LEVELS = np.arange(-60.0, 141.0)
_DIRECTIONS = np.array([x for x in itertools.product((-1, 0, 1), repeat=3) if x > (0, 0, 0)])
_DECIBEL_OF_TASTE = np.array([1, 1 / 1.6, 1 / 12])  # Each changes the gains by about 1 dB RMS.
_UNIT_STEPS = _DECIBEL_OF_TASTE * _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
_TASTE_STEPS = np.concatenate([2.5 * _UNIT_STEPS, 5 * _UNIT_STEPS])
_SIDES = np.array([1, -1, -1, 1, -1, 1, 1, -1])  # Thue and Morse's: no short habit follows it.

_PERCENTILE = 0.05
# The percentile lies 10 dB under the mean for an sd of 6 dB. Outside the frequencies of speech more
# is allowed, since a full test may stop at 500 and 4000 Hz.
_ALLOWANCE_DB = np.array([10.0 if 500 <= hz <= 4000 else 25.0 for hz in AUDIOMETRIC_FREQUENCIES])
_LEVELS = np.arange(HEARING_LEVELS.low, HEARING_LEVELS.high + 1)


class Tone(NamedTuple):
    """A tone to present.

    Attributes:
        frequency: In Hz.
        level: In dB HL.
    """

    frequency: Float[ArrayLike, "*batch"]
    level: Float[ArrayLike, "*batch"]


class Comparison(NamedTuple):
    """Two settings to present. Each is given as the listener for whom it would be just right.

    Attributes:
        a: `a.compensator(sample_rate)` makes the first sound.
        b: Likewise the second.
    """

    a: Listener
    b: Listener

    def answer(self, chose_a: Any, **settings: Any) -> Choices:
        """The evidence that A was chosen, or was not. `settings` go to `Choices`."""
        return Choices(self.a.speech_gains, self.b.speech_gains, chose_a, **settings)


class HearingFit(eqx.Module):
    """The posterior over one ear. After `batch`, each array has a leading axis of listeners.

    Attributes:
        audiogram: The mean thresholds, at the audiometric frequencies from 125 to 8000 Hz.
        sd: Their standard deviations in dB.
        listener: The mean of every unknown, with the `recruitment` and the `taste`.
        free_energy: A bound on -ln p(evidence), in nats. It is differentiable in the evidence.
        losses: The free energy after each step of the fit.
        unexplained: The fraction of the observations that contradict `listener`.
        posterior: The mixture over the vector of unknowns, which starts with the thresholds.
        measured: Whether the evidence is likelier from this ear than if no sound had reached it.
            If not, the `audiogram` is a guess, and the `compensator` gives no gain.
        one_sided: Whether nearly every choice was of the same letter.
        count: The number of observations.
    """

    audiogram: Audiogram
    sd: Float[Array, "*batch points"]
    listener: Listener
    free_energy: Float[Array, "*batch"]
    losses: Float[Array, "*batch steps"]
    unexplained: Float[Array, "*batch"]
    posterior: Mixture
    measured: Bool[ArrayLike, "*#batch"] = True
    one_sided: Bool[ArrayLike, "*#batch"] = False
    count: Float[ArrayLike, "*#batch"] = 0.0

    def __repr__(self) -> str:
        return summary(self)

    def sd_at(self, hz: FloatLike) -> Float[Array, "..."]:
        """The standard deviation in dB of the threshold at any frequencies from 125 to 8000 Hz."""
        return _sd_at(self.posterior, columns.checked("hz", hz, columns.FREQUENCY))

    def probability_heard(
        self,
        hz: FloatLike,
        level: FloatLike,
        *,
        spread: float = SPREAD,
        lapse: float = LAPSE,
        guess: float = GUESS,
    ) -> Float[Array, "..."]:
        """The chance of a yes to tones at `hz` and `level` dB HL. The rest is as in `Tones`."""
        hz = columns.checked("hz", hz, columns.FREQUENCY)
        level = columns.checked("level", level, columns.HEARING_LEVEL)
        return _probability_heard(self.posterior, hz, level, spread, lapse, guess)

    @property
    def cautious(self) -> Listener:
        """The listener for whom the aid is made: `listener`, with less loss where that is in doubt.

        No threshold from 500 to 4000 Hz is more than 10 dB above the posterior's 5th percentile,
        and no other more than 25 dB. An ear that is not `measured` has no loss, and `one_sided`
        choices add no gain.
        """
        return _cautious(self)

    def compensator(self, sample_rate: int, **limiter: Any) -> Compensator:
        """The compensator for `cautious`, with a warning if thin evidence has lowered its gain.

        Args:
            sample_rate: In Hz.
            **limiter: `limit` and `reference_level`, as for a `Compensator`.
        """
        cautious = self.cautious
        if not is_traced(cautious) and (warning := self._warning(cautious)):
            warnings.warn(warning, stacklevel=2)
        return cautious.compensator(sample_rate, **limiter)

    def _warning(self, cautious: Listener) -> str | None:
        if not np.all(self.measured):
            return NOTHING_HEARD if np.any(self.count) else None
        lowered = np.asarray(self.listener.thresholds) - np.asarray(cautious.thresholds)
        frequencies = np.asarray(self.audiogram.frequencies)[lowered > _NOTICEABLE_DB]
        if not frequencies.size:
            return None
        return (
            f"The evidence is thin at {', '.join(f'{hz:g}' for hz in frequencies)} Hz, so the aid "
            f"allows for up to {lowered.max():.0f} dB less loss than the fitted audiogram shows. "
            "More answers there will mend that."
        )

    def next_tone(
        self,
        frequencies: FloatLike = AUDIOMETRIC_FREQUENCIES,
        *,
        lowest: FloatLike = -10.0,
        highest: FloatLike = 100.0,
    ) -> Tone:
        """The tone whose answer would tell the most about the listener.

        It may be any amount above the last one. For a person, bound the rise yourself.

        Args:
            frequencies: Those to choose from, in Hz.
            lowest: The lowest level allowed in dB HL, for all frequencies or for each.
            highest: Likewise the highest.

        Returns:
            One of `frequencies`, and a level in whole dB.
        """
        frequencies = columns.checked("frequencies", frequencies, columns.FREQUENCY).reshape(-1)
        bounds = columns.rows(
            frequencies=(frequencies, columns.FREQUENCY),
            lowest=(lowest, columns.HEARING_LEVEL),
            highest=(highest, columns.HEARING_LEVEL),
        )
        if not is_traced(bounds) and not np.any(np.ceil(bounds[1]) <= np.asarray(bounds[2])):
            raise ValueError("There is no tone to choose: no frequency, or no level in the range.")
        index, level = _most_informative_tone(self.posterior, *bounds)
        if is_traced(index):
            return Tone(bounds[0][index], level)
        return Tone(frequencies[np.asarray(index)].tolist(), np.asarray(level).tolist())

    def next_comparison(self) -> Comparison:
        """The two settings whose comparison would tell the most about the listener's taste.

        They lie on either side of `cautious`, about 5 dB RMS from it at the most. Which of them is
        A changes with the `count`, so that a habit of choosing one letter favours neither.
        """
        return _most_informative_comparison(self)


def _for_each_listener(function: Any) -> Any:
    """Compile a function of a fit or a posterior, and map it over the batch axes of that."""

    @jax.jit
    def mapped(first: HearingFit | Mixture, *others: Any) -> Any:
        posterior = first.posterior if isinstance(first, HearingFit) else first
        if jnp.ndim(posterior.weights) > 1:
            return jax.vmap(lambda one: mapped(one, *others))(first)
        return function(first, *others)

    return mapped


def _thresholds_at(posterior: Mixture, hz: Float[Array, "*points"]) -> tuple[Array, Array, Array]:
    """Each component's weight, and its mean and variance of the threshold, along a last axis."""
    weights, means, covariances = map(jnp.asarray, posterior)
    shares = interpolation_weights(hz)
    covariances = covariances[:, THRESHOLDS, THRESHOLDS]
    variance = jnp.einsum("...i,kij,...j->...k", shares, covariances, shares, precision="highest")
    mean = matmul(shares, means[:, THRESHOLDS].T)
    return jnp.broadcast_to(weights, mean.shape), mean, variance


@_for_each_listener
def _sd_at(posterior: Mixture, hz: Array) -> Array:
    weight, mean, variance = _thresholds_at(posterior, hz)
    offset = mean - jnp.sum(weight * mean, axis=-1, keepdims=True)
    return jnp.sqrt(jnp.sum(weight * (variance + offset**2), axis=-1))


@_for_each_listener
def _probability_heard(
    posterior: Mixture, hz: Array, level: Array, spread: Array, lapse: Array, guess: Array
) -> Array:
    hz, level = jnp.broadcast_arrays(hz, level)
    weight, mean, variance = _thresholds_at(posterior, hz)
    above = (level[..., None] - mean) / jnp.sqrt(spread**2 + variance)
    return jnp.sum(weight * psychometric(above, guess, lapse), axis=-1)


@_for_each_listener
def _most_informative_tone(
    posterior: Mixture, frequencies: Array, lowest: Array, highest: Array
) -> tuple[Array, Array]:
    levels = jnp.asarray(_TONE_LEVELS, float)
    weight, mean, variance = (x[:, None] for x in _thresholds_at(posterior, frequencies))
    densities = jax.scipy.stats.norm.pdf(levels[None, :, None], mean, jnp.sqrt(variance + 0.25))
    beliefs = jnp.sum(weight * densities, axis=2)  # of the threshold, on the grid of levels
    chances = psychometric((levels[None] - levels[:, None]) / SPREAD, GUESS, LAPSE)
    information = _information(beliefs / beliefs.sum(axis=1, keepdims=True), chances)
    allowed = (levels[None] >= lowest[:, None]) & (levels[None] <= highest[:, None])
    index, step = jnp.divmod(jnp.where(allowed, information, -1).argmax(), len(levels))
    return index, levels[step]


@_for_each_listener
def _most_informative_comparison(fit: HearingFit) -> Comparison:
    posterior, centre = fit.posterior, _cautious(fit)

    def either_side(step: Array) -> Comparison:
        return Comparison(*(with_taste(centre, centre.taste + x) for x in (step, -step)))

    def chance_of_a(unknowns: Array, step: Array) -> Array:
        choice = jax.tree.map(lambda x: x[0], either_side(step).answer(True))
        return jnp.exp(choice.log_likelihood(listener_at(unknowns, centre.rule)))

    (weights, points), steps = posterior.quadrature(), jnp.asarray(_TASTE_STEPS, float)
    chances = jax.vmap(jax.vmap(chance_of_a, (None, 0)), (0, None))(points, steps)
    side = jnp.asarray(_SIDES, float)[jnp.asarray(fit.count, int) % len(_SIDES)]
    return either_side(side * steps[_information(weights, chances).argmax()])


def _information(
    beliefs: Float[Array, "... cases"], chances: Float[Array, "cases questions"]
) -> Float[Array, "... questions"]:
    """The mutual information of the case and the answer to each question, in nats."""

    def entropy(chance: Array) -> Array:
        return entr(chance) + entr(1 - chance)

    return entropy(matmul(beliefs, chances)) - matmul(beliefs, entropy(chances))


@_for_each_listener
def _cautious(fit: HearingFit) -> Listener:
    """The mean, with each threshold lowered to within the allowance of its low percentile.

    Thin evidence thus gives less gain, never more. The other unknowns move with the thresholds as
    the posterior says that they would. So where a person has shown the gains that they like, their
    taste makes up for the lower thresholds.
    """
    mean, posterior = fit.listener, fit.posterior
    bound = jnp.maximum(_low_thresholds(posterior) + jnp.asarray(_ALLOWANCE_DB, float), 0)
    thresholds = jnp.minimum(mean.thresholds, bound)
    centre, covariance = posterior.moments()
    spread = covariance[THRESHOLDS, THRESHOLDS] + TEST_SD**2 * jnp.eye(len(thresholds))
    shift = jnp.linalg.solve(spread, thresholds - mean.thresholds)
    unknowns = centre + matmul(covariance[:, THRESHOLDS], shift)
    listener = listener_at(unknowns.at[THRESHOLDS].set(thresholds), mean.rule)

    liked, prescribed = (with_taste(listener, x) for x in (listener.taste, jnp.zeros(3)))
    is_louder = jnp.any(liked.speech_gains > prescribed.speech_gains + 1)
    listener = select(fit.one_sided & is_louder, prescribed, liked)
    unaided = Listener(jnp.zeros_like(thresholds), rule=mean.rule)
    return select(fit.measured, listener, unaided)


def _low_thresholds(posterior: Mixture) -> Float[Array, " points"]:
    weights, means, covariances = map(jnp.asarray, posterior)
    sds = jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))
    levels = jnp.asarray(_LEVELS, float)
    below = norm.cdf(levels[None, None], means[:, THRESHOLDS, None], sds[:, THRESHOLDS, None])
    chances = jnp.sum(weights[:, None, None] * below, axis=0)
    return jax.vmap(lambda chance: jnp.interp(_PERCENTILE, chance, levels))(chances)
