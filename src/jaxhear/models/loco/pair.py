"""What the processors for a pair of microphones have in common."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.driver import run
from jaxhear.core.filter import Cascade
from jaxhear.core.inputs import as_series
from jaxhear.core.processor import Processor
from jaxhear.dsp.levels import SILENCE
from jaxhear.inference.gaussian import LOG_2PI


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
        """Other `blocks` through the filter that a run from the start recorded in `outputs`."""

    def separately(
        self, target: ArrayLike, noise: ArrayLike
    ) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
        """What is left of `target` and of `noise`, each of shape (samples, 2), in the output.

        Each goes through the filter that their sum drives, so the two results add up to
        `process(self, target + noise)`.
        """
        parts = as_series((target, noise))
        for part in parts:
            self.check_audio(part)
        return _separately(self, *parts)


@eqx.filter_jit
def _separately(model: PairProcessor, target: Array, noise: Array) -> tuple[Array, Array]:
    _, outputs = run(model, model.blocks(target + noise, tail=model.latency))
    speech = model.replay(outputs, model.blocks(target, tail=model.latency))
    speech, whole = (x.reshape(-1)[model.latency :][: len(target)] for x in (speech, outputs.audio))
    return speech, whole - speech


def fill_gaps(
    blocks: Float[Array, "blocks size 2"],
) -> tuple[Float[Array, "blocks size 2"], Float[Array, "blocks size"]]:
    """Silence at both microphones wherever either is missing, and 1 wherever neither is."""
    observed = jnp.isfinite(blocks).all(-1)
    return jnp.where(observed[..., None], blocks, 0), observed.astype(blocks.dtype)


def white_energy(
    audio: Float[Array, "blocks size"], observed: Float[Array, "blocks size"]
) -> Float[Array, " blocks"]:
    """-ln p(block) for white Gaussian noise of the block's own power."""
    return observed.sum(1) * (LOG_2PI + 1 + jnp.log(jnp.mean(audio**2, axis=1) + SILENCE)) / 2
