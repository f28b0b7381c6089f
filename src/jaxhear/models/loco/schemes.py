"""Running the Kalman filter of eqs. 8 to 14 over the beam, as a stream or frame by frame."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.dsp.framing import overlap_add
from jaxhear.inference import companion
from jaxhear.inference.companion import ARState, Innovation
from jaxhear.models.loco.blockwise import hann
from jaxhear.models.loco.estimation import SourceModels


def filter_stream(
    state: ARState, blocks: Float[Array, "blocks size"], models: SourceModels, lag: int
) -> tuple[ARState, Float[Array, "blocks size"], Float[Array, " blocks"]]:
    """The speech `lag` samples ago, and each block's free energy, for models by block or sample."""
    state, results = jax.lax.scan(
        lambda state, inputs: _filter(state, *inputs, lag), state, (blocks, models)
    )
    return state, results[..., 0], _energy(results, blocks)


def filter_frames(
    state: ARState,
    overlap: Float[Array, " past"],
    frames: Float[Array, "blocks frame"],
    models: SourceModels,
    lag: int,
) -> tuple[ARState, Float[Array, " past"], Float[Array, "blocks size"], Float[Array, " blocks"]]:
    """As `filter_stream`, but each frame is filtered whole by its own models, and overlap-added.

    A frame starts from the belief that the one before it held at that sample.
    """
    count, length = frames.shape
    hop = length - len(overlap)

    def filter_frame(state: ARState, inputs: tuple[Array, SourceModels]) -> tuple[ARState, Array]:
        samples, model = inputs
        state, first = _filter(state, samples[:hop], model, lag)
        return state, jnp.concatenate([first, _filter(state, samples[hop:], model, lag)[1]])

    state, results = jax.lax.scan(filter_frame, state, (frames, models))
    window = hann(length) * 2 * hop / length
    signal = overlap_add(results[..., 0] * jnp.asarray(window[None], frames.dtype), hop)
    signal += jnp.pad(overlap, (0, count * hop))
    speech = signal[: count * hop].reshape(count, hop)
    return state, signal[count * hop :], speech, _energy(results[:, :hop], frames[:, :hop])


def _filter(
    state: ARState, samples: Float[Array, " size"], models: SourceModels, lag: int
) -> tuple[ARState, Float[Array, "size 3"]]:
    """The speech and the innovation at each sample, in one array to keep the loop short."""

    def step(state: ARState, inputs: tuple[Array, SourceModels | None]) -> tuple[ARState, Array]:
        sample, model = inputs[0], inputs[1] or models
        state = companion.predict(state, model.coefficients, model.variances)
        state, innovation, _ = companion.update(state, sample, model.noise_variance, 2)
        return state, jnp.stack([state.mean[2 * lag], *innovation])

    by_sample = models if models.noise_variance.ndim else None
    return jax.lax.scan(step, state, (samples, by_sample), unroll=2)


def _energy(
    results: Float[Array, "blocks size 3"], samples: Float[Array, "blocks size"]
) -> Float[Array, " blocks"]:
    innovation = Innovation(results[..., 1], results[..., 2])
    return companion.innovation_energy(innovation, samples).sum(1)
