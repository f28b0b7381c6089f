"""Checks sharded inputs, with XLA as users have it. A failure in XLA can end the process."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

import jaxhear

MODEL = jaxhear.ARKalman([[0.9, -0.2], [0.3, 0.1]], [1.0, 0.5], 0.3)
SIGNALS = np.random.default_rng(0).normal(size=(4, 600)).astype(np.float32)
energy = jax.value_and_grad(jaxhear.free_energy)


def sharded(x, kind):
    mesh = jax.make_mesh((2,), ("devices",), axis_types=(kind,))
    return jax.device_put(x, NamedSharding(mesh, jax.P("devices")))


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3)


def main():
    each = jax.jit(jax.vmap(energy, (None, 0)))
    expected = each(MODEL, SIGNALS)
    first = jax.tree.map(lambda x: np.asarray(x)[0], expected)

    over_time = sharded(SIGNALS[0], AxisType.Auto)
    assert_close(jax.jit(energy)(MODEL, over_time), first)
    over_time = sharded(SIGNALS[0], AxisType.Explicit)
    with jax.set_mesh(over_time.sharding.mesh):
        assert_close(jaxhear.free_energy(MODEL, over_time), first[0])

    over_signals = sharded(SIGNALS, AxisType.Auto)
    compiled = each.lower(MODEL, over_signals).compile()
    found = compiled(MODEL, over_signals)
    assert_close(found, expected)
    assert "all-gather" not in compiled.as_text()
    assert found[0].sharding.shard_shape((4,)) == (2,)


if __name__ == "__main__":
    main()
