"""What all cancellers share: subtract the predicted feedback, whiten, then adapt."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhear.core.filter import Filter
from jaxhear.core.inputs import as_audio, as_series, split_missing, without_mono_axis
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.framing import shift_in
from jaxhear.dsp.prediction import Predictor, autocorrelation
from jaxhear.inference.gamma import student_energy
from jaxhear.models.feedback.source import QUIETEST_SOURCE, next_variance, predictor_of, whiten

__all__ = ["Cancelled", "Canceller", "CancellerInput", "Observation", "Update"]

MAX_SAMPLES = 1 << 16
MAX_ORDER = 64

LOOP_LOSS = "a `loss` through the closed loop, such as the stable gain on a known path"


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


def _subtract_feedback(
    state: CancellerState, block: tuple
) -> tuple[CancellerState, Float[Array, " heard"], Bool[Array, " block"]]:
    """Take a block in. A missing sample of the microphone is taken to be the predicted feedback.

    Returns:
        The state, y - f * u for all of its microphone, and which of the new samples can be scored.
    """
    (heard, observed), (played, known) = map(split_missing, block)
    loudspeaker = shift_in(state.loudspeaker, played)
    feedback = convolve(loudspeaker[1:], state.path)
    microphone = shift_in(state.microphone, jnp.where(observed, heard, feedback[-len(heard) :]))
    state = state._replace(microphone=microphone, loudspeaker=loudspeaker)
    return state, microphone - feedback, observed & known.all()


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
        state, residual, observed = _subtract_feedback(state, block)
        size, loudspeaker = self.block_size, state.loudspeaker

        errors, played = whiten(state.source, residual, loudspeaker)
        variance, freedom = next_variance(state.source, state.audio[-self.window_size :])
        variance += self.feedback_variance(state.adaptation, played)
        energy = student_energy(errors[-size:], variance, freedom, observed)

        recent = shift_in(state.audio, residual[-size:])[-self.window_size :]
        source = predictor_of(autocorrelation(recent, self.order))
        errors, played = whiten(source, residual, loudspeaker, keep=observed.all())
        evidence = Observation(errors, state.source.variance, played, loudspeaker[self.order :])
        path, adaptation, further_feedback = self.adapt(state.path, state.adaptation, evidence)

        audio = shift_in(state.audio, residual[-size:] - further_feedback)
        state = state._replace(path=path, adaptation=adaptation, source=source, audio=audio)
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
