import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, signal, stats

import jaxhear
from jaxhear import POSITIVE, UNIT_INTERVAL, Module, parameter

SAMPLES = np.random.default_rng(0).normal(300, 20, 400)


class Normal(Module):
    mean: jax.Array = parameter(jaxhear.Real(10.0), default=280.0)
    variance: jax.Array = parameter(POSITIVE, default=100.0)
    extra: jax.Array = parameter(POSITIVE, learned=False, default=50.0)
    weight: jax.Array = parameter(UNIT_INTERVAL, learned=False, default=0.2)


def energy(model, x):
    return -jax.scipy.stats.norm.logpdf(x, model.mean, jnp.sqrt(model.variance + model.extra)).sum()


@pytest.fixture(scope="module")
def posterior():
    with warnings.catch_warnings(action="error"):
        return jaxhear.laplace(Normal(), SAMPLES, loss=energy)


def test_the_standard_errors_are_the_textbook_ones(posterior):
    count, variance = len(SAMPLES), SAMPLES.var()
    assert posterior.identified and posterior.converged
    np.testing.assert_allclose(posterior.model.variance, variance - 50, rtol=1e-3)
    np.testing.assert_allclose(posterior.sd.mean, np.sqrt(variance / count), rtol=1e-2)
    np.testing.assert_allclose(posterior.sd.variance, variance * np.sqrt(2 / count), rtol=1e-2)
    assert posterior.sd.extra == 0
    draws = posterior.draws(jax.random.key(0), 4000)
    spreads = [draws.mean.std(), draws.variance.std()]
    np.testing.assert_allclose(spreads, [posterior.sd.mean, posterior.sd.variance], rtol=0.05)


def test_the_intervals_are_the_textbook_ones_also_in_a_batch(posterior):
    low, high = posterior.interval(0.9)
    exact = len(SAMPLES) * SAMPLES.var() / stats.chi2(len(SAMPLES)).ppf([0.95, 0.05]) - 50
    np.testing.assert_allclose([low.variance, high.variance], exact, rtol=5e-3)
    exact = stats.norm(SAMPLES.mean(), SAMPLES.std() / 20).interval(0.9)
    np.testing.assert_allclose([low.mean, high.mean], exact, atol=0.02)
    assert low.extra == high.extra == 50
    stacked = jax.tree.map(lambda x: np.stack([x, x]), posterior)
    np.testing.assert_allclose(stacked.interval(0.9)[1].variance, [high.variance] * 2, rtol=1e-6)
    with pytest.raises(ValueError, match="between 0 and 1"):
        posterior.interval(95)


def test_the_evidence_is_the_integral_over_the_parameters(posterior):
    a, b = np.linspace(-1, 1, 101), np.linspace(-0.6, 0.6, 101)
    means = float(posterior.model.mean) + 10 * a[:, None, None]
    sds = np.sqrt(float(posterior.model.variance) * np.exp(b)[:, None] + 50)
    logs = stats.norm.logpdf(SAMPLES, means, sds).sum(-1)
    logs += stats.norm.logpdf(a, 0, 3)[:, None] + stats.norm.logpdf(b, 0, 3)
    total = integrate.simpson(integrate.simpson(np.exp(logs - logs.max()), x=b), x=a)
    assert float(posterior.log_evidence) == pytest.approx(logs.max() + np.log(total), abs=0.02)


def test_a_flat_direction_is_named():
    with pytest.warns(UserWarning, match="not identified.*`variance`, `extra`, `weight` free"):
        posterior = jaxhear.laplace(Normal(), SAMPLES, loss=energy, trainable=True)
    assert not posterior.identified
    assert np.isinf([posterior.sd.variance, posterior.sd.extra, posterior.sd.weight]).all()
    np.testing.assert_allclose(posterior.sd.mean, SAMPLES.std() / 20, rtol=1e-2)
    low, high = posterior.interval()
    assert (low.weight, high.weight) == (0, 1)
    assert 0 < low.variance < 1e-30 and high.variance > 1e30


def test_the_log_jacobian_is_that_of_the_map_back():
    free = jax.tree.map(lambda x: x + 0.7, jaxhear.unconstrain(Normal(), True))
    flat, unravel = jax.flatten_util.ravel_pytree(free)

    def own_units(x):
        return jnp.stack(jax.tree.leaves(jaxhear.constrain(Normal(), unravel(x))[0]))

    expected = np.linalg.slogdet(jax.jacfwd(own_units)(flat))[1]
    np.testing.assert_allclose(jaxhear.constrain(Normal(), free)[1], expected, rtol=1e-5)
    back, _ = jaxhear.constrain(Normal(), jaxhear.unconstrain(Normal()))
    np.testing.assert_allclose(jax.tree.leaves(back), [280, 100, 50, 0.2], rtol=1e-5)


@pytest.fixture(scope="module")
def noisy_autoregression():
    """Its samples, and the coefficient that SciPy finds likeliest under their dense covariance."""
    rng, lags = np.random.default_rng(0), np.subtract.outer(*[np.arange(300)] * 2)
    y = signal.lfilter([1], [1, -0.9], rng.normal(size=300)) + rng.normal(0, 2**0.5, 300)

    def dense(x):
        response = np.tril(x[0] ** np.abs(lags))
        covariance = np.exp(x[1]) * response @ response.T + np.exp(x[2]) * np.eye(300)
        return (np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)) / 2

    bounds = [(0, 0.99), (-3, 3), (-3, 3)]
    return y, optimize.minimize(dense, [0.9, 0, 0.7], bounds=bounds).x[0]


@pytest.mark.parametrize(
    ("scale", "variance", "noise"),
    [(1e3, 3.0, 1.0), (1.0, 3.0, 0.0), (1e3, 3.0, 0.0), (1.0, 1e-20, 1.0), (1e-11, 3e-22, 0.0)],
)
def test_the_minimum_is_found_at_any_scale_and_from_a_variance_of_zero(
    noisy_autoregression, scale, variance, noise
):
    y, likeliest = noisy_autoregression
    posterior = jaxhear.laplace(jaxhear.ARKalman([[0.5]], [variance], noise), scale * y)
    assert posterior.converged and posterior.identified
    assert posterior.model.coefficients.item() == pytest.approx(likeliest, abs=0.003)


def test_a_minimum_on_a_boundary_is_named():
    start = Normal(extra=2 * SAMPLES.var())  # More than the data have, so the rest must be zero.
    with pytest.warns(UserWarning, match="boundary of the range of `variance`,") as caught:
        posterior = jaxhear.laplace(start, SAMPLES, loss=energy)
    assert len(caught) == 1
    assert not posterior.identified and np.isinf(posterior.sd.variance)
