import jax
import numpy as np
import pytest

import jaxhear

MODEL = jaxhear.ARKalman([[0.9, -0.2]], [1.0], 0.3)
Y = np.random.default_rng(0).normal(size=40)


def test_masked_steps_add_no_energy_and_no_gradient():
    mask = np.arange(40) % 5 != 2
    energy = jax.jit(jax.value_and_grad(jaxhear.free_energy))
    masked = energy(MODEL, np.where(mask, Y, np.inf), mask=mask)
    for a, b in zip(*map(jax.tree.leaves, (masked, energy(MODEL, Y[mask]))), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5)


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
