"""The kinds of evidence about a listener. Each is the likelihood of one observation."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxhear.core.module import Module
from jaxhear.dsp.levels import power_to_db
from jaxhear.listener import columns
from jaxhear.listener.model import Listener, band_weights
from jaxhear.models.hlc import ZurekDeslogeLoss, normal_threshold

Column = Float[Array, "*trials"]

SPREAD, LAPSE, GUESS = 4.0, 0.02, 0.02
TEST_SD = 4.0

# From people's loudness contours, by experiments/listener/ratings.py. Their ratings catch up with a
# normal ear's at a higher level than the one to which an aid restores loudness.
_TYPICAL_SPAN, _TYPICAL_BEND, _LATER_RECRUITMENT = 0.22, 0.7, 1.35
_UNLIKELY = 0.05
_OUTLYING_SD = 2.5


class Observations(Module):
    """Evidence for `fit_hearing`. To add a kind, subclass this and write `log_likelihood`.

    Each array field has a row for each observation, or is one number for them all. A row with a
    NaN is missing.

    >>> import jax, jaxhear
    >>> class HearsSpeech(jaxhear.listener.Observations):
    ...     level: jax.Array = jaxhear.parameter()
    ...     def log_likelihood(self, listener):
    ...         return jax.nn.log_sigmoid((self.level - listener.threshold(1000.0)) / 3)
    >>> bool(jaxhear.fit_hearing(HearsSpeech([10.0])).audiogram.at(1000) < 10)
    True
    """

    @abc.abstractmethod
    def log_likelihood(self, listener: Listener) -> Float[Array, ""]:
        """ln p(observation | listener), differentiable in `listener`. `self` holds one row."""

    def contradicts(self, listener: Listener) -> Bool[Array, ""]:
        """Whether this row would be a surprise from `listener`. A density overrides this."""
        return self.log_likelihood(listener) < np.log(_UNLIKELY)

    def log_likelihood_unheard(self) -> Float[Array, ""]:
        """ln p(observation | no sound reaches the ear). By default it could not be made so."""
        return jnp.array(-jnp.inf)


class Tones(Observations):
    """Answers to "did you hear that?", under a probit psychometric function.

    Args:
        frequency: Of each tone, from 125 to 8000 Hz.
        level: Of each tone, in dB HL.
        heard: Whether the answer was yes or, in a forced choice, correct.
        spread: The standard deviation of the psychometric function, in dB.
        lapse: The chance of missing a tone far above the threshold.
        guess: The chance of a yes far below it: 1/3 in a forced choice among three.
    """

    frequency: Column
    level: Column
    heard: Column
    spread: Column
    lapse: Column
    guess: Column

    def __init__(
        self,
        frequency: Any = (),
        level: Any = (),
        heard: Any = (),
        *,
        spread: Any = SPREAD,
        lapse: Any = LAPSE,
        guess: Any = GUESS,
    ) -> None:
        self.frequency, self.level, self.heard, self.spread, self.lapse, self.guess = columns.rows(
            frequency=(frequency, columns.FREQUENCY),
            level=(level, columns.HEARING_LEVEL),
            heard=(heard, columns.YES_OR_NO),
            spread=(spread, columns.WIDTH),
            lapse=(lapse, columns.RATE),
            guess=(guess, columns.RATE),
        )

    def log_likelihood(self, listener: Listener) -> Float[Array, ""]:
        above = (self.level - listener.threshold(self.frequency)) / self.spread
        return _log_chance(self.heard, psychometric(above, self.guess, self.lapse))

    def log_likelihood_unheard(self) -> Float[Array, ""]:
        return _log_chance(self.heard, self.guess)


class LoudnessRatings(Observations):
    """Ratings of narrow-band sounds, from 1 for "cannot hear" to `categories` for "too loud".

    The rating is an ordered probit of the level that the listener's loss lets them perceive.

    Args:
        frequency: Of each sound, from 125 to 8000 Hz.
        level: Of each sound, in dB SPL.
        category: The rating.
        categories: The number of categories on the scale.
        lapse: The chance of a rating at random.
    """

    frequency: Column
    level: Column
    category: Column
    categories: Column
    lapse: Column

    def __init__(
        self, frequency: Any, level: Any, category: Any, *, categories: int = 11, lapse: Any = LAPSE
    ) -> None:
        self.frequency, self.level, self.category, self.categories, self.lapse = columns.rows(
            frequency=(frequency, columns.FREQUENCY),
            level=(level, columns.SOUND_LEVEL),
            category=(category, columns.categories(categories)),
            categories=(categories, columns.categories(categories)),
            lapse=(lapse, columns.RATE),
        )

    def log_likelihood(self, listener: Listener) -> Float[Array, ""]:
        loudness, scatter = self.loudness(listener)
        lower, upper = (
            _phi(((self.category - side) / (self.categories - 2) - loudness) / scatter)
            for side in (2, 1)
        )
        chance = jnp.where(self.category < self.categories, upper, 1)
        chance -= jnp.where(self.category > 1, lower, 0)
        return _log_chance(1.0, (1 - self.lapse) * chance + self.lapse / self.categories)

    def loudness(self, listener: Listener) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Its mean and standard deviation, where 0 is just heard and 1 is just too loud.

        It is a line plus a cubic in the level perceived, and goes on falling below the threshold.
        """
        span, bend, scatter = listener.rating_style
        top, level = listener.recruitment, self.level - normal_threshold(self.frequency)
        loss = ZurekDeslogeLoss(listener.threshold(self.frequency), _LATER_RECRUITMENT * top)
        perceived, cubic = loss(level) / 110, jax.nn.sigmoid(bend + _TYPICAL_BEND)
        heard = jnp.exp(span + _TYPICAL_SPAN) * ((1 - cubic) * perceived + cubic * perceived**3)
        return heard + jnp.minimum(level - loss.threshold, 0) / 80, 0.08 * jnp.exp(scatter)

    def contradicts(self, listener: Listener) -> Bool[Array, ""]:
        return self.log_likelihood(listener) < jnp.log(4 * _UNLIKELY / self.categories)

    def log_likelihood_unheard(self) -> Float[Array, ""]:
        deliberate = jnp.where(self.category == 1, 1 - self.lapse, 0)
        return _log_chance(1.0, deliberate + self.lapse / self.categories)


