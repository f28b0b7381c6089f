"""What all cancellers share: subtract the predicted feedback, whiten, then adapt.

An autoregressive model of the wanted sound whitens the signals and scores them. A path that is cut
into partitions adapts bin by bin, by overlap-save transforms.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxhear.core.filter import Filter
from jaxhear.core.inputs import as_audio, as_series, split_missing, without_mono_axis
from jaxhear.dsp.convolution import convolve, pad_to
from jaxhear.dsp.filterbank import apply_gain
from jaxhear.dsp.framing import frame, shift_in
from jaxhear.dsp.levels import power_at
from jaxhear.dsp.prediction import Predictor, autocorrelation, levinson
from jaxhear.inference.gamma import student_energy
from jaxhear.inference.matrices import apply, product

MAX_SAMPLES = 1 << 16
MAX_ORDER = 64

LOOP_LOSS = "a `loss` through the closed loop, such as the stable gain on a known path"

MAX_PARTITIONS = 256

QUIETEST_SOURCE = power_at(-40.0)
"""A power that keeps divisions finite in digital silence."""

_LEAST_FREEDOM, _MOST_FREEDOM = 0.1, 16.0


class CancellerInput(NamedTuple):
    """Two signals at the same instants.

    Attributes:
        microphone: What was picked up.
        loudspeaker: What was played.
    """

    microphone: Any
    loudspeaker: Any


class Cancelled(NamedTuple):
    """A canceller's output.

    Attributes:
        audio: The microphone less the predicted feedback.
        path: The estimate after the block.
        free_energy: -ln p(block of the microphone | the loudspeaker, the past).
    """

    audio: Float[Array, "*time block"]
    path: Float[Array, "*time taps"]
    free_energy: Float[Array, "*time"]


class CancellerState(NamedTuple):
    """What a canceller remembers.

    Attributes:
        path: The estimate.
        adaptation: Whatever else `adapt` needs.
        source: The predictor of the wanted sound.
        microphone, loudspeaker, audio: The latest samples of both inputs and of the output.
    """

    path: Float[Array, "*batch taps"]
    adaptation: Any
    source: Predictor
    microphone: Float[Array, "*batch heard"]
    loudspeaker: Float[Array, "*batch played"]
    audio: Float[Array, "*batch cancelled"]


class Observation(NamedTuple):
    """What `adapt` learns from.

    Attributes:
        error: The whitened error of the present estimate.
        variance: That of the source's predictor, from before the block.
        whitened_loudspeaker, loudspeaker: The samples behind the error, whitened and as played.
    """

    error: Float[Array, " span"]
    variance: Float[Array, ""]
    whitened_loudspeaker: Float[Array, " played"]
    loudspeaker: Float[Array, " played"]


Evidence = Observation  # Its name in the first release.


class Update(NamedTuple):
    """What `adapt` returns.

    Attributes:
        path, adaptation: For the next block.
        further_feedback: What an estimate that moves within the block has found there.
    """

    path: Float[Array, " taps"]
    adaptation: Any
    further_feedback: Float[Array, " block"] | float = 0.0


class Canceller(Filter):
    """An adaptive estimate of the path f, by the prediction-error method.

        y = f * u + v,    J * v = white noise, whose variance in each block is inverse gamma

    The filter J, of order `order`, is fitted to the last `window_size` samples of the output
    y - f * u. It whitens u and y, which removes most of the bias that a closed loop causes. A
    subclass says how f adapts, and how uncertain it is.

    The free energy is -ln p(block of y | u, earlier y), from f and J as they were before the block.
    The whitened errors are Student's t, with the source's variance plus `feedback_variance`.
    """

    sample_rate: eqx.AbstractVar[int]
    block_size: eqx.AbstractVar[int]
    taps: eqx.AbstractVar[int]
    order: eqx.AbstractVar[int]
    window_size: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        name = type(self).__name__
        for size in ("block_size", "taps", "window_size"):
            if not 1 <= getattr(self, size) <= MAX_SAMPLES:
                raise ValueError(
                    f"{name}.{size} must be from 1 to {MAX_SAMPLES} samples, but the settings "
                    f"make it {getattr(self, size)} at {self.sample_rate} Hz."
                )
        if not 0 <= self.order <= min(MAX_ORDER, self.window_size - 1):
            raise ValueError(
                f"{name}.order must be from 0 to {MAX_ORDER} and below the {self.window_size} "
                f"samples of its window, but got {self.order}."
            )

    @property
    def span(self) -> int:
        """The number of errors that each update sees."""
        return self.block_size

    @abc.abstractmethod
    def init_adaptation(self) -> Any:
        """What `adapt` remembers, before the first block."""

    @abc.abstractmethod
    def adapt(
        self, path: Float[Array, " taps"], adaptation: Any, evidence: Observation, /
    ) -> Update:
        """Improve `path`. For a block with missing samples, the whitened signals are zero."""

    def feedback_variance(self, adaptation: Any, whitened: Float[Array, " played"], /) -> ArrayLike:
        """The power that the path's uncertainty adds to the errors, for the `whitened` loudspeaker.

        Without a belief about the path it is zero, and J's variance holds what feedback is left.
        """
        return 0.0

    def init(self) -> CancellerState:
        return CancellerState(
            jnp.zeros(self.taps),
            self.init_adaptation(),
            Predictor(jnp.zeros(self.order), QUIETEST_SOURCE * jnp.ones(())),
            microphone=jnp.zeros(self.span + self.order),
            loudspeaker=jnp.zeros(self.span + self.order + self.taps),
            audio=jnp.zeros(max(self.window_size, self.order + self.block_size)),
        )

    def step(self, state: CancellerState, block: tuple) -> tuple[CancellerState, Cancelled]:
        """A missing sample of the microphone is taken to be the predicted feedback."""
        (heard, observed), (played, known) = map(split_missing, block)
        size, loudspeaker = self.block_size, shift_in(state.loudspeaker, played)
        feedback = convolve(loudspeaker[1:], state.path)
        microphone = shift_in(state.microphone, jnp.where(observed, heard, feedback[-size:]))
        residual, observed = microphone - feedback, observed & known.all()

        errors, played = _whiten(state.source, residual, loudspeaker)
        variance, freedom = _next_variance(state.source, state.audio[-self.window_size :])
        variance += self.feedback_variance(state.adaptation, played)
        energy = student_energy(errors[-size:], variance, freedom, observed)

        recent = shift_in(state.audio, residual[-size:])[-self.window_size :]
        source = predictor_of(autocorrelation(recent, self.order))
        errors, played = _whiten(source, residual, loudspeaker, keep=observed.all())
        evidence = Observation(errors, state.source.variance, played, loudspeaker[self.order :])
        path, adaptation, further_feedback = self.adapt(state.path, state.adaptation, evidence)

        audio = shift_in(state.audio, residual[-size:] - further_feedback)
        state = CancellerState(path, adaptation, source, microphone, loudspeaker, audio)
        return state, Cancelled(audio[-size:], path, energy)

    def blocks(self, microphone: ArrayLike | list, loudspeaker: ArrayLike | list) -> CancellerInput:
        """Cut a recorded pair into the steps that `run` takes, with zeros to fill the last."""
        return self._cut(microphone, loudspeaker, 0.0)

    def as_steps(self, data: Any, /) -> Any:
        """Blocks as they are, or a pair (microphone, loudspeaker) cut into blocks."""
        pair = isinstance(data, tuple | list) and len(data) == 2
        if pair and jnp.ndim(data[0]) == 1:
            return self._cut(data[0], data[1], jnp.inf)  # Missing, but no trap for jax_debug_nans.
        return data

    def _cut(self, microphone: Any, loudspeaker: Any, unheard: float) -> CancellerInput:
        heard, played = (
            as_series(without_mono_axis(as_audio(x))) for x in (microphone, loudspeaker)
        )
        if heard.ndim != 1 or heard.shape != played.shape:
            raise ValueError(
                "The microphone and the loudspeaker must be mono and of one length, but have the "
                f"shapes {heard.shape} and {played.shape}. Use `batch` for several pairs."
            )
        rest = 0, -len(heard) % self.block_size
        padded = jnp.pad(heard, rest, constant_values=unheard), jnp.pad(played, rest)
        return CancellerInput(*(x.reshape(-1, self.block_size) for x in padded))

    def check(self, xs: Any, /) -> None:
        shapes = [getattr(x, "shape", ())[1:] for x in xs] if isinstance(xs, tuple) else None
        if shapes != [(self.block_size,)] * 2:
            raise ValueError(
                f"{type(self).__name__} steps over a pair of blocks of {self.block_size} samples: "
                "pass `canceller.blocks(microphone, loudspeaker)`."
            )


class Spectra(NamedTuple):
    """Unnormalised discrete Fourier transforms.

    Attributes:
        path, loudspeaker: The paper's F and U, for each partition.
        error: Its E.
    """

    path: Complex[Array, "partitions bins"]
    loudspeaker: Complex[Array, "partitions bins"]
    error: Complex[Array, "1 bins"]

    def correction(
        self, step: Float[Array, "partitions bins"]
    ) -> Complex[Array, "partitions bins"]:
        """`step` conj(U) E."""
        return apply_gain(self.loudspeaker.conj() * self.error, step)


class PartitionedCanceller(Canceller):
    """A canceller that adapts in the frequency domain, on `partitions` of equal length."""

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    taps: int = eqx.field(static=True)
    partitions: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    window_size: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not 1 <= self.partitions <= MAX_PARTITIONS or self.taps % self.partitions:
            raise ValueError(
                f"There must be 1 to {MAX_PARTITIONS} partitions of equal length, but got "
                f"{self.partitions} for {self.taps} taps. Shorten the path or lengthen the "
                "partitions."
            )

    @property
    def partition_size(self) -> int:
        """The taps in each partition."""
        return self.taps // self.partitions

    def transform(
        self, path: Float[Array, " taps"], played: Float[Array, " m"], error: Float[Array, " n"]
    ) -> Spectra:
        """All three in one call, at the size M = L + V of a partition plus the errors' span."""
        count, length = self.partitions, self.partition_size
        size = length + self.span
        rows = [
            pad_to(path.reshape(count, length), size),
            played[None] if count == 1 else frame(played, size, length)[::-1],
            jnp.pad(error, (size - len(error), 0))[None],
        ]
        return Spectra(*jnp.split(jnp.fft.rfft(jnp.concatenate(rows)), [count, 2 * count]))

    def constrain(self, spectra: Complex[Array, "rows bins"]) -> Float[Array, " taps"]:
        """The taps of `spectra` in a row, each cut to a partition's length (the paper's G¹⁰)."""
        length = self.partition_size
        return jnp.fft.irfft(spectra, length + self.span)[:, :length].ravel()


