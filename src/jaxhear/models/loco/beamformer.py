"""Elko's adaptive first-order differential beamformer."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.identifiability import Needs
from jaxhear.core.module import OUTPUT_LOSS, FloatLike, as_float, parameter
from jaxhear.dsp.convolution import convolve
from jaxhear.dsp.envelope import glide, preceding
from jaxhear.dsp.framing import delay, with_history
from jaxhear.dsp.offset import Offset, remove_offsets
from jaxhear.models.loco.balance import Balance, balance
from jaxhear.models.loco.cardioids import (
    DEFAULT_SPACING,
    SPEED_OF_SOUND,
    CardioidFilters,
    CardioidState,
    Paths,
)
from jaxhear.models.loco.matching import MatchingState, equaliser, extent, learn_leak, unmatched
from jaxhear.models.loco.null import NullState, place_null, score_errors
from jaxhear.models.loco.pair import PairProcessor

__all__ = ["Beam", "BeamState", "Beamformer", "Steering"]

PAPER_RATE = 20480
PAPER_HOP = 32 / PAPER_RATE

_STATIONARITY = 0.01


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
        sums, energy = score_errors(self.hop, self.stationarity, state.errors, errors, observed)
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
        find_null = functools.partial(place_null, self.hop, self.adaptation, self.beta_range)
        if state.matching is None:
            null, beta = find_null(state.null, *paths.cardioids())
            steering = Steering(pair._replace(gain=zeros + 1), zeros, beta, zeros[:, None])
            return state._replace(powers=powers, null=null), steering
        nominal = jnp.stack(paths.cardioids(pair.gain[:, None]), axis=-1)
        learned, leak = learn_leak(self.filters, state.matching, nominal, self.memory)
        matched = paths.cardioids(pair.gain[:, None], leak.overall[:, None])
        null, beta = find_null(state.null, *matched)
        taps = pair.paired[:, None] * equaliser(self.filters, leak, beta)
        state = state._replace(powers=powers, matching=learned, null=null)
        return state, Steering(pair, leak.overall, beta, taps)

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
