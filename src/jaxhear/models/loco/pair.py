"""What the processors for a pair of microphones have in common."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.driver import run
from jaxhear.core.filter import Cascade, is_newer
from jaxhear.core.inputs import AudioLike, in_default_precision
from jaxhear.core.processor import Processor

__all__ = ["PairProcessor"]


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