def predictor_of(correlation: Float[Array, " lags"]) -> Predictor:
    """The predictor of a signal with this autocorrelation, over a floor of white noise."""
    return _yule_walker(correlation + QUIETEST_SOURCE * jnp.eye(1, len(correlation))[0])


def _whiten(
    source: Predictor,
    residual: Float[Array, " heard"],
    loudspeaker: Float[Array, " played"],
    keep: ArrayLike = True,
) -> tuple[Float[Array, " errors"], Float[Array, " whitened"]]:
    """Both signals through the filter J of `source`, or zeros unless `keep`.

    The first `order` samples of each are only history.
    """
    both = jnp.concatenate([residual, loudspeaker])
    if source.coefficients.size:
        both = convolve(both, jnp.concatenate([jnp.ones(1), -source.coefficients]))
    both = jnp.where(keep, both, 0)
    return both[: len(residual) - len(source.coefficients)], both[len(residual) :]


def _next_variance(
    source: Predictor, recent: Float[Array, " window"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The variance of the next errors of a fit to `recent`, and its degrees of freedom.

    It is Akaike's final prediction error. Zeros, as before the start and in a gap, say nothing.
    """
    window, order = len(recent), len(source.coefficients)
    seen = jnp.sum(recent != 0, dtype=recent.dtype) + _LEAST_FREEDOM
    scatter = source.variance * window * ((window + order) / (window - order))
    return scatter / seen, jnp.minimum(seen, _MOST_FREEDOM)


@jax.custom_jvp
def _yule_walker(correlation: Array) -> Predictor:
    return levinson(correlation)


@_yule_walker.defjvp
def _implicit_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Predictor, Predictor]:
    """Differentiates R j = (variance, 0, ..., 0), at a tenth of the cost of the recursion.

    The Gohberg-Semencul formula gives the inverse of the Toeplitz matrix from j alone.
    """
    source = _yule_walker(*primals)
    j, order = jnp.append(1.0, -source.coefficients), len(source.coefficients)
    padded = pad_to(j, 2 * order + 1)  # Zero at indices past either end.
    row, lag = np.ogrid[: order + 1, : order + 1]
    imbalance = apply(padded[row - lag] + jnp.where(lag > 0, padded[row + lag], 0), *tangents)
    first, last = padded[(row - lag)[1:, 1:]], padded[(order - row + lag)[1:, 1:]]
    inverse = (product(first, first.T) - product(last, last.T)) / source.variance
    return source, Predictor(apply(inverse, imbalance[1:]), (j * imbalance).sum())
