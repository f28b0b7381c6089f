"""The whole FS scheme, against dynamax given only its Kalman filter's time-varying model."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from jaxtyping import Array
from scipy.signal import lfilter

import jaxhear
from experiments.benchmarks.timing import Comparison, best_time
from jaxhear.inference.companion import SourceModels
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.scenes.spatial import free_field_scene

RATE = 16000


def comparisons() -> Iterator[Comparison]:
    model, blocks = workloads()["KalmanLOCO"]
    _, outputs = jaxhear.run(model, blocks)
    wait = model.latency - model.beamformer.latency - model.lag
    beam = jnp.pad(outputs.beam.audio.ravel(), (wait, 0))[:-wait]
    system = state_space(outputs.models, model.block_size)

    @jax.jit
    def ours(model: KalmanLOCO, blocks: Array) -> Array:
        _, outputs = jaxhear.run(model, blocks)
        return outputs.audio.ravel()

    @jax.jit
    def theirs(system: tuple, beam: Array) -> Array:
        return lgssm_filter(system, beam[:, None]).filtered_means[:, model.lag]

    speech, peer_speech = ours(model, blocks), theirs(system, beam)
    np.testing.assert_allclose(speech, peer_speech, atol=0.01 * float(abs(speech).max()))
    seconds = best_time(ours, model, blocks), best_time(theirs, system, beam)
    yield Comparison("Kalman LOCO, FS, order 10", seconds[0], "dynamax", seconds[1])


def workloads() -> dict[str, tuple[jaxhear.Filter, Array]]:
    white = np.random.default_rng(0).normal(size=(2, 2 * RATE))
    talker, other = lfilter([1], [1, -1.5, 0.8], white[0]), lfilter([1], [1, -0.9], white[1])
    mixture = free_field_scene(talker, {135: other}, RATE).mixture
    models = {
        "Beamformer": Beamformer(RATE),
        "KalmanLOCO": KalmanLOCO(RATE),
        "WolaLOCO": WolaLOCO(RATE),
    }
    return {name: (model, model.blocks(mixture)) for name, model in models.items()}


def state_space(models: SourceModels, block_size: int) -> tuple:
    """Dense matrices for every sample."""
    coefficients, variances, noise = (np.repeat(values, block_size, axis=0) for values in models)
    samples, _, order = coefficients.shape
    transition = np.tile(np.kron(np.eye(2), np.eye(order, k=-1)), (samples, 1, 1))
    drive, emission = np.zeros_like(transition), np.zeros((1, 2 * order))
    for source, first in enumerate((0, order)):
        transition[:, first, first : first + order] = coefficients[:, source]
        drive[:, first, first] = variances[:, source]
        emission[0, first] = 1
    return make_lgssm_params(
        initial_mean=jnp.zeros(2 * order),
        initial_cov=jnp.asarray(drive[0]),
        dynamics_weights=jnp.asarray(transition),
        dynamics_cov=jnp.asarray(drive),
        emissions_weights=jnp.asarray(emission),
        emissions_cov=jnp.asarray(noise[:, None, None]),
    )
