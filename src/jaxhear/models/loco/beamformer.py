"""Elko's adaptive first-order differential beamformer, and its base for a pair of microphones."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.driver import run
from jaxhear.core.filter import Cascade, is_newer
from jaxhear.core.identifiability import Needs
from jaxhear.core.inputs import AudioLike, in_default_precision
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.core.processor import Processor
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.envelope import average, glide, preceding
from jaxhear.dsp.framing import delay, with_history
from jaxhear.dsp.levels import SILENCE
from jaxhear.dsp.offset import Offset, remove_offsets
from jaxhear.inference.gamma import student_energy
from jaxhear.models.loco.cardioids import (
    DEFAULT_SPACING,
    SPEED_OF_SOUND,
    CardioidFilters,
    CardioidState,
    Paths,
)
from jaxhear.models.loco.matching import (
    Balance,
    MatchingState,
    balance,
    equaliser,
    extent,
    learn_leak,
    unmatched,
)

PAPER_RATE = 20480
PAPER_HOP = 32 / PAPER_RATE

_STATIONARITY = 0.01

_MOMENT = 0.004
"""The seconds over which one source may be taken to dominate."""

_DEPTH = 0.005
"""No null is counted as deeper than this, -23 dB."""

_NULL_PRIOR = 0.008
"""The precision of a prior at the lowest β, which decides while all sound comes from the front."""

_FREEDOM = 4.0
"""The samples that the expected variance of a block is worth: speech starts without warning."""


class PairProcessor(Processor, Cascade):
    """A time-varying linear filter from a front and a rear microphone, which its input adapts."""

    @property
    def channels(self) -> int:
        return 2

    @property
    def hop(self) -> float:
        """The seconds in a block."""
        return self.block_size / self.sample_rate

    @abc.abstractmethod
    def replay(self, outputs: Any, blocks: Any, /) -> Float[Array, "blocks size"]:
        """Other `blocks` through the filter that a run from the start recorded in `outputs`.

        Args:
            outputs: What `run` gave.
            blocks: As many as that run had.

        Returns:
            The filtered blocks.
        """

    def separately(
        self, target: AudioLike, noise: AudioLike
    ) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
        """What is left of each of two sounds, when their sum drives the filter.

        Args:
            target: The talker at both microphones, of shape (samples, 2).
            noise: All else, in the same shape.

        Returns:
            The output of each. They add up to `process(self, target + noise)`. A subclass whose
            `step` changes the sound must override `replay` to match, or is refused.
        """
        target, noise = self.as_input(target), self.as_input(noise)
        if len(target) != len(noise):
            raise ValueError(f"`target` has {len(target)} samples, but `noise` has {len(noise)}.")
        return _separately(self, *in_default_precision((target, noise)))


def _has_own_step(model: PairProcessor) -> bool:
    """Whether it, or the beamformer in it, has a step that `replay` was not written for."""
    parts = [model, *(part for part in vars(model).values() if isinstance(part, PairProcessor))]
    return any(is_newer(part, "step", than="replay") for part in parts)


@eqx.filter_jit
def _separately(model: PairProcessor, target: Array, noise: Array) -> tuple[Array, Array]:
    _, outputs = run(model, model.blocks(target + noise, tail=model.latency))
    speech = model.replay(outputs, model.blocks(target, tail=model.latency))
    if _has_own_step(model):
        replayed = model.replay(outputs, model.blocks(target + noise, tail=model.latency))
        differs = jnp.abs(replayed - outputs.audio).max() > 1e-3 * jnp.abs(outputs.audio).max()
        message = f"The `step` of {type(model).__name__} changes the sound, and `replay` does not."
        speech = eqx.error_if(speech, differs, message)
    speech, whole = (x.reshape(-1)[model.latency :][: len(target)] for x in (speech, outputs.audio))
    return speech, whole - speech


class Steering(NamedTuple):
    """How the microphones are combined by the end of a block.

    Attributes:
        balance: The gain of the rear microphone, and whether either stands in for the beam.
        leak: The share of a frontal talker in the back cardioid.
        beta: β, which places the null.
        equaliser: The taps that correct the talker's response.
    """

    balance: Balance
    leak: Float[Array, "*time"]
    beta: Float[Array, "*time"]
    equaliser: Float[Array, "*time taps"]


class Beam(NamedTuple):
    """What the beamformer makes of a block.

    Attributes:
        audio, front, back: The beam and the two cardioids, all aligned.
        steering: How they were formed.
        free_energy: -ln p(the front cardioid's block | the back cardioid's, the past).
    """

    audio: Float[Array, "*time block"]
    front: Float[Array, "*time block"]
    back: Float[Array, "*time block"]
    steering: Steering
    free_energy: Float[Array, "*time"]


class NullState(NamedTuple):
    """What the least squares remember.

    Attributes:
        recent: The cardioids' recent covariance.
        sums: The two whose ratio is β.
    """

    recent: Float[Array, " 3"]
    sums: Float[Array, " 2"]


class BeamState(NamedTuple):
    """The memory of each stage.

    Attributes:
        filters: Of the fixed filters.
        powers, matching, null: Of what matches the levels, learns the leak and places the null.
        steering: As the last block left it.
        beam, cardioids: The samples that the equaliser needs, and those that wait for it.
        offsets: Of the microphones' sum and difference, or None to leave them in.
        errors: The two sums whose ratio is the recent variance of front - β back.
    """

    filters: CardioidState
    powers: Float[Array, " 5"]
    matching: MatchingState | None
    null: NullState
    steering: Steering
    beam: Float[Array, " past"]
    cardioids: Float[Array, "ahead 2"]
    offsets: Offset | None
    errors: Float[Array, " 2"]


class Beamformer(PairProcessor):
    """Keeps a talker in front, and turns a null towards the loudest sound behind or to the side.

        beam = front cardioid - β back cardioid

    as the LOCO paper uses it. β = 0 nulls 180°, β = 1 nulls 90°, and β = -1 hears all around,
    which is best in quiet and in wind. A dead microphone, or two identical ones, give the other
    one unchanged.

    β is the least-squares coefficient of the regression

        front cardioid = β back cardioid + N(0, v),

    and the free energy is -ln p of each block of the front cardioid, under the β that the earlier
    blocks gave. Each block draws v from an inverse gamma law about the recent errors' variance.
    The best predictor follows whichever source is loudest, but a null must hold while the talker
    speaks, so the free energy does not identify how to steer.

    Args:
        sample_rate: In Hz.
        block_size: In samples. The default is 4 ms. A constant offset is removed unless blocks
            are shorter, for those cannot tell it from rumble.
        spacing: Of the microphones, in metres.
        matched: Whether to learn the microphones' sensitivities and their response to the front.
            `spacing` need then only be right to within a factor of two.
        beta_range: The bounds of β.
        adaptation: The seconds of sound that place the null.
        memory: The seconds that the matching learns from.
        stationarity: The seconds of errors that give v. It does not change the sound.

    >>> import jaxhear, numpy as np
    >>> from jaxhear.scenes.spatial import free_field_scene
    >>> talker, other = np.random.default_rng(0).normal(size=(2, 8000))
    >>> scene, model = free_field_scene(talker, {180: other}, 16000), Beamformer(16000)
    >>> _, beam = jaxhear.run(model, model.blocks(scene.mixture))
    >>> bool(abs(beam.steering.beta[-1]) < 0.1)
    True
    """

    filters: CardioidFilters
    matched: bool = eqx.field(static=True)
    beta_range: tuple[float, float] = eqx.field(static=True)
    adaptation: Float[Array, ""] = parameter(POSITIVE)
    memory: Float[Array, ""] = parameter(POSITIVE)
    stationarity: Float[Array, ""] = parameter(Bounded(0.001, 2.0))

    ADDED_FIELDS: ClassVar = {"stationarity": _STATIONARITY}

    def __init__(
        self,
        sample_rate: int,
        *,
        block_size: int | None = None,
        spacing: float = DEFAULT_SPACING,
        matched: bool = True,
        beta_range: tuple[float | int, float | int] = (-1.0, 1.3),
        adaptation: FloatLike = 0.2,
        memory: FloatLike = 3.0,
        stationarity: FloatLike = _STATIONARITY,
    ) -> None:
        size = sample_rate // 250 if block_size is None else block_size
        self.filters = CardioidFilters(sample_rate, size, spacing)
        self.matched = matched
        self.beta_range = float(beta_range[0]), float(beta_range[1])
        self.adaptation = as_float(adaptation)
        self.memory = as_float(memory)
        self.stationarity = as_float(stationarity)

    def __check_init__(self) -> None:
        if not -1 <= self.beta_range[0] <= self.beta_range[1] <= 2:
            raise ValueError(f"`beta_range` must ascend within -1 to 2, not {self.beta_range}.")

    @classmethod
    def paper(cls, sample_rate: int = PAPER_RATE) -> "Beamformer":
        """The LOCO paper's: unmatched microphones that are one sample apart at its own rate.

        Args:
            sample_rate: In Hz.

        Returns:
            The beamformer.
        """
        size, spacing = round(PAPER_HOP * sample_rate), SPEED_OF_SOUND / PAPER_RATE
        return cls(sample_rate, block_size=size, spacing=spacing, matched=False, beta_range=(0, 1))

    @property
    def sample_rate(self) -> int:
        return self.filters.sample_rate

    @property
    def block_size(self) -> int:
        return self.filters.block_size

    @property
    def latency(self) -> int:
        return self.filters.latency + self._extent[0]

    def init(self) -> BeamState:
        (ahead, taps), zero, one = self._extent, jnp.zeros(()), jnp.ones(())
        return BeamState(
            self.filters.init(),
            jnp.zeros(5),
            unmatched(self.filters) if self.matched else None,
            NullState(jnp.zeros(3), jnp.zeros(2)),
            Steering(Balance(one, one, zero), zero, zero + self.beta_range[0], jnp.zeros(taps)),
            jnp.zeros(taps - 1),
            jnp.zeros((ahead, 2)),
            Offset(*jnp.zeros((3, 2))) if self.block_size >= self.sample_rate // 250 else None,
            jnp.zeros(2),
        )

    def unidentified(self) -> Needs:
        return super().unidentified() | dict.fromkeys(("adaptation", "memory"), OUTPUT_LOSS)

    def cascade(
        self, state: BeamState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[BeamState, Beam]:
        state, paths = self._filter(state, blocks)
        steered, steering = self._steer(state, paths)
        front, back = paths.cardioids(steering.balance.gain[:, None], steering.leak[:, None])
        errors = front - preceding(state.steering.beta, steering.beta)[:, None] * back
        observed = jnp.isfinite(blocks).all(-1)
        sums, energy = self._score(state.errors, errors, observed)
        state = steered._replace(errors=sums)
        state, (audio, front, back) = self._form(state, paths, steering)
        return state, Beam(audio, front, back, steering, energy)

    def replay(
        self, outputs: Beam, blocks: Float[Array, "blocks size 2"]
    ) -> Float[Array, "blocks size"]:
        return self._form(*self._filter(self.init(), blocks), outputs.steering)[1][0]

    @property
    def _extent(self) -> tuple[int, int]:
        return extent(self.filters) if self.matched else (0, 1)

    def _filter(self, state: BeamState, blocks: Array) -> tuple[BeamState, Paths]:
        """The fixed filters. Where either microphone is missing, they hear silence at both."""
        observed = jnp.isfinite(blocks).all(-1, keepdims=True)
        offsets, blocks = state.offsets, jnp.where(observed, blocks, 0)
        if offsets is not None:
            offsets, blocks = remove_offsets(offsets, blocks, self.sample_rate)
        filters, paths = self.filters(state.filters, jnp.where(observed, blocks, 0))
        return state._replace(offsets=offsets, filters=filters), paths

    def _steer(self, state: BeamState, paths: Paths) -> tuple[BeamState, Steering]:
        """Match the levels, learn the leak, place the null, and equalise what that leaves."""
        zeros = jnp.zeros(len(paths.outside))
        powers, pair = balance(state.powers, paths.low, self.hop, self.memory)
        if state.matching is None:
            null, beta = self._place_null(state.null, *paths.cardioids())
            steering = Steering(pair._replace(gain=zeros + 1), zeros, beta, zeros[:, None])
            return state._replace(powers=powers, null=null), steering
        nominal = jnp.stack(paths.cardioids(pair.gain[:, None]), axis=-1)
        learned, leak = learn_leak(self.filters, state.matching, nominal, self.memory)
        matched = paths.cardioids(pair.gain[:, None], leak.overall[:, None])
        null, beta = self._place_null(state.null, *matched)
        taps = pair.paired[:, None] * equaliser(self.filters, leak, beta)
        state = state._replace(powers=powers, matching=learned, null=null)
        return state, Steering(pair, leak.overall, beta, taps)

    def _place_null(
        self,
        state: NullState,
        front: Float[Array, "blocks size"],
        back: Float[Array, "blocks size"],
    ) -> tuple[NullState, Float[Array, " blocks"]]:
        """The β for which front - β back is least over `adaptation` seconds, after each block.

        A block counts for more the deeper the null that it allows, so that the talker's pauses
        decide and the talker does not pull the null aside.
        """
        limits, products = self.beta_range, jnp.stack([front**2, front * back, back**2], axis=1)
        recent = average(state.recent, products.mean(-1), self.hop, _MOMENT)
        total = recent[:, :1] + recent[:, 2:]
        ff, fb, bb = (recent / (total + SILENCE)).T
        best = jnp.clip(fb / (bb + 1e-6), *limits)
        weight = bb / (ff - 2 * best * fb + best**2 * bb + _DEPTH)
        terms = jnp.stack(
            [weight * fb + _NULL_PRIOR * limits[0], weight * bb + _NULL_PRIOR], axis=1
        )
        sums = average(state.sums, total * terms, self.hop, self.adaptation)
        beta = jnp.clip(sums[:, 0] / (sums[:, 1] + SILENCE), *limits)
        return NullState(recent[-1], sums[-1]), beta

    def _score(
        self, sums: Float[Array, " 2"], errors: Float[Array, "blocks size"], observed: Array
    ) -> tuple[Float[Array, " 2"], Float[Array, " blocks"]]:
        """The next `sums`, and -ln p of each block of errors, given the variance of those before.

        That variance is the ratio of the two `sums`, which are the running means of the squared
        errors and of the share that was observed, over `stationarity` seconds.
        """
        shares = observed.astype(errors.dtype)
        terms = jnp.stack([shares * errors**2, shares], axis=1).mean(-1)
        after = average(sums, terms, self.hop, self.stationarity)
        scatter, share = preceding(sums, after).T
        variance = scatter / (share + 1e-9) + SILENCE
        energy = jax.vmap(student_energy, (0, 0, None, 0))(errors, variance, _FREEDOM, observed)
        return after[-1], energy

    def _form(
        self, state: BeamState, paths: Paths, steering: Steering
    ) -> tuple[BeamState, tuple[Array, Array, Array]]:
        """The beam and the two cardioids, with the steering gliding over each block."""
        size, (ahead, taps) = self.block_size, self._extent
        gliding = functools.partial(glide, size=size)
        pair, leak, beta = jax.tree.map(gliding, state.steering[:3], steering[:3])
        front, back = paths.cardioids(pair.gain, leak)
        single = pair.front_only * paths.plain[..., 0] + pair.rear_only * paths.plain[..., 1]
        front, back = pair.paired * (front + paths.outside) + single, pair.paired * back

        history, frames = with_history(state.beam, front - beta * back)
        responses = [preceding(state.steering.equaliser, steering.equaliser), steering.equaliser]
        old, new = jnp.unstack(jax.vmap(convolve)(frames, jnp.stack(responses, axis=1)), axis=1)
        correction = old + (new - old) * jnp.arange(1.0, size + 1)[None] / size
        audio = frames[:, taps - 1 - ahead :][:, :size] + correction

        waiting, cardioids = delay(state.cardioids, jnp.stack([front, back], axis=-1))
        last = jax.tree.map(lambda values: values[-1], steering)
        state = state._replace(steering=last, beam=history, cardioids=waiting)
        return state, (audio, cardioids[..., 0], cardioids[..., 1])
