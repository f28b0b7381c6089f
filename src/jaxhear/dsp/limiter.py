"""A peak limiter with no latency."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.constraints import POSITIVE, Bounded
from jaxhear.core.inputs import split_missing
from jaxhear.core.module import parameter
from jaxhear.core.processor import Processor
from jaxhear.dsp.levels import REFERENCE_LEVEL, SOUND_LEVELS, db_to_amplitude

DEFAULT_LIMIT = 115.0


class Limited(NamedTuple):
    """One block of output.

    Attributes:
        audio: The limited samples.
        gain: The amplitude gain on which the block ends.
        free_energy: Zero, for a limiter has no model of its input.
    """

    audio: Float[Array, "*time block"]
    gain: Float[Array, "*time"]
    free_energy: Float[Array, "*time"]


class Limiter(Processor):
    """Keeps every sample within a level, and leaves quieter sound exactly as it is.

    Over each block the gain follows the gentlest straight line that passes under every peak. `fit`
    moves none of its settings unless told to.

    Args:
        sample_rate: In Hz.
        block_size: In samples.
        level: The limit in dB SPL.
        release: The time constant of its recovery, in seconds.
        reference_level: The level in dB SPL of an RMS of 1.
    """

    sample_rate: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)
    level: Float[Array, ""] = parameter(Bounded(0.0, 140.0), learned=False, default=DEFAULT_LIMIT)
    release: Float[Array, ""] = parameter(POSITIVE, learned=False, default=0.08)
    reference_level: Float[Array, ""] = parameter(
        SOUND_LEVELS, learned=False, default=REFERENCE_LEVEL
    )

    @property
    def latency(self) -> int:
        return 0

    def init(self) -> Float[Array, ""]:
        return jnp.ones(())

    def step(
        self, gain: Float[Array, ""], block: Float[Array, " block"]
    ) -> tuple[Float[Array, ""], Limited]:
        block, _ = split_missing(block)
        return self.limit(gain, block, jnp.abs(block))

    def limit(
        self, gain: Float[Array, ""], block: Float[Array, " block"], sizes: Float[Array, " block"]
    ) -> tuple[Float[Array, ""], Limited]:
        """`step` with a side chain, which links one limiter to another.

        Args:
            gain: The state.
            block: Finite samples.
            sizes: The magnitudes to keep within the level. None may be less than its sample's.

        Returns:
            The next state, and the block under the gain that `sizes` call for.
        """
        peak = db_to_amplitude(self.level - self.reference_level)
        allowed = jnp.where(sizes > peak, peak / jnp.maximum(sizes, peak), 1)
        recovered = 1 - (1 - gain) * jnp.exp(-self.block_size / self.sample_rate / self.release)
        target = jnp.minimum(allowed.min(), recovered)
        elapsed = jnp.arange(1.0, self.block_size + 1)
        slope = jnp.minimum(((allowed - gain) / elapsed).min(), (target - gain) / self.block_size)
        ramp = jnp.maximum(gain + slope * elapsed, jnp.minimum(target, gain))
        audio = jnp.clip(block * ramp, -peak, peak)  # Only rounding errors are left to clip.
        return target, Limited(audio, target, jnp.zeros(()))
