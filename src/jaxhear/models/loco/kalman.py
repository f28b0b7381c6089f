"""Kalman LOCO: the beam as speech plus noise, two AR processes whose models come from direction."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import Bounded
from jaxhear.core.driver import scan
from jaxhear.core.inputs import checked_count, split_missing
from jaxhear.core.module import FloatLike, as_float, parameter
from jaxhear.dsp.framing import add_frames, delay, hann, with_history
from jaxhear.inference import companion
from jaxhear.inference.companion import ARState, SourceModels, filter_frames
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.models.loco.beamformer import PAPER_HOP, PAPER_RATE, Beam, Beamformer, BeamState
from jaxhear.models.loco.estimation import EstimationState, estimate, unestimated
from jaxhear.models.loco.post_filter import PAPER_FRAME, PostFilter, beamformer_at, whole_blocks
from jaxhear.models.loco.spectra import SpatialSpectra

__all__ = ["KalmanLOCO", "LOCOOutput", "LOCOState"]

MAX_ORDER = 32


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


def cut_frames(
    state: SeparationState, beam: Float[Array, "blocks size"]
) -> tuple[SeparationState, Float[Array, "blocks frame"]]:
    """FF filters the whole frame that ends with each block, and the others a delayed block."""
    history, frames = (delay if state.overlap is None else with_history)(state.history, beam)
    return state._replace(history=history), frames


def join_frames(
    state: SeparationState, frames: Float[Array, "blocks frame"]
) -> tuple[SeparationState, Float[Array, "blocks size"]]:
    """The filtered frames as blocks of speech, for which FF overlap-adds them."""
    if state.overlap is None:
        return state, frames
    length = frames.shape[1]
    window = hann(length) * 2 * (length - len(state.overlap)) / length
    overlap, blocks = add_frames(state.overlap, frames, window)
    return state._replace(overlap=overlap), blocks


class LOCOState(NamedTuple):
    """The memory of each stage.

    Attributes:
        beam, estimation, separation: Of the beamformer, the models and the Kalman filter.
        missing: 1 for each sample inside the beamformer that is.
    """

    beam: BeamState
    missing: Float[Array, " latency"]
    estimation: EstimationState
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
        sizes = self.frame_size, self.block_size, self.order
        estimation = unestimated(self.spectra, *sizes, by_sample=self.scheme == "SS")
        waiting = jnp.zeros(self._wait)
        separation = SeparationState(
            waiting, companion.at_rest(2, self.order), waiting if self.scheme == "FF" else None
        )
        missing = jnp.zeros(self.beamformer.latency)
        return LOCOState(self.beamformer.init(), missing, estimation, separation)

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
        separation, audio = join_frames(state.separation._replace(belief=belief), speech[None])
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
        return self._separate(*cut_frames(self.init().separation, beam), outputs.models)[1]

    @property
    def _wait(self) -> int:
        """The samples by which the beam waits for its models."""
        past = self.frame_size - self.block_size
        return {"FS": past // 2, "FF": past, "SS": 0}[self.scheme]

    def _analyse(
        self, state: LOCOState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[LOCOState, tuple[Float[Array, "blocks frame"], SourceModels, Beam]]:
        """For each block: the samples to filter, their models, and the beam behind both."""
        beam_state, beam = scan(self.beamformer, state.beam, blocks)
        settings = self.sample_rate, self.order, self.measurement_noise
        estimation, models = estimate(self.spectra, state.estimation, beam, *settings)
        waiting, missing = delay(state.missing, (~jnp.isfinite(blocks).all(-1)).astype(float))
        observations = jnp.where(missing > 0, jnp.nan, beam.audio)
        separation, frames = cut_frames(state.separation, observations)
        return LOCOState(beam_state, waiting, estimation, separation), (frames, models, beam)

    def _separate(
        self, state: SeparationState, frames: Float[Array, "blocks frame"], models: SourceModels
    ) -> tuple[SeparationState, Float[Array, "blocks size"], Float[Array, " blocks"]]:
        hop = self.block_size
        belief, sources, energy = filter_frames(state.belief, frames, models, hop, self.lag)
        return *join_frames(state._replace(belief=belief), sources[..., 0]), energy[:, :hop].sum(1)
