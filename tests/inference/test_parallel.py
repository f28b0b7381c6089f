import dataclasses

import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.inference.matrices import invert_by_pivots
from jaxhear.models.hlc import ZurekDeslogeLoss

RNG = np.random.default_rng(0)
GAPS = np.where(np.isin(np.arange(14), [0, 1, 6]), np.nan, 0)
VARYING = jaxhear.ARInput(RNG.normal(size=14) + GAPS, RNG.normal(0, 0.4, (14, 2, 3)))


@pytest.mark.parametrize(
    ("model", "xs"),
    [
        (jaxhear.ARKalman(np.zeros((2, 3)), [1.0, 0.4], 0.1), VARYING),
        (
            jaxhear.GainFilter(ZurekDeslogeLoss([30, 60])),
            RNG.normal(60, 9, (14, 2)) + GAPS[:, None],
        ),
    ],
)
def test_equals_the_sequential_filter_in_value_and_gradient(model, xs):
    @jax.jit
    def results(model):
        def energy(model):
            state, outputs = jaxhear.run(model, xs)
            return outputs.free_energy.sum(), (state, outputs)

        return jax.tree.leaves(jax.grad(energy, has_aux=True)(model))

    parallel = results(dataclasses.replace(model, parallel=True))
    for actual, expected in zip(parallel, results(model), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-4)


def test_the_inverse_by_pivots_is_numpys_also_with_zeros_on_the_diagonal():
    matrix = np.random.default_rng(0).normal(size=(7, 7)) * (1 - np.eye(7))
    found = invert_by_pivots(jax.numpy.asarray(matrix, float))
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=1e-4)