class PreferredGains(Observations):
    """The gains that the listener set for themselves, with Gaussian errors.

    Args:
        frequency: From 125 to 8000 Hz.
        level: The input level of the tone or narrow band, heard on its own, in dB SPL.
        gain: In dB.
        sd: The standard deviation of a setting, in dB.
    """

    frequency: Column
    level: Column
    gain: Column
    sd: Column

    def __init__(self, frequency: Any, level: Any, gain: Any, *, sd: Any = 4.0) -> None:
        self.frequency, self.level, self.gain, self.sd = columns.rows(
            frequency=(frequency, columns.FREQUENCY),
            level=(level, columns.SOUND_LEVEL),
            gain=(gain, columns.GAIN),
            sd=(sd, columns.WIDTH),
        )

    def log_likelihood(self, listener: Listener) -> Float[Array, ""]:
        return norm.logpdf(self.gain, self._liked(listener), self.sd)

    def contradicts(self, listener: Listener) -> Bool[Array, ""]:
        return jnp.abs(self.gain - self._liked(listener)) > _OUTLYING_SD * self.sd

    def _liked(self, listener: Listener) -> Float[Array, ""]:
        weights = band_weights(self.frequency)
        return jnp.sum(weights * listener.band_gains(self.level + power_to_db(weights + 1e-12)))


class Choices(Observations):
    """Choices between two settings of any aid, A and B, heard on the same speech.

    The listener tends to choose the setting whose gains are nearer, in RMS, to those that they
    like. `Comparison.answer` makes these.

    Args:
        a: Setting A's gains in dB, for speech at 50, 65 and 80 dB SPL in each of the ten bands.
        b: Setting B's.
        chose_a: Whether A was chosen.
        spread: The lead in dB RMS at which the nearer setting is chosen five times in six.
        lapse: The chance of choosing the setting that is clearly worse.
    """

    a: Float[Array, "*trials 3 bands"]
    b: Float[Array, "*trials 3 bands"]
    chose_a: Column
    spread: Column
    lapse: Column

    def __init__(
        self, a: Any, b: Any, chose_a: Any, *, spread: Any = 2.0, lapse: Any = LAPSE
    ) -> None:
        self.chose_a, self.spread, self.lapse = columns.rows(
            chose_a=(chose_a, columns.YES_OR_NO),
            spread=(spread, columns.WIDTH),
            lapse=(lapse, columns.RATE),
        )
        self.a, self.b = (columns.gain_tables(table, self.chose_a.shape) for table in (a, b))

    def log_likelihood(self, listener: Listener) -> Float[Array, ""]:
        liked = listener.speech_gains
        to_a, to_b = (jnp.sqrt(jnp.mean((x - liked) ** 2) + 1e-2) for x in (self.a, self.b))
        chance = psychometric((to_b - to_a) / self.spread, self.lapse, self.lapse)
        return _log_chance(self.chose_a, chance)

    def log_likelihood_unheard(self) -> Float[Array, ""]:
        return jnp.log(0.5)


class Thresholds(Observations):
    """A measured audiogram, with Gaussian errors. A point with no response is a lower bound.

    Args:
        frequency: From 125 to 8000 Hz.
        level: The threshold in dB HL or, with no response, the highest level that was presented.
        responded: False where there was no response.
        sd: The standard deviation of the test's error, in dB.
    """

    frequency: Column
    level: Column
    responded: Column
    sd: Column

    def __init__(
        self, frequency: Any, level: Any, responded: Any = True, *, sd: Any = TEST_SD
    ) -> None:
        self.frequency, self.level, self.responded, self.sd = columns.rows(
            frequency=(frequency, columns.FREQUENCY),
            level=(level, columns.HEARING_LEVEL),
            responded=(responded, columns.YES_OR_NO),
            sd=(sd, columns.WIDTH),
        )

    def log_likelihood(self, listener: Listener) -> Float[Array, ""]:
        error = (listener.threshold(self.frequency) - self.level) / self.sd
        measured = norm.logpdf(error) - jnp.log(self.sd)
        return jnp.where(self.responded > 0, measured, norm.logcdf(error))

    def contradicts(self, listener: Listener) -> Bool[Array, ""]:
        error = (listener.threshold(self.frequency) - self.level) / self.sd
        return jnp.where(self.responded > 0, jnp.abs(error), -error) > _OUTLYING_SD

    def log_likelihood_unheard(self) -> Float[Array, ""]:
        return jnp.where(self.responded > 0, -jnp.inf, 0.0)


def psychometric(above: Float[Array, "..."], guess: Any, lapse: Any) -> Float[Array, "..."]:
    """The chance of a yes, `above` standard deviations over the threshold."""
    return guess + (1 - guess - lapse) * _phi(above)


def _phi(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal distribution function. Lapses hide its far tails, so the cheaper erf will do."""
    return (1 + jax.lax.erf(x / 2**0.5)) / 2


def _log_chance(yes: Float[Array, ""] | float, chance: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.log(jnp.maximum(jnp.where(yes > 0, chance, 1 - chance), 1e-7))
