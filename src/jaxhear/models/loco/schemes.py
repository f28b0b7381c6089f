"""Running the Kalman filter of eqs. 8 to 14 over the beam, as a stream or frame by frame."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhear.core.recomputing import keeping_scan
from jaxhear.dsp.framing import hann, overlap_add
from jaxhear.inference import companion
from jaxhear.inference.ar_scan import predictions
from jaxhear.inference.companion import ARState, SourceModels


def filter_stream(
    state: ARState, blocks: Float[Array, "blocks size"], models: SourceModels, lag: int
) -> tuple[ARState, Float[Array, "blocks size"], Float[Array, " blocks"]]:
    """The speech `lag` samples ago, and each block's free energy, for models by block or sample."""
    state, excerpts = keeping_scan(
        lambda state, x: predictions(state, *x, lag), state, (blocks, models)
    )
    speech, energy = _speech_and_energy(excerpts, blocks, models)
    return state, speech, energy.sum(1)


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
        state, first = predictions(state, samples[:hop], model, lag)
        return state, jnp.concatenate([first, predictions(state, samples[hop:], model, lag)[1]])

    state, excerpts = keeping_scan(filter_frame, state, (frames, models))
    speech, energy = _speech_and_energy(excerpts, frames, models)
    window = hann(length) * 2 * hop / length
    signal = overlap_add(speech * jnp.asarray(window[None], frames.dtype), hop)
    signal += jnp.pad(overlap, (0, count * hop))
    speech = signal[: count * hop].reshape(count, hop)
    return state, signal[count * hop :], speech, energy[:, :hop].sum(1)


def _speech_and_energy(
    excerpts: Float[Array, "blocks size rows columns"],
    samples: Float[Array, "blocks size"],
    models: SourceModels,
) -> tuple[Float[Array, "blocks size"], Float[Array, "blocks size"]]:
    noise = jnp.broadcast_to(models.noise_variance.reshape(len(samples), -1), samples.shape)
    estimate, innovation = jax.vmap(jax.vmap(companion.observe))(excerpts, samples, noise)
    return estimate.lagged[..., 0], companion.innovation_energy(innovation, samples)
