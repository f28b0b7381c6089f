"""What all cancellers share: subtract the predicted feedback, whiten, then adapt."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.filter import Filter
from jaxhear.core.inputs import as_series, split_missing
from jaxhear.dsp.convolution import convolve, pad_to
from jaxhear.dsp.framing import shift_in
from jaxhear.dsp.prediction import Predictor
from jaxhear.models.feedback.source import fit_source, silent_source, surprise, whiten

MAX_SAMPLES = 1 << 16
MAX_ORDER = 64


class CancellerInput(NamedTuple):
    """What the microphone picked up and what the loudspeaker played, at the same instants."""

    microphone: Any
    loudspeaker: Any


class Cancelled(NamedTuple):
    """The microphone less the predicted feedback, and the path as estimated after the block."""

    audio: Float[Array, "*time block"]
    path: Float[Array, "*time taps"]
    free_energy: Float[Array, "*time"]


class CancellerState(NamedTuple):
    path: Float[Array, "*batch taps"]
    adaptation: Any
    source: Predictor
    microphone: Float[Array, "*batch heard"]
    loudspeaker: Float[Array, "*batch played"]
    audio: Float[Array, "*batch cancelled"]


class Evidence(NamedTuple):
    """The whitened error of the present estimate, its usual variance, and the signal behind it."""

    error: Float[Array, " span"]
    variance: Float[Array, ""]
    whitened_loudspeaker: Float[Array, " played"]
    loudspeaker: Float[Array, " played"]


class Update(NamedTuple):
    """The next estimate. One that moves within the block also gives the feedback it has found."""

    path: Float[Array, " taps"]
    adaptation: Any
    further_feedback: Float[Array, " block"] | float = 0.0


class Canceller(Filter):
    """An adaptive estimate f of the path in y = f * u + v, by the prediction-error method.

    The wanted sound v is autoregressive, of order `order`, and is fitted to the last `window_size`
    samples of the output y - f * u. Its inverse whitens u and y, which removes most of the bias
    that a closed loop causes. The free energy is -ln p(block of y | u, earlier y), from the path
    and the source as they were estimated before the block. A subclass says how f adapts.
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
    def adapt(self, path: Float[Array, " taps"], adaptation: Any, evidence: Evidence, /) -> Update:
        """Improve `path`. For a block with missing samples, the whitened evidence is zero."""

    def init(self) -> CancellerState:
        return CancellerState(
            jnp.zeros(self.taps),
            self.init_adaptation(),
            silent_source(self.order),
            microphone=jnp.zeros(self.span + self.order),
            loudspeaker=jnp.zeros(self.span + self.order + self.taps),
            audio=jnp.zeros(max(self.window_size, self.order + self.block_size)),
        )

    def step(self, state: CancellerState, block: tuple) -> tuple[CancellerState, Cancelled]:
        (heard, observed), (played, known) = map(split_missing, block)
        size, complete = self.block_size, (observed & known).all()
        loudspeaker = shift_in(state.loudspeaker, played)
        feedback = convolve(loudspeaker[1:], state.path)
        microphone = shift_in(state.microphone, jnp.where(observed, heard, feedback[-size:]))
        residual = microphone - feedback

        recent = shift_in(state.audio, residual[-size:])[-self.window_size :]
        source = fit_source(recent, self.order)
        both = jnp.where(complete, whiten(source, jnp.concatenate([residual, loudspeaker])), 0)
        played = loudspeaker[self.order :]
        evidence = Evidence(both[: self.span], state.source.variance, both[-len(played) :], played)
        path, adaptation, further_feedback = self.adapt(state.path, state.adaptation, evidence)

        audio = shift_in(state.audio, residual[-size:] - further_feedback)
        energy = surprise(state.source, audio[-size - self.order :], self.window_size)
        state = CancellerState(path, adaptation, source, microphone, loudspeaker, audio)
        return state, Cancelled(audio[-size:], path, jnp.where(complete, energy, 0))

    def blocks(self, microphone: ArrayLike | list, loudspeaker: ArrayLike | list) -> CancellerInput:
        """Cut a recorded pair into the steps that `run` takes, with zeros to fill the last."""
        pair = [as_series(signal) for signal in (microphone, loudspeaker)]
        if pair[0].ndim != 1 or pair[0].shape != pair[1].shape:
            raise ValueError(
                "The microphone and the loudspeaker must be mono and of one length, but have the "
                f"shapes {pair[0].shape} and {pair[1].shape}. Use `batch` for several pairs."
            )
        length = len(pair[0]) + -len(pair[0]) % self.block_size
        return CancellerInput(*(pad_to(x, length).reshape(-1, self.block_size) for x in pair))

    def check(self, xs: Any, /) -> None:
        shapes = [getattr(x, "shape", ())[1:] for x in xs] if isinstance(xs, tuple) else None
        if shapes != [(self.block_size,)] * 2:
            raise ValueError(
                f"{type(self).__name__} steps over a pair of blocks of {self.block_size} samples: "
                "pass `canceller.blocks(microphone, loudspeaker)`."
            )
