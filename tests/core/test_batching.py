import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear.core import batching, tiling

MODEL = jaxhear.ARKalman([[0.9, -0.2]], [1.0], 0.3)


@pytest.mark.parametrize(("size", "tile"), [(1, None), (19, None), (7, 3), (3, 1)])
def test_equals_vmap_in_value_and_gradient(size, tile):
    data = np.random.default_rng(0).normal(size=(30, size))

    def weighted(mapped):
        def total(model):
            return (mapped(model, data) * np.arange(1.0, size + 1)).sum()

        return jax.tree.leaves(jax.jit(jax.value_and_grad(total))(MODEL))

    ours = weighted(jaxhear.batch(jaxhear.free_energy, in_axes=(None, 1), tile=tile))
    np.testing.assert_allclose(
        np.hstack([np.ravel(x) for x in ours]),
        np.hstack([np.ravel(x) for x in weighted(jax.vmap(jaxhear.free_energy, (None, 1)))]),
        rtol=1e-4,
    )


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="in_axes"):
        jaxhear.batch(jaxhear.free_energy)(MODEL, np.zeros((4, 10)))
    with pytest.raises(ValueError, match=r"\[3, 4\]"):
        jaxhear.batch(lambda a, b: a + b)(np.zeros(3), np.zeros(4))


def test_unequal_clips_share_a_few_lengths_and_keep_their_energies():
    signal = np.random.default_rng(0).normal(size=1000)
    assert {jaxhear.pad_clips([signal[:n]])[0].shape[1] for n in range(400, 1000, 30)} == {
        512,
        768,
        1024,
    }
    xs, mask = jaxhear.pad_clips([signal[:30], signal[:5]])
    energies = jaxhear.batch(jaxhear.free_energy, in_axes=(None, 0))(MODEL, xs, mask=mask)
    running = np.cumsum(np.asarray(jaxhear.run(MODEL, signal[:30])[1].free_energy))
    np.testing.assert_allclose(energies, running[[29, 4]], rtol=1e-5)


def wide(scale, x):
    """It holds the square of the length of `x`, which no fusion avoids."""
    return jnp.sin(jnp.sort(scale * jnp.outer(x, x), axis=0)).sum()


def scratch(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_a_cpu_takes_long_examples_in_turn_unless_they_are_many_small_calls():
    def tile(function, length):
        return tiling.cpu_tile(jax.make_jaxpr(function)(np.ones(length)).jaxpr, (), one_device=True)

    def in_steps(x):
        return jax.lax.scan(lambda total, each: (total + each,) * 2, 0.0, x)[1]

    assert [tile(jnp.tanh, 100), tile(jnp.tanh, 100_000), tile(in_steps, 100_000)] == [8, 1, 8]
    two_sources = jaxhear.ARKalman(np.zeros((2, 10)), np.ones(2), 0.1)
    assert tile(lambda x: jaxhear.free_energy(two_sources, x), 32_000) == 1


def test_examples_in_turn_give_what_a_vmap_gives():
    def parts(key, x):
        return {"draw": jax.random.normal(key), "name": "same", "table": np.arange(2), "x": x + 1}

    keys, xs = jax.random.split(jax.random.key(0), 3), np.arange(3.0)
    found, expected = (jaxhear.batch(parts, tile=tile)(keys, xs) for tile in (1, 3))
    assert found.pop("name") == expected.pop("name") == "same"
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, strict=True)


def test_on_an_accelerator_a_batch_and_its_gradient_keep_to_the_memory(monkeypatch):
    memory, xs = 2_000_000, np.random.default_rng(0).normal(size=(256, 64)).astype(np.float32)
    monkeypatch.setattr(batching, "accelerator_memory", lambda: memory)
    ours, plain = jaxhear.batch(wide, in_axes=(None, 0)), jax.vmap(wide, (None, 0))
    assert memory / 20 < scratch(ours, 0.5, xs) < memory < scratch(plain, 0.5, xs)
    slopes = [jax.grad(lambda scale, xs, f=f: f(scale, xs).sum()) for f in (ours, plain)]
    assert scratch(slopes[0], 0.5, xs) < scratch(slopes[1], 0.5, xs) / 4
    np.testing.assert_allclose(*(jax.jit(f)(0.5, xs) for f in slopes), rtol=1e-3)


def test_where_no_tile_fits_the_remedy_is_named(monkeypatch):
    monkeypatch.setattr(batching, "accelerator_memory", lambda: 100_000)
    with pytest.raises(MemoryError, match="Cut the signals into shorter clips"):
        jaxhear.batch(wide, in_axes=(None, 0))(0.5, np.ones((2, 200)))
    with pytest.raises(MemoryError, match="several smaller batches"):
        jaxhear.batch(jnp.tanh)(np.ones((1000, 20)))
    assert jaxhear.batch(jnp.tanh, tile=5)(np.ones((1000, 20))).shape == (1000, 20)
