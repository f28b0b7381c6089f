"""From observations to the posterior over a listener."""

import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import in_default_precision
from jaxhear.core.module import FloatLike, is_traced
from jaxhear.inference.mixture import Mixture, variational_posterior
from jaxhear.listener import columns
from jaxhear.listener.likelihood import Pages, over_rows, paginate
from jaxhear.listener.model import (
    TASTE_SD,
    THRESHOLDS,
    listener_at,
    listeners_around,
    prior,
    with_taste,
)
from jaxhear.listener.observations import Choices, Observations, Thresholds
from jaxhear.listener.posterior import NOTHING_HEARD, HearingFit
from jaxhear.models.hlc import RULES, Audiogram
from jaxhear.models.hlc.audiogram import HEARING_LEVELS

_TOO_MANY_UNEXPLAINED, _FEWEST_TO_WARN = 0.15, 4
_NARROWEST_TASTE = 1e-3
_ONE_SIDED, _FEWEST_CHOICES = 0.9, 8
_ROUNDING_NATS, _DECISIVE_NATS = 0.01, 5.0


def fit_hearing(
    *evidence: Any, rule: str = "restoration", taste_sd: FloatLike = TASTE_SD
) -> HearingFit:
    """The posterior over one ear, from the population's prior and any evidence.

    The free energy is minimised by natural-gradient steps. The fit compiles once for each set of
    kinds of evidence, up to 4096 observations of each, and works under `jit` and `batch`.

    Args:
        *evidence: Any number of `Tones`, `LoudnessRatings`, `PreferredGains`, `Choices`,
            `Thresholds` or `Observations` of your own. An `Audiogram` counts as `Thresholds`.
        rule: The gain rule from which the listener's taste departs, as for a `Compensator`.
        taste_sd: The prior's standard deviations of their taste in level (dB), tilt (dB an
            octave) and compression (dB a dB). With 0, they like just what `rule` prescribes.

    Returns:
        The posterior. A warning says if many observations contradict it, if nothing seems to have
        been heard, or if the choices ignore the sound.

    >>> import jaxhear
    >>> answers = jaxhear.Tones([1000] * 6, [20, 40, 60, 50, 45, 55], [0, 0, 1, 1, 0, 1])
    >>> fitted = jaxhear.fit_hearing(answers)
    >>> round(float(fitted.audiogram.at(1000))), round(float(fitted.sd_at(1000)))
    (47, 4)
    """
    if rule not in RULES:
        raise ValueError(f"There is no rule {rule!r}: use {', '.join(RULES)}.")
    widths = columns.checked("taste_sd", taste_sd, columns.between(0, 40, ""))
    if widths.shape not in ((), (3,)) or np.isnan(widths).any():
        raise ValueError("`taste_sd` is 0, or three numbers: for level, tilt and compression.")
    belief = prior(np.broadcast_to(np.maximum(widths, _NARROWEST_TASTE), 3))
    kinds = paginate(map(_as_observations, evidence))
    fitted, contradicted, lead = _fit(belief, kinds, rule, is_traced(evidence))
    if not is_traced(fitted):
        _check(fitted, kinds, contradicted, lead)
    return fitted


def _as_observations(evidence: Any) -> Observations:
    if isinstance(evidence, Audiogram):
        return Thresholds(evidence.frequencies, evidence.levels)
    if not isinstance(evidence, Observations):
        raise TypeError(
            f"`fit_hearing` takes observations of one ear, such as Tones(frequency, level, heard), "
            f"not a {type(evidence).__name__}. Unpack a list of them with *."
        )
    return evidence


