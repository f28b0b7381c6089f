from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxhear

MODEL = jaxhear.ARKalman([[0.9, -0.2]], [1.0], 0.3)
Y = np.random.default_rng(0).normal(size=40)
Smoothed = namedtuple("Smoothed", "audio free_energy")


def test_masked_steps_add_no_energy_and_no_gradient():
    mask = np.arange(40) % 5 != 2
    energy = jax.jit(jax.value_and_grad(jaxhear.free_energy))
    masked = energy(MODEL, np.where(mask, Y, np.inf), mask=mask)
    for a, b in zip(*map(jax.tree.leaves, (masked, energy(MODEL, Y[mask]))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5)


class Smoother(jaxhear.Processor):
    """A running mean that is checkpointed every four samples."""

    keep: jax.Array = jaxhear.parameter()
    sample_rate, block_size, latency, checkpoint_steps = 8000, 1, 0, 4

    def init(self):
        return jnp.zeros(1)

    def step(self, mean, block):
        following = self.keep * mean + (1 - self.keep) * block
        return following, Smoothed(following, jnp.sum((block - mean) ** 2))


@pytest.mark.parametrize("length", [3, 12, 13])
def test_a_length_that_no_chunks_divide_changes_no_result(length):
    def expected(keep):
        means = lfilter([1 - keep], [1, -keep], Y[:length])
        return means, np.sum((Y[:length] - np.r_[0, means[:-1]]) ** 2)

    def by_run(model, y):
        return jaxhear.run(model, y[:, None])[1].free_energy.sum()

    model, (means, energy) = Smoother(0.7), expected(0.7)
    slope = (expected(0.7001)[1] - expected(0.6999)[1]) / 2e-4
    np.testing.assert_allclose(jaxhear.process(model, Y[:length]), means, atol=1e-6)
    for verb in (jaxhear.free_energy, by_run):
        value, gradient = jax.jit(jax.value_and_grad(verb))(model, Y[:length])
        np.testing.assert_allclose([value, gradient.keep], [energy, slope], rtol=1e-4)


@pytest.mark.parametrize("verb", [jaxhear.process, jaxhear.free_energy])
def test_such_a_length_compiles_no_more_loops(verb):
    even, prime = (jax.jit(verb).lower(Smoother(0.7), Y[:n]).as_text() for n in (12, 13))
    assert prime.count("stablehlo.while") == even.count("stablehlo.while") > 0


def test_the_gradient_over_a_minute_of_audio_needs_little_memory():
    model = jaxhear.ARKalman(np.zeros((2, 10)), np.ones(2), 1.0)
    minute = jax.ShapeDtypeStruct((60 * 16000,), np.float32)
    compiled = jax.jit(jax.grad(jaxhear.free_energy)).lower(model, minute).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


def test_float32_models_and_data_run_in_float64_once_it_is_enabled(float64):
    assert jaxhear.free_energy(MODEL, Y.astype(np.float32)).dtype == np.float64


def test_bad_data_is_named():
    with pytest.raises(TypeError, match="32768"):
        jaxhear.run(MODEL, np.zeros(10, np.int16))
    with pytest.raises(ValueError, match="40 booleans"):
        jaxhear.run(MODEL, Y, mask=np.ones(39, bool))
    with pytest.raises(ValueError, match="first axis"):
        jaxhear.run(MODEL, 1.0)
