"""The unknowns of one ear, what they imply, and their prior."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.module import FloatLike, Module, parameter
from jaxhear.core.numerics import matmul
from jaxhear.dsp.filterbank import FilterBank
from jaxhear.inference.mixture import Mixture
from jaxhear.models.hlc import (
    BAND_CENTRES,
    Audiogram,
    Compensator,
    ZurekDeslogeLoss,
    adjustment,
    prescribe,
    speech_levels,
)
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES, interpolate, population
from jaxhear.models.hlc.optimised import optimise_gains
from jaxhear.models.hlc.restoration import RecruitingRestoration
from jaxhear.models.hlc.stage import COMPRESSIONS, LEVELS, TILTS

SPEECH_LEVELS = (50.0, 65.0, 80.0)
"""The levels in dB SPL of the soft, normal and loud speech for which a setting is described."""

THRESHOLDS = slice(0, len(AUDIOMETRIC_FREQUENCIES))
"""Where the thresholds lie in the vector of unknowns."""

TASTE_SD = (5.0, 2.5, 0.25)
"""The prior's standard deviations of level, tilt and compression."""

_RECRUITMENT, _LOG_RECRUITMENT_SD = 105.0, 0.12
_RATING_STYLE_SD = (0.23, 0.7, 0.3)  # The first two are from experiments/listener/ratings.py.
_MOST_TASTE = 0.99 * np.array([LEVELS.high, TILTS.high, COMPRESSIONS.high])


class Listener(Module):
    """One ear of one person: all that their answers can depend on.

    Attributes:
        thresholds: In dB HL, at the eleven audiometric frequencies from 125 to 8000 Hz.
        recruitment: The level in dB HL at which loudness has caught up with a normal ear's.
        taste: The level, tilt and compression that they like on top of `rule`, as in
            `Compensator.adjusted`.
        rating_style: How they use a scale of loudness: its span, its bend and their scatter.
            Zeros stand for a typical person.
        rule: The gain rule from which their taste departs.
        table: For the rule "optimised", its gains, if they need not be found again.
    """

    ADDED_FIELDS: ClassVar = {"table": None}

    thresholds: Float[Array, "*batch points"] = parameter()
    recruitment: Float[Array, "*batch"] = parameter(default=_RECRUITMENT)
    taste: Float[Array, "*batch 3"] = parameter(default=(0.0, 0.0, 0.0))
    rating_style: Float[Array, "*batch 3"] = parameter(default=(0.0, 0.0, 0.0))
    rule: str = eqx.field(static=True, default="restoration")
    table: Any = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.thresholds.shape[-1:] != (len(AUDIOMETRIC_FREQUENCIES),):
            raise ValueError(
                f"A listener has a threshold at each of {AUDIOMETRIC_FREQUENCIES} Hz. "
                "`Listener.with_audiogram` takes any others."
            )

    @classmethod
    def with_audiogram(cls, audiogram: Audiogram, **others: Any) -> "Listener":
        """The listener with these thresholds. `others` are any of the other attributes."""
        return cls(audiogram.at(AUDIOMETRIC_FREQUENCIES), **others)

    @property
    def audiogram(self) -> Audiogram:
        """The thresholds with their frequencies."""
        frequencies = np.broadcast_to(AUDIOMETRIC_FREQUENCIES, self.thresholds.shape)
        return Audiogram(frequencies, self.thresholds)

    def threshold(self, frequency: FloatLike) -> Float[Array, ""]:
        """The threshold in dB HL at one frequency in Hz."""
        return matmul(interpolation_weights(frequency), self.thresholds)

    def loss(self, frequency: FloatLike) -> ZurekDeslogeLoss:
        """The map from a level to the level perceived, both in dB HL, at one frequency in Hz."""
        return ZurekDeslogeLoss(self.threshold(frequency), self.recruitment)

    def band_gains(self, levels: Float[Array, " bands"]) -> Float[Array, " bands"]:
        """The gains in dB that they like for steady band `levels` in dB SPL."""
        stage = self._prescription(FilterBank(16000))
        gains = stage.gains(levels) + adjustment(levels, *self.taste)
        return jnp.minimum(gains, stage.gain_ceiling)

    @property
    def speech_gains(self) -> Float[Array, "3 bands"]:
        """The gains in dB that they like in each band, for speech at each of `SPEECH_LEVELS`."""
        return _speech_gains(self)

    def compensator(self, sample_rate: int, **limiter: Any) -> Compensator:
        """The compensator that gives those gains.

        Args:
            sample_rate: In Hz.
            **limiter: `limit` and `reference_level`, as for a `Compensator`.
        """
        system = Compensator(self.audiogram, sample_rate, **limiter)
        stage = self._prescription(system.bank, reference_level=system.reference_level)
        return eqx.tree_at(lambda s: s.compensation, system, stage).adjusted(*self.taste)

    def _prescription(self, bank: FilterBank, **settings: Any) -> Any:
        if self.rule != "restoration":
            return prescribe(bank, self.audiogram, self.rule, table=self.table, **settings)
        return RecruitingRestoration(bank, self.audiogram, recruitment=self.recruitment, **settings)


