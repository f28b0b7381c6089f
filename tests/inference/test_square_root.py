"""The square-root kernels against dense algebra, and their derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads

from jaxhear.inference.square_root import concentrate, condition


def test_conditioning_is_the_dense_posterior(float64):
    """One message has a negative precision, and one has none."""
    rng = np.random.default_rng(0)
    message = rng.normal(size=(4, 5)), rng.normal(size=5), np.array([2.0, 0.0, -0.05, 30.0, 1.0])
    (mean, loadings), (_, information, precision) = np.split(message[0], [1]), message
    total = np.eye(3) + loadings * precision @ loadings.T
    change, log_determinant = condition(*map(jnp.asarray, message))
    expected = np.linalg.solve(total, loadings @ (information - precision * mean[0]))
    np.testing.assert_allclose(change[0], [1, *expected])
    np.testing.assert_allclose(change[1:, 1:].T @ change[1:, 1:], np.linalg.inv(total))
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(total)[1])
    check_grads(jax.jit(lambda *x: condition(*x)), [*map(jnp.asarray, message)], 2, ["fwd"])


def test_concentrating_keeps_the_covariance_of_dependent_values(float64):
    mixing = np.array([[1.0, 2, 0, 1, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])

    @jax.jit
    def turned(independent):
        return concentrate(independent @ mixing, 4)

    independent = jnp.asarray(np.random.default_rng(1).normal(size=(8, 3)))
    before, after = np.asarray(independent) @ mixing, np.asarray(turned(independent))
    np.testing.assert_array_equal(after[0], before[0])
    np.testing.assert_allclose(after[1:].T @ after[1:], before[1:].T @ before[1:], atol=1e-12)
    np.testing.assert_allclose(after[5:, :4], 0, atol=1e-12)
    check_grads(turned, [independent], 1, ["rev"])
