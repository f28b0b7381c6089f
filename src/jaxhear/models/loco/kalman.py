"""Kalman LOCO: the beam as speech plus noise, two AR processes whose models come from direction."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy
from jaxtyping import Array, Bool, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.driver import scan
from jaxhear.core.inputs import checked_count, split_missing
from jaxhear.core.loops import inner_loop, outer_loop
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.dsp.envelope import average, smoothing_rate
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import add_frames, delay, frame_spectra, hann, with_history
from jaxhear.dsp.levels import SILENCE, db_to_power
from jaxhear.dsp.prediction import Predictor, levinson
from jaxhear.inference import companion
from jaxhear.inference.companion import ARState, SourceModels
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.models.loco.beamformer import PAPER_HOP, PAPER_RATE, Beam, Beamformer, BeamState
from jaxhear.models.loco.post_filter import (
    PAPER_FRAME,
    PostFilter,
    SpatialSpectra,
    SpectraState,
    beamformer_at,
    whole_blocks,
)

MAX_ORDER = 32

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


class SeparationState(NamedTuple):
    """What the Kalman filter remembers.

    Attributes:
        history: The beam that waits for its models.
        belief: About the latest samples of speech and noise.
        overlap: The speech that later frames will add to, in FF alone.
    """

    history: Float[Array, " past"]
    belief: ARState
    overlap: Float[Array, " past"] | None


class LOCOState(NamedTuple):
    """The memory of each stage.

    Attributes:
        beam, separation: Of the beamformer and of the Kalman filter.
        missing: 1 for each sample inside the beamformer that is.
        history, spectra, level: The latest samples, their smoothed spectra, and their power.
        predictors: In the SS scheme alone.
    """

    beam: BeamState
    missing: Float[Array, " latency"]
    history: Float[Array, "past 2"]
    spectra: SpectraState
    level: Float[Array, ""]
    predictors: RLSState | None
    separation: SeparationState


class LOCOOutput(NamedTuple):
    """What Kalman LOCO makes of a block.

    Attributes:
        audio: The speech.
        models: Those of speech and noise that separated it.
        beam: What it was separated from.
        free_energy: -ln p(the beam's block | its past, the models).
    """

    audio: Float[Array, "*time block"]
    models: SourceModels
    beam: Beam
    free_energy: Float[Array, "*time"]


class KalmanLOCO(PostFilter):
    """Separates the beam into speech s and noise i, each autoregressive, by a Kalman filter:

        beam[t] = s[t] + i[t] + N(0, σ²),    s[t] = Σ a[k] s[t-1-k] + N(0, σs²),  and so for i.

    These are eqs. 6 and 7 of the Kalman LOCO paper, `step` has eqs. 8 to 14, and `paper` gives its
    settings. The free energy is the filter's own: -ln p(beam), from its innovations.

    Args:
        sample_rate: In Hz.
        beamformer: One for that rate, in place of the default.
        scheme: "FS" estimates the models in frames and filters as a stream, "FF" also filters
            frame by frame, and "SS" estimates them at every sample.
        order: Of both models.
        lag: The samples of fixed-lag smoothing: by default `order - 1`, all that the state holds.
        frame: In seconds.
        inferred: Whether to infer the share of the back cardioid's noise that the beam leaves.
        noise_scale: The dB by which the noise's spectrum is raised.
        smoothing: The seconds over which the spectra are smoothed.
        memory: The seconds from which that share is inferred.
        measurement_noise: σ², in dB relative to the recent level.

    >>> import jaxhear, numpy as np
    >>> model = KalmanLOCO(16000)
    >>> jaxhear.process(model, np.zeros((800, 2))).shape, model.latency
    ((800,), 53)
    """

    beamformer: Beamformer
    spectra: SpatialSpectra
    scheme: str = eqx.field(static=True)
    order: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    frame_size: int = eqx.field(static=True)
    measurement_noise: Float[Array, ""] = parameter(Bounded(-70.0, 0.0))

    def __init__(
        self,
        sample_rate: int,
        *,
        beamformer: Beamformer | None = None,
        scheme: str = "FS",
        order: int = 10,
        lag: int | None = None,
        frame: float = 0.008,
        inferred: bool = True,
        noise_scale: FloatLike = 2.3,
        smoothing: FloatLike = 0.0028,
        memory: FloatLike = 0.32,
        measurement_noise: FloatLike = -63.0,
    ) -> None:
        self.beamformer = beamformer_at(sample_rate, beamformer)
        self.spectra = SpatialSpectra(inferred, *map(as_float, (noise_scale, smoothing, memory)))
        self.scheme = scheme
        self.order = order
        self.lag = order - 1 if lag is None else lag
        self.frame_size = self.beamformer.block_size * whole_blocks(self.beamformer, frame, "frame")
        self.measurement_noise = as_float(measurement_noise)

    def __check_init__(self) -> None:
        if self.scheme not in ("FS", "FF", "SS"):
            raise ValueError(f"`scheme` must be 'FS', 'FF' or 'SS', not {self.scheme!r}.")
        checked_count("order", self.order, MAX_ORDER)
        checked_count("lag", self.lag, self.order - 1, least=0)

    @classmethod
    def paper(
        cls, sample_rate: int = PAPER_RATE, *, scheme: str = "FS", order: int = 10, lag: int = 0
    ) -> "KalmanLOCO":
        """The paper's settings, with its durations kept at any other rate than its own.

        Args:
            sample_rate, scheme, order, lag: As for the class.

        Returns:
            The filter, on the paper's beam.
        """
        return cls(
            sample_rate,
            beamformer=Beamformer.paper(sample_rate),
            scheme=scheme,
            order=order,
            lag=lag,
            frame=PAPER_FRAME,
            inferred=False,
            noise_scale=0.0,
            smoothing=-PAPER_HOP / math.log(0.95),
            measurement_noise=-50.0,
        )

    @property
    def latency(self) -> int:
        return self.beamformer.latency + self._wait + self.lag

    def init(self) -> LOCOState:
        waiting, predictors = jnp.zeros(self._wait), None
        if self.scheme == "SS":
            predictors = jax.tree.map(lambda x: jnp.stack([x, x]), rls_start(self.order))
        return LOCOState(
            self.beamformer.init(),
            jnp.zeros(self.beamformer.latency),
            jnp.zeros((self.frame_size - self.block_size, 2)),
            self.spectra.init(self._fft_size // 2 + 1),
            jnp.zeros(()),
            predictors,
            SeparationState(
                waiting, companion.at_rest(2, self.order), waiting if self.scheme == "FF" else None
            ),
        )

    def step(self, state: LOCOState, block: Float[Array, "size 2"]) -> tuple[LOCOState, LOCOOutput]:
        """The Kalman filter over one block, in the paper's notation.

        Here x = [s(n), i(n), s(n-1), i(n-1), ...] and the coefficients have the opposite sign.
        `run` gets the same result in O(n²) a sample from the kernel `cascade`, which a test holds
        to this method. A subclass that overrides it gets its own.
        """
        B = jnp.eye(2 * self.order, 2)  # (11)
        C = B.sum(1)  # (12)

        def kalman(belief: ARState, now: tuple[Array, SourceModels]) -> tuple[ARState, tuple]:
            (x, P), (sample, (coefficients, variances, Qv)) = belief, now
            y, observed = split_missing(sample)
            A = companion.transition_matrix(coefficients)  # (10)
            Qw = B @ jnp.diag(variances) @ B.T  # (13)

            # x(n) = A x(n-1) + B u(n) (8) and y(n) = C x(n) + ν(n) (9) give the filter (14).
            x = A @ x
            P = A @ P @ A.T + Qw
            error, variance = y - C @ x, C @ P @ C + Qv
            K = jnp.where(observed, P @ C / variance, 0)
            x = x + K * error
            P = (jnp.eye(len(x)) - jnp.outer(K, C)) @ P

            belief = ARState(x, (P + P.T) / 2)  # Rounding errors would otherwise grow.
            energy = jnp.where(observed, (LOG_2PI + jnp.log(variance) + error**2 / variance) / 2, 0)
            return belief, (belief, x[2 * self.lag], energy)

        state, (frames, models, beam) = self._analyse(state, block[None])
        by_sample = jax.tree.map(
            lambda m: m[0] if self.scheme == "SS" else m.repeat(frames.size, 0), models
        )
        with jax.default_matmul_precision("highest"):
            start = state.separation.belief
            _, (beliefs, speech, energy) = jax.lax.scan(kalman, start, (frames[0], by_sample))
        belief = jax.tree.map(lambda x: x[self.block_size - 1], beliefs)
        separation, audio = _join_frames(state.separation._replace(belief=belief), speech[None])
        output = LOCOOutput(audio, models, beam, energy[None, : self.block_size].sum(1))
        return state._replace(separation=separation), jax.tree.map(lambda y: y[0], output)

    def cascade(
        self, state: LOCOState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[LOCOState, LOCOOutput]:
        state, (frames, models, beam) = self._analyse(state, blocks)
        separation, audio, energy = self._separate(state.separation, frames, models)
        return state._replace(separation=separation), LOCOOutput(audio, models, beam, energy)

    def replay(
        self, outputs: LOCOOutput, blocks: Float[Array, "blocks size 2"]
    ) -> Float[Array, "blocks size"]:
        beam = self.beamformer.replay(outputs.beam, blocks)
        return self._separate(*_cut_frames(self.init().separation, beam), outputs.models)[1]

    @property
    def _wait(self) -> int:
        """The samples by which the beam waits for its models."""
        past = self.frame_size - self.block_size
        return {"FS": past // 2, "FF": past, "SS": 0}[self.scheme]

    @property
    def _fft_size(self) -> int:
        """An even size at which a frame's autocorrelation does not wrap around up to `order`."""
        return 2 * scipy.fft.next_fast_len(-(-(self.frame_size + self.order) // 2), real=True)

    def _analyse(
        self, state: LOCOState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[LOCOState, tuple[Float[Array, "blocks frame"], SourceModels, Beam]]:
        """For each block: the samples to filter, their models, and the beam behind both."""
        beam_state, beam = scan(self.beamformer, state.beam, blocks)
        state, models = self._estimate(state, self.spectra.signals(beam))
        waiting, missing = delay(state.missing, (~jnp.isfinite(blocks).all(-1)).astype(float))
        observations = jnp.where(missing > 0, jnp.nan, beam.audio)
        separation, frames = _cut_frames(state.separation, observations)
        state = state._replace(beam=beam_state, missing=waiting, separation=separation)
        return state, (frames, models, beam)

    def _estimate(
        self, state: LOCOState, signals: Float[Array, "blocks size 2"]
    ) -> tuple[LOCOState, SourceModels]:
        """The AR models of speech and then noise: by block from spectra, or by sample with RLS."""
        history, frames = with_history(state.history, signals)
        periodograms = power(frame_spectra(frames.mT, hann(self.frame_size), self._fft_size))
        smoothed, spectra = self.spectra(state.spectra, periodograms, self.hop)
        level = average(state.level, spectra.sources.sum(1).mean(1), self.hop, _LEVEL_MEMORY)
        noise = db_to_power(self.measurement_noise) * level + SILENCE
        state = state._replace(history=history, spectra=smoothed, level=level[-1])

        # The autocorrelation method, eqs. 15 and 16. Smoothing spectra smooths the correlations.
        correlation = jnp.fft.irfft(spectra.sources)[..., : self.order + 1]
        by_block = levinson(correlation.at[..., 0].mul(1 + _FLOOR))
        if state.predictors is None:
            return state, SourceModels(*by_block, noise)

        # Each signal's own predictor, with its variance scaled to the power of the source in it.
        memory = self.spectra.smoothing * self.sample_rate + self.frame_size / 2
        track = jax.vmap(lambda state, block: rls(state, block, memory), (0, 1), (0, 1))
        predictors, by_sample = outer_loop(track, state.predictors, signals)
        share = spectra.sources.sum(-1) / spectra.signals.sum(-1)
        floor = _FLOOR * spectra.sources.mean(-1)
        variances = by_sample.variance * share[:, None] + floor[:, None]
        # Least squares does not promise a stable predictor. Where it is not, the block's stands in.
        stable = _is_stable(by_sample.coefficients)
        return state._replace(predictors=predictors), SourceModels(
            jnp.where(stable[..., None], by_sample.coefficients, by_block.coefficients[:, None]),
            jnp.where(stable, variances, by_block.variance[:, None]),
            jnp.broadcast_to(noise[:, None], signals.shape[:2]),
        )

    def _separate(
        self, state: SeparationState, frames: Float[Array, "blocks frame"], models: SourceModels
    ) -> tuple[SeparationState, Float[Array, "blocks size"], Float[Array, " blocks"]]:
        hop = self.block_size
        belief, sources, energy = companion.filter_frames(
            state.belief, frames, models, hop, self.lag
        )
        return *_join_frames(state._replace(belief=belief), sources[..., 0]), energy[:, :hop].sum(1)


def _cut_frames(
    state: SeparationState, beam: Float[Array, "blocks size"]
) -> tuple[SeparationState, Float[Array, "blocks frame"]]:
    """FF filters the whole frame that ends with each block, and the others a delayed block."""
    history, frames = (delay if state.overlap is None else with_history)(state.history, beam)
    return state._replace(history=history), frames


def _join_frames(
    state: SeparationState, frames: Float[Array, "blocks frame"]
) -> tuple[SeparationState, Float[Array, "blocks size"]]:
    """The filtered frames as blocks of speech, for which FF overlap-adds them."""
    if state.overlap is None:
        return state, frames
    length = frames.shape[1]
    window = hann(length) * 2 * (length - len(state.overlap)) / length
    overlap, blocks = add_frames(state.overlap, frames, window)
    return state._replace(overlap=overlap), blocks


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
