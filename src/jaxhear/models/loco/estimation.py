"""The AR models of speech and then noise: by block from spectra, or by sample with RLS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Bool, Float

from jaxhear.core.loops import inner_loop, outer_loop
from jaxhear.dsp.envelope import average, smoothing_rate
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import frame_spectra, hann, with_history
from jaxhear.dsp.levels import SILENCE, db_to_power
from jaxhear.dsp.prediction import Predictor, autocorrelation_of_spectrum, levinson
from jaxhear.inference.companion import SourceModels
from jaxhear.models.loco.beamformer import Beam
from jaxhear.models.loco.spectra import SpatialSpectra, Spectra, SpectraState

_MAX_UNCERTAINTY = 10.0
"""Forgetting stops at this variance of a coefficient, so that silence cannot wind it up."""

_FLOOR = 1e-4
"""White noise, as a share of each source's power, that keeps its poles off the unit circle."""

_LEVEL_MEMORY = 0.25
"""The seconds of the level that the measurement noise is relative to."""


class RLSState(NamedTuple):
    """What recursive least squares remembers.

    Attributes:
        predictor, root: The predictor, and a square root of its coefficients' covariance.
        past, power: The latest samples, newest first, and their recent power.
    """

    predictor: Predictor
    root: Float[Array, "... order order"]
    past: Float[Array, "... order"]
    power: Float[Array, "..."]


def rls_start(order: int) -> RLSState:
    """A predictor of zero, with unit uncertainty."""
    zero = jnp.zeros(())
    return RLSState(Predictor(jnp.zeros(order), zero), jnp.eye(order), jnp.zeros(order), zero)


def rls(
    state: RLSState, signal: Float[Array, " samples"], memory: Float[Array, ""] | float
) -> tuple[RLSState, Predictor]:
    """The predictor after each sample, which forgets with a time constant of `memory` samples.

    Each error is weighed against the signal's recent power, which makes the result independent of
    its level. Potter's square-root update keeps the covariance positive in float32.
    """
    forgetting = 1 - smoothing_rate(1.0, memory)

    def step(state: RLSState, sample: Array) -> tuple[RLSState, Predictor]:
        (coefficients, variance), root, past, power = state
        power = forgetting * power + (1 - forgetting) * sample**2
        certain = jnp.mean(root**2) * len(past) < _MAX_UNCERTAINTY
        root = jnp.where(certain, root / jnp.sqrt(forgetting), root)
        scale = jax.lax.rsqrt(power + SILENCE)
        projection = (root * (scale * past)[:, None]).sum(0)
        spread = 1 + jnp.sum(projection**2)
        gain = (root * projection[None]).sum(1) / spread
        error = sample - jnp.sum(coefficients * past)
        root -= gain[:, None] * projection[None] / (1 + jax.lax.rsqrt(spread))
        predictor = Predictor(
            coefficients + gain * scale * error,
            forgetting * variance + (1 - forgetting) * error**2 / spread,
        )
        return RLSState(predictor, root, jnp.append(sample, past[:-1]), power), predictor

    return inner_loop(step, state, signal)


class EstimationState(NamedTuple):
    """What the estimation of the models remembers.

    Attributes:
        history, spectra, level: The latest samples, their smoothed spectra, and their power.
        predictors: In the SS scheme alone.
    """

    history: Float[Array, "past 2"]
    spectra: SpectraState
    level: Float[Array, ""]
    predictors: RLSState | None