@jax.jit
def _speech_gains(listener: Listener) -> Float[Array, "3 bands"]:
    levels = jnp.asarray(np.stack([speech_levels(level) for level in SPEECH_LEVELS]), float)
    return jax.vmap(lambda levels: listener.band_gains(levels))(levels)


def interpolation_weights(
    frequency: FloatLike, known: tuple[float, ...] = AUDIOMETRIC_FREQUENCIES
) -> Float[Array, "... points"]:
    """The share that the value at each `known` frequency has in the value at `frequency`."""
    share = jax.vmap(lambda unit: interpolate(frequency, known, unit), out_axes=-1)
    return share(jnp.eye(len(known)))


def band_weights(frequency: FloatLike) -> Float[Array, "... bands"]:
    """The same for the compensator's bands."""
    return interpolation_weights(frequency, BAND_CENTRES)


def prior(taste_sd: FloatLike) -> Mixture:
    """The mixture over the vector of unknowns. Only the thresholds differ between components."""
    weights, means, covariances = map(np.asarray, population())
    others = np.diag(np.square([_LOG_RECRUITMENT_SD, *np.asarray(taste_sd), *_RATING_STYLE_SD]))
    return Mixture(
        weights,
        np.pad(means, [(0, 0), (0, len(others))]),
        np.stack([scipy.linalg.block_diag(each, others) for each in covariances]),
    )


def with_taste(listener: Listener, taste: Float[ArrayLike, " 3"]) -> Listener:
    """`listener` with the nearest to `taste` that a compensator can give."""
    most = jnp.asarray(_MOST_TASTE, float)
    return eqx.tree_at(lambda each: each.taste, listener, jnp.clip(taste, -most, most))


def listener_at(unknowns: Float[Array, " n"], rule: str) -> Listener:
    """The listener for whom a vector of unknowns stands."""
    thresholds, recruitment, taste, style = jnp.split(unknowns, THRESHOLDS.stop + np.r_[0, 1, 4])
    return Listener(thresholds, _RECRUITMENT * jnp.exp(recruitment[0]), taste, style, rule)


def listeners_around(centre: Float[Array, " n"], rule: str) -> Callable[[Array], Listener]:
    """`listener_at` for many unknowns. Optimised gains are found once, and continued linearly."""
    if rule != "optimised":
        return lambda unknowns: listener_at(unknowns, rule)

    def solve(thresholds: Array) -> tuple[Array, Array]:
        return (optimise_gains(Audiogram(AUDIOMETRIC_FREQUENCIES, thresholds)),) * 2

    slopes, table = jax.jacfwd(solve, has_aux=True)(centre[THRESHOLDS])

    def at(unknowns: Array) -> Listener:
        gains = jnp.maximum(table + matmul(slopes, (unknowns - centre)[THRESHOLDS]), 0)
        return dataclasses.replace(listener_at(unknowns, rule), table=gains)

    return at