@eqx.filter_jit
def _fit(
    belief: Mixture, kinds: list[Pages], rule: str, differentiable: bool
) -> tuple[HearingFit, list[Array], Array]:
    """The fit, the contradictions of each kind, and its lead in nats over nothing being heard."""
    belief, kinds = in_default_precision((belief, kinds))
    arrays, rest = eqx.partition(kinds, eqx.is_array)
    fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    posterior, losses = variational_posterior(belief, lambda x: _log_likelihood(fixed, x, rule))
    energy = losses[-1]
    if differentiable:  # At the minimum, the free energy depends on the evidence only directly.
        weights, points = posterior.quadrature()
        expected = jnp.sum(weights * _log_likelihood(kinds, points, rule)[0])
        energy += jax.lax.stop_gradient(expected) - expected

    mean, covariance = posterior.moments()
    possible = jnp.clip(mean[THRESHOLDS], HEARING_LEVELS.low, HEARING_LEVELS.high)
    listener = listener_at(mean.at[THRESHOLDS].set(possible), rule)
    listener = with_taste(listener, listener.taste)
    contradicted = [kind.total(lambda row: row.contradicts(listener)) for kind in fixed]
    count = jnp.asarray(sum(jnp.sum(kind.present) for kind in kinds), float)
    lead = -losses[-1] - sum(kind.total(lambda row: row.log_likelihood_unheard()) for kind in fixed)
    fitted = HearingFit(
        audiogram=listener.audiogram,
        sd=jnp.sqrt(jnp.diag(covariance)[THRESHOLDS]),
        listener=listener,
        free_energy=energy,
        losses=losses,
        unexplained=jnp.asarray(sum(contradicted), float) / jnp.maximum(count, 1),
        posterior=posterior,
        measured=lead > _ROUNDING_NATS,
        one_sided=_is_one_sided(fixed),
        count=count,
    )
    return fitted, contradicted, lead


def _is_one_sided(kinds: list[Pages]) -> Array:
    """Whether nearly every choice is of the same letter."""
    choices = [kind for kind in kinds if isinstance(kind.rows, Choices)]
    total = jnp.asarray(sum(jnp.sum(kind.present) for kind in choices), float)
    of_a = sum(kind.total(operator.attrgetter("chose_a")) for kind in choices)
    return (total >= _FEWEST_CHOICES) & (jnp.maximum(of_a, total - of_a) >= _ONE_SIDED * total)


def _log_likelihood(
    kinds: list[Pages], points: Float[Array, "draws n"], rule: str
) -> tuple[Float[Array, " draws"], Float[Array, "draws n"]]:
    """Differentiated page by page, since a loop of unknown length has no reverse derivative."""

    nearby = listeners_around(points.mean(axis=0), rule)

    def of_page(page: Observations, present: Array) -> tuple[Array, Array]:
        def at(unknowns: Array) -> Array:
            listener = nearby(unknowns)
            return over_rows(lambda row: _scalar(row, row.log_likelihood(listener)), page, present)

        return jax.vmap(jax.value_and_grad(at))(points)

    nothing = jnp.zeros(len(points)), jnp.zeros_like(points)
    values, gradients = zip(nothing, *(kind.sum_pages(of_page) for kind in kinds), strict=True)
    return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])


def _scalar(row: Observations, value: Any) -> Array:
    if jnp.ndim(value):
        raise ValueError(
            f"{type(row).__name__} must give one log-likelihood for each row, not {value.shape}. "
            "For many listeners, use `batch(fit_hearing)`."
        )
    return value


def _check(fitted: HearingFit, kinds: list[Pages], contradicted: list[Array], lead: Array) -> None:
    if not np.isfinite(fitted.free_energy):
        raise ValueError("The likelihood or its gradient is not finite for some listeners.")
    if float(lead) < -_DECISIVE_NATS:  # A test that has only just begun draws no warning.
        warnings.warn(NOTHING_HEARD, stacklevel=3)
    if fitted.one_sided:
        warnings.warn(
            "Nearly every choice is of the same letter, as if the sound were ignored. The choices "
            "may lower the gain, but do not raise it.",
            stacklevel=3,
        )
    for kind, unexplained in zip(kinds, map(int, contradicted), strict=True):
        count = int(np.sum(kind.present))
        if unexplained >= max(_FEWEST_TO_WARN, _TOO_MANY_UNEXPLAINED * count):
            warnings.warn(
                f"{unexplained} of {count} {type(kind.rows).__name__} contradict the fitted "
                "listener, so its intervals are too narrow. Check the units and the calibration, "
                "and that all the evidence is of one ear.",
                stacklevel=3,
            )