def unestimated(
    spatial: SpatialSpectra, frame_size: int, block_size: int, order: int, *, by_sample: bool
) -> EstimationState:
    """Nothing has been heard."""
    predictors = jax.tree.map(lambda x: jnp.stack([x, x]), rls_start(order)) if by_sample else None
    spectra = spatial.init(_correlation_size(frame_size, order) // 2 + 1)
    return EstimationState(
        jnp.zeros((frame_size - block_size, 2)), spectra, jnp.zeros(()), predictors
    )


def estimate(
    spatial: SpatialSpectra,
    state: EstimationState,
    beam: Beam,
    sample_rate: int,
    order: int,
    measurement_noise: Float[Array, ""],
) -> tuple[EstimationState, SourceModels]:
    """The models for each block of the beam, or for each sample if the state has predictors."""
    signals, block_size = spatial.signals(beam), beam.audio.shape[1]
    frame_size, hop = len(state.history) + block_size, block_size / sample_rate
    history, frames = with_history(state.history, signals)
    frames = frame_spectra(frames.mT, hann(frame_size), _correlation_size(frame_size, order))
    smoothed, spectra = spatial(state.spectra, power(frames), hop)
    level = average(state.level, spectra.sources.sum(1).mean(1), hop, _LEVEL_MEMORY)
    noise = db_to_power(measurement_noise) * level + SILENCE
    state = EstimationState(history, smoothed, level[-1], state.predictors)
    if state.predictors is None:
        return state, _models_by_block(spectra, noise, order)
    memory = spatial.smoothing * sample_rate + frame_size / 2
    predictors, models = _models_by_sample(state.predictors, signals, spectra, noise, memory)
    return state._replace(predictors=predictors), models


def _correlation_size(frame_size: int, order: int) -> int:
    """An even FFT size at which a frame's autocorrelation does not wrap around up to `order`."""
    return 2 * scipy.fft.next_fast_len(-(-(frame_size + order) // 2), real=True)


def _models_by_block(
    spectra: Spectra, noise_variance: Float[Array, " blocks"], order: int
) -> SourceModels:
    """The autocorrelation method, eqs. 15 and 16. Smoothing spectra smooths the correlations."""
    correlation = autocorrelation_of_spectrum(spectra.sources, order)
    return SourceModels(*levinson(correlation.at[..., 0].mul(1 + _FLOOR)), noise_variance)


def _models_by_sample(
    state: RLSState,
    signals: Float[Array, "blocks size 2"],
    spectra: Spectra,
    noise_variance: Float[Array, " blocks"],
    memory: Float[Array, ""],
) -> tuple[RLSState, SourceModels]:
    """Each signal's own predictor, with its variance scaled to the power of the source in it.

    Least squares does not promise a stable predictor. Where it is not, the block's stands in.
    """
    track = jax.vmap(lambda state, block: rls(state, block, memory), (0, 1), (0, 1))
    state, predictor = outer_loop(track, state, signals)
    share = spectra.sources.sum(-1) / spectra.signals.sum(-1)
    floor = _FLOOR * spectra.sources.mean(-1)
    variances = predictor.variance * share[:, None] + floor[:, None]
    block = _models_by_block(spectra, noise_variance, predictor.coefficients.shape[-1])
    stable = _is_stable(predictor.coefficients)
    return state, SourceModels(
        jnp.where(stable[..., None], predictor.coefficients, block.coefficients[:, None]),
        jnp.where(stable, variances, block.variances[:, None]),
        jnp.broadcast_to(noise_variance[:, None], signals.shape[:2]),
    )


def _is_stable(coefficients: Float[Array, "*batch order"]) -> Bool[Array, "*batch"]:
    """Whether the Levinson recursion, run backwards, finds every reflection inside ±1."""

    def lower_order(state: tuple, _: None) -> tuple[tuple, None]:
        stable, forwards, backwards = state
        stable &= jnp.abs(backwards[0]) < 1
        reflection, rest = jnp.where(stable, backwards[0], 0)[None], jnp.roll(backwards, -1, 0)
        lower = forwards + reflection * rest, rest + reflection * forwards
        return (stable, *(x / (1 - reflection**2) for x in lower)), None

    lags_first = jnp.moveaxis(jax.lax.stop_gradient(coefficients), -1, 0)
    start = jnp.ones_like(lags_first[0], bool), lags_first, lags_first[::-1]
    return jax.lax.scan(lower_order, start, length=len(lags_first))[0][0]
