import jax
import numpy as np
import pytest

import jaxhear
from tests.reference.ar_kalman import dense_filter, dense_smoother, source_covariances

STEPS = 40
COEFFICIENTS, VARIANCES = np.array([[1.6, -0.9, 0.05], [-0.5, 0.2, 0.1]]), np.array([1.0, 0.5])


def each_step(*values):
    return [np.broadcast_to(value, (STEPS, *np.shape(value))) for value in values]


@pytest.mark.parametrize("noise_variance", [0.3, 0.0])
def test_the_smoother_equals_the_dense_joint_gaussian(noise_variance, float64):
    y = np.random.default_rng(0).normal(size=STEPS)
    y[[0, 11, 12, 13, -1]] = np.nan
    model = jaxhear.ARKalman(COEFFICIENTS, VARIANCES, noise_variance)
    constant = each_step(COEFFICIENTS, VARIANCES, noise_variance)
    drifting = [np.linspace(COEFFICIENTS, -COEFFICIENTS / 3, STEPS), *constant[1:]]
    for data, parameters in ((y, constant), (jaxhear.ARInput(y, *drifting), drifting)):
        smoothed = model.smooth(data)
        np.testing.assert_allclose(smoothed[:2], dense_smoother(*parameters, y), atol=1e-9)
        np.testing.assert_allclose(smoothed.free_energy.sum(), dense_filter(*parameters, y)[2])


def test_draws_have_the_dense_covariance():
    model = jaxhear.ARKalman(COEFFICIENTS, VARIANCES, 0.3)
    keys = jax.random.split(jax.random.key(0), 20_000)
    y, states = jax.vmap(lambda key: jaxhear.simulate(model, key, STEPS))(keys)
    sources = source_covariances(*each_step(COEFFICIENTS, VARIANCES))
    np.testing.assert_allclose(np.cov(states[:, :, 1, 0].T), sources[1], atol=0.04)
    joint = sources.sum(0) + 0.3 * np.eye(STEPS)
    np.testing.assert_allclose(np.cov(y.T), joint, atol=0.04 * joint.max())


def test_a_model_that_cannot_draw_says_so():
    with pytest.raises(TypeError, match="Limiter cannot be simulated"):
        jaxhear.simulate(jaxhear.Limiter(16000, 64), jax.random.key(0), 10)
