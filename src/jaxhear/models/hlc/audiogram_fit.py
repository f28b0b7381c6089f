"""The audiogram that explains a listener's preferred version of a recording."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.fitting import fit
from jaxhear.core.inputs import as_series, split_missing
from jaxhear.core.module import as_float
from jaxhear.core.processor import process
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.models.hlc.audiogram import HEARING_LEVELS, Audiogram
from jaxhear.models.hlc.bands import BAND_CENTRES, LEVEL_INTERVAL, band_levels
from jaxhear.models.hlc.compensator import Compensator
from jaxhear.models.hlc.losses import ZurekDeslogeLoss

MAX_SECONDS = 600

_PRIOR_MEAN, _PRIOR_SD, _PRIOR_OCTAVES = 40.0, 25.0, 2.0
_OCTAVES_APART = np.abs(np.subtract.outer(*[np.log2(BAND_CENTRES)] * 2))
_PRIOR_PRECISION = np.linalg.inv(_PRIOR_SD**2 * np.exp(-_OCTAVES_APART / _PRIOR_OCTAVES))

_QUIETEST_DB_SPL = 20.0
_LEAKAGE_DB = 60.0
_LEAST_ERROR_DB = 0.5
_INDEPENDENT_SECONDS = 1.0


class AudiogramFit(NamedTuple):
    """A fitted compensator, its audiogram with a standard deviation in dB, and the fit's course."""

    compensator: Compensator
    audiogram: Audiogram
    sd: Float[np.ndarray, " bands"]
    free_energy: float
    losses: Float[Array, " steps"]
    converged: bool


class _Evidence(NamedTuple):
    system: Compensator
    recording: Float[Array, " samples"]
    preferred_levels: Float[Array, "frames bands"]
    informative: Bool[Array, "frames bands"]


def fit_audiogram(
    recording: ArrayLike,
    preferred: ArrayLike,
    sample_rate: int,
    *,
    callback: Callable[[int, float], object] | None = None,
    **settings: Any,
) -> AudiogramFit:
    """Fit the thresholds of a `Compensator` until it turns `recording` into `preferred`.

    The two are mono, aligned and on one calibration, and are compared by their band levels.
    `settings` go to the `Compensator`. Where the recording has no sound, the prior is returned.
    """
    start = ZurekDeslogeLoss(as_float([_PRIOR_MEAN] * len(BAND_CENTRES)))
    system = Compensator(start, sample_rate, **settings)
    evidence = _gather(system, *_checked(system, recording, preferred))
    if not np.asarray(evidence.informative).any():
        warnings.warn("The recording is silent or too short, so it shows nothing.", stacklevel=2)
    fitted = fit(
        start,
        evidence,
        loss=_free_energy,
        trainable=lambda loss: loss.threshold,
        tolerance=1e-4,
        callback=callback,
    )
    thresholds = np.asarray(fitted.model.threshold)
    if not HEARING_LEVELS.contains(thresholds).all():
        raise ValueError(
            f"No audiogram explains the preferred version: the fit reached {thresholds.min():.0f} "
            f"to {thresholds.max():.0f} dB HL. Check the order and the calibration of the two."
        )
    audiogram = Audiogram(BAND_CENTRES, thresholds)
    errors, sensitivities = map(np.asarray, _linearised(fitted.model, evidence))
    sd = _standard_deviation(errors, sensitivities, np.asarray(evidence.informative))
    compensator = Compensator(audiogram, sample_rate, **settings)
    energy = float(np.nanmin(np.asarray(fitted.losses)))
    return AudiogramFit(compensator, audiogram, sd, energy, fitted.losses, bool(fitted.converged))


def _checked(system: Compensator, *signals: ArrayLike) -> tuple[Array, Array]:
    recording, preferred = map(as_series, signals)
    system.check_audio(recording)
    system.check_audio(preferred)
    if len(recording) != len(preferred):
        raise ValueError(
            f"The recording has {len(recording)} samples and the preferred version "
            f"{len(preferred)}: they must be aligned and equally long."
        )
    if len(recording) > MAX_SECONDS * system.sample_rate:
        raise ValueError(f"A fit takes at most {MAX_SECONDS} s: cut the recordings.")
    return recording, preferred


