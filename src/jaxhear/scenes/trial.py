"""Running an amplifier in its loop, and watching its canceller."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.driver import run
from jaxhear.scenes.loop import FeedbackLoop


class Trial(NamedTuple):
    """The true and estimated paths at `times` seconds, and signals aligned with the source."""

    times: Float[Array, "*batch readings"]
    paths: Float[Array, "*batch readings true_taps"]
    estimates: Float[Array, "*batch readings taps"]
    cancelled: Float[Array, "*batch samples"]
    played: Float[Array, "*batch samples"]


@eqx.filter_jit
def run_trial(
    loop: FeedbackLoop, source: Float[ArrayLike, " samples"], *, interval: float = 0.1
) -> Trial:
    """Play `source` into a loop round an `Amplifier`, and keep the paths every `interval` seconds.

    The interval is rounded down to whole blocks. The paths in between are never stored.
    """
    blocks = max(int(interval * loop.sample_rate / loop.block_size + 1e-6), 1)
    apart, samples = blocks * loop.block_size, jnp.shape(source)[0]
    tail = loop.latency + -(samples + loop.latency) % apart

    @jax.checkpoint
    def until_reading(state: Any, stretch: Array) -> tuple[Any, tuple[Array, ...]]:
        state, outputs = run(loop, stretch, state=state)
        cancelled = outputs.device.cancelled
        return state, (outputs.path[-1], cancelled.path[-1], cancelled.audio, outputs.audio)

    stretches = loop.blocks(source, tail=tail).reshape(-1, blocks, loop.block_size)
    _, (paths, estimates, cancelled, played) = jax.lax.scan(until_reading, loop.init(), stretches)
    readings = max(samples // apart, 1)
    return Trial(
        jnp.arange(1.0, readings + 1) * (apart / loop.sample_rate),
        paths[:readings],
        estimates[:readings],
        cancelled.reshape(-1)[:samples],
        played.reshape(-1)[loop.latency :][:samples],
    )
