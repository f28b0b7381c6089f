"""Running an amplifier in its loop, and watching its canceller."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.driver import run
from jaxhear.core.loops import outer_loop
from jaxhear.dsp.framing import stretches
from jaxhear.scenes.loop import FeedbackLoop

__all__ = ["Trial", "run_trial", "trial_in_parts"]

_READINGS_IN_A_PART = 40


class Trial(NamedTuple):
    """A run of the closed loop.

    Attributes:
        times: Of the readings, in seconds.
        paths, estimates: The true and the estimated path at each.
        cancelled, played: The canceller's output and the loudspeaker's, aligned with the source.
    """

    times: Float[Array | np.ndarray, "*batch readings"]
    paths: Float[Array | np.ndarray, "*batch readings true_taps"]
    estimates: Float[Array | np.ndarray, "*batch readings taps"]
    cancelled: Float[Array | np.ndarray, "*batch samples"]
    played: Float[Array | np.ndarray, "*batch samples"]


@eqx.filter_jit
def run_trial(
    loop: FeedbackLoop, source: Float[ArrayLike, " samples"], *, interval: float = 0.1
) -> Trial:
    """Play a sound into a loop, and keep the paths only at intervals.

    Args:
        loop: A loop round an `Amplifier`.
        source: The sound as it would reach the microphone without feedback.
        interval: The seconds between readings, rounded down to whole blocks.

    Returns:
        The readings and the signals.
    """
    apart, samples = _samples_apart(loop, interval), jnp.shape(source)[0]
    padded = jnp.pad(source, (0, loop.latency + -(samples + loop.latency) % apart))
    return _aligned(loop, _play(loop, loop.init(), padded, apart)[1], apart, 0, samples)


def trial_in_parts(
    loop: FeedbackLoop, chunks: Iterable[np.ndarray], samples: int, *, interval: float = 0.1
) -> Iterator[Trial]:
    """`run_trial` in constant memory.

    Args:
        loop, interval: As for `run_trial`.
        chunks: The source, piece by piece.
        samples: Their length in all.

    Returns:
        Parts whose fields, joined, give the whole trial.
    """
    apart, state = _samples_apart(loop, interval), eqx.filter_jit(FeedbackLoop.init)(loop)
    size, tail = _READINGS_IN_A_PART * apart, np.zeros(loop.latency, np.float32)
    for index, (sound, _) in enumerate(stretches(itertools.chain(chunks, [tail]), size, size)):
        state, recorded = _play(loop, state, np.pad(sound, (0, size - len(sound))), apart)
        yield _aligned(loop, jax.device_get(recorded), apart, index * size, samples)


def _samples_apart(loop: FeedbackLoop, interval: float) -> int:
    return max(int(interval * loop.sample_rate / loop.block_size + 1e-6), 1) * loop.block_size


@eqx.filter_jit
def _play(loop: FeedbackLoop, state: Any, source: ArrayLike, apart: int) -> tuple[Any, tuple]:
    def until_reading(state: Any, stretch: Array) -> tuple[Any, tuple[Array, ...]]:
        state, outputs = run(loop, stretch, state=state)
        cancelled = outputs.device.cancelled
        return state, (outputs.path[-1], cancelled.path[-1], cancelled.audio, outputs.audio)

    blocks = loop.blocks(source).reshape(-1, apart // loop.block_size, loop.block_size)
    return outer_loop(until_reading, state, blocks)


def _aligned(loop: FeedbackLoop, recorded: tuple, apart: int, start: int, samples: int) -> Trial:
    """What was recorded from the sample `start` on, as far as it belongs to the source."""
    paths, estimates, cancelled, played = recorded
    readings = min(len(paths), max(max(samples // apart, 1) - start // apart, 0))
    return Trial(
        (start + apart * np.arange(1, readings + 1)) / loop.sample_rate,
        paths[:readings],
        estimates[:readings],
        cancelled.reshape(-1)[: max(samples - start, 0)],
        played.reshape(-1)[max(loop.latency - start, 0) : samples + loop.latency - start],
    )