def _band_levels(system: Compensator, audio: Array) -> Float[Array, "frames bands"]:
    return band_levels(audio, system.sample_rate, system.reference_level)


@eqx.filter_jit
def _gather(system: Compensator, recording: Array, preferred: Array) -> _Evidence:
    levels = _band_levels(system, recording)
    preferred_levels, observed = split_missing(_band_levels(system, preferred))
    floor = jnp.maximum(levels.max(axis=1, keepdims=True) - _LEAKAGE_DB, _QUIETEST_DB_SPL)
    return _Evidence(system, recording, preferred_levels, observed & (levels > floor))


def _errors(loss: ZurekDeslogeLoss, evidence: _Evidence) -> Float[Array, "frames bands"]:
    system = eqx.tree_at(lambda system: system.compensation.hearing, evidence.system, loss)
    levels = _band_levels(system, process(system, evidence.recording))
    return jnp.where(evidence.informative, levels - evidence.preferred_levels, 0)


def _free_energy(loss: ZurekDeslogeLoss, evidence: _Evidence) -> Float[Array, ""]:
    """Gaussian errors in level, of the variance that suits them best, and the prior."""
    count = evidence.informative.sum().astype(float)
    variance = jnp.sum(_errors(loss, evidence) ** 2) / jnp.maximum(count, 1) + _LEAST_ERROR_DB**2
    offset = loss.threshold - _PRIOR_MEAN
    prior = jnp.sum(jnp.outer(offset, offset) * jnp.asarray(_PRIOR_PRECISION))
    return (count * (LOG_2PI + 1 + jnp.log(variance)) + prior) / 2


@eqx.filter_jit
def _linearised(loss: ZurekDeslogeLoss, evidence: _Evidence) -> tuple[Array, Array]:
    """The errors, and their derivatives by each threshold in turn, which bounds the memory."""

    def errors_at(threshold: Array) -> Array:
        return _errors(eqx.tree_at(lambda loss: loss.threshold, loss, threshold), evidence)

    errors, sensitivities = jax.lax.map(
        lambda tangent: jax.jvp(errors_at, (loss.threshold,), (tangent,)),
        jnp.eye(len(BAND_CENTRES)),
    )
    return errors[0], sensitivities


def _standard_deviation(
    errors: Float[np.ndarray, "frames bands"],
    sensitivities: Float[np.ndarray, "thresholds frames bands"],
    informative: Bool[np.ndarray, "frames bands"],
) -> Float[np.ndarray, " thresholds"]:
    """Laplace's width, or the jackknife's over stretches of the recording where that is wider.

    Errors are correlated over time and band, which Laplace's width ignores and the jackknife
    does not. The latter is widened by Student's t, so that 1.96 of it is a 95 % interval. Errors
    that differ within a band or a frame add as powers, which raises its level by up to
    variance × ln(10) / 20 however long the recording: that is allowed for as an offset per band.
    """
    variance = np.sum(errors**2) / max(informative.sum(), 1) + _LEAST_ERROR_DB**2
    count = int(np.clip(len(errors) * LEVEL_INTERVAL / _INDEPENDENT_SECONDS, 4, 32))
    stretches = np.array_split(np.arange(len(errors)), count)
    slopes = [sensitivities[:, s].reshape(len(BAND_CENTRES), -1).astype(float) for s in stretches]
    curvatures = np.array([slope @ slope.T for slope in slopes]) / variance
    scores = np.array(
        [slope @ errors[s].ravel() for slope, s in zip(slopes, stretches, strict=True)]
    )
    precision = curvatures.sum(0) + _PRIOR_PRECISION
    covariance = np.linalg.inv(precision)
    shifts = np.linalg.solve(precision - curvatures, scores[..., None] / variance)[..., 0]
    widening = scipy.special.stdtrit(count - 1, 0.975) / scipy.special.ndtri(0.975)
    from_errors = (count - 1) * shifts.var(axis=0) * widening**2
    from_prior = np.diag(covariance @ _PRIOR_PRECISION @ covariance)
    offset_sd = variance * np.log(10) / 20 / np.sqrt(3)
    from_offsets = np.sum((covariance @ sensitivities.sum(1) / variance * offset_sd) ** 2, axis=1)
    return np.sqrt(np.maximum(np.diag(covariance), from_errors + from_prior + from_offsets))
