from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhear.dsp.convolution import convolve

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.mark.parametrize("taps", [1, 8, 37, 155, 161])
def test_value_and_tangent_match_numpy(taps):
    rng = np.random.default_rng(0)
    signals, responses = (rng.normal(size=s).astype(np.float32) for s in [(2, 170), (2, 3, taps)])

    def expected(signal, filters):
        return np.array([np.convolve(signal, response, "valid") for response in filters])

    along = jax.jit(lambda s, r: jax.jvp(convolve, (s[0], r[0]), (s[1], r[1])))
    value, tangent = along(signals, responses)
    np.testing.assert_allclose(value, expected(signals[0], responses[0]), atol=1e-4)
    product_rule = expected(signals[0], responses[1]) + expected(signals[1], responses[0])
    np.testing.assert_allclose(tangent, product_rule, atol=1e-4)


def by_jax(signal, response):
    return jnp.convolve(signal, response, "valid")


@pytest.mark.parametrize("taps", [1, 7, 33, 40])
@pytest.mark.parametrize("axes", [(0, None), (None, 1), (0, 1)])
def test_gradient_and_curvature_under_vmap(taps, axes, float64):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(40,) if axes[0] is None else (3, 40))
    response = rng.normal(size=(taps,) if axes[1] is None else (taps, 3))

    def derivatives(function):
        gradient = jax.grad(lambda pair: jnp.sin(jax.vmap(function, axes)(*pair)).sum())
        return jax.jit(lambda pair: jax.jvp(gradient, (pair,), (pair,)))((signal, response))

    jax.tree.map(
        partial(np.testing.assert_allclose, atol=1e-10), *map(derivatives, (convolve, by_jax))
    )


def test_a_shared_response_has_its_gradient_under_shard_map():
    signals, response = np.random.default_rng(0).normal(size=(2, 40)), np.arange(5.0)
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ["i"]), jax.P("i")

    def gradient(function):
        each = jax.vmap(function, (0, None))
        sharded = jax.shard_map(each, mesh=mesh, in_specs=(split, jax.P()), out_specs=split)
        return jax.jit(jax.grad(lambda response: sharded(signals, response).sum()))(response)

    np.testing.assert_allclose(gradient(convolve), gradient(by_jax), atol=1e-4)
