import jax
import numpy as np
import pytest

import jaxhear

MODEL = jaxhear.ARKalman([[0.9, -0.2]], [1.0], 0.3)


@pytest.mark.parametrize(("size", "tile"), [(1, None), (19, None), (7, 3)])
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
