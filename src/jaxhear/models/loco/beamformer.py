"""Elko's adaptive first-order differential beamformer."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE
from jaxhear.core.module import FloatLike, parameter
from jaxhear.inference.gaussian import LOG_2PI
from jaxhear.models.loco.averaging import SILENCE, preceding
from jaxhear.models.loco.cardioids import DEFAULT_SPACING, CardioidFilters, CardioidState, Paths
from jaxhear.models.loco.pair import PairProcessor, fill_gaps
from jaxhear.models.loco.steering import Moments, Steering, no_moments, steer


class BeamState(NamedTuple):
    """The memory of the fixed filters and of the adaptation, and the last steering."""

    filters: CardioidState
    moments: Moments
    steering: Float[Array, " 5"]


class Beam(NamedTuple):
    """A block of the beam and of the two equalised cardioids, and how they were formed."""

    audio: Float[Array, "*time block"]
    front: Float[Array, "*time block"]
    back: Float[Array, "*time block"]
    steering: Steering
    free_energy: Float[Array, "*time"]


class Beamformer(PairProcessor):
    """Keeps a talker in front, and turns a null towards the loudest sound behind or to the side."""

    filters: CardioidFilters
    adaptation: Float[Array, ""] = parameter(POSITIVE)
    matching: Float[Array, ""] = parameter(POSITIVE)

    def __init__(
        self,
        sample_rate: int,
        *,
        block_size: int | None = None,
        spacing: float = DEFAULT_SPACING,
        adaptation: FloatLike = 0.2,
        matching: FloatLike = 3.0,
    ) -> None:
        size = sample_rate // 250 if block_size is None else block_size
        self.filters = CardioidFilters(sample_rate, size, spacing)
        self.adaptation = adaptation
        self.matching = matching

    @property
    def sample_rate(self) -> int:
        return self.filters.sample_rate

    @property
    def block_size(self) -> int:
        return self.filters.block_size

    @property
    def latency(self) -> int:
        return self.filters.latency

    def init(self) -> BeamState:
        return BeamState(self.filters.init(), no_moments(), jnp.array([1.0, 0.0, -1.0, 1.0, 0.0]))

    def scan(
        self, state: BeamState, blocks: Float[Array, "blocks size 2"]
    ) -> tuple[BeamState, Beam]:
        blocks, observed = fill_gaps(blocks)
        filters, paths = self.filters(state.filters, blocks)
        hop = self.block_size / self.sample_rate
        moments, steering = steer(state.moments, paths, hop, self.adaptation, self.matching)
        audio, front, back = _form(paths, state.steering, steering)
        variance = jnp.mean(audio**2, axis=1) + SILENCE
        energy = observed.sum(1) * (LOG_2PI + 1 + jnp.log(variance)) / 2
        state = BeamState(filters, moments, jnp.stack(steering)[:, -1])
        return state, Beam(audio, front, back, steering, energy)

    def replay(
        self, outputs: Beam, blocks: Float[Array, "blocks size 2"]
    ) -> Float[Array, "blocks size"]:
        start = self.init()
        _, paths = self.filters(start.filters, blocks)
        return _form(paths, start.steering, outputs.steering)[0]


def _form(
    paths: Paths, previous: Float[Array, " 5"], steering: Steering
) -> tuple[Array, Array, Array]:
    """The beam and the matched cardioids, with the steering gliding over each block."""
    size = paths.outside.shape[1]
    ends, progress = jnp.stack(steering, axis=1), jnp.arange(1.0, size + 1)[None] / size
    starts = preceding(previous, ends)
    gain, leak, beta, front_only, rear_only = (
        start[:, None] + progress * (end - start)[:, None]
        for start, end in zip(starts.T, ends.T, strict=True)
    )
    front, back = paths.cardioids(gain)
    front, back = (front - leak * back) / (1 - leak), (back - leak * front) / (1 - leak)
    paired = 1 - front_only - rear_only
    single = front_only * paths.plain[..., 0] + rear_only * paths.plain[..., 1]
    front, back = paired * (front + paths.outside) + single, paired * back
    return front - beta * back, front, back
