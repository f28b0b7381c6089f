"""A linear model is the exact Kalman filter and smoother: here, the dense joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import jaxhear
from examples.gallery import TwoSources
from jaxhear.graph import Model

STEPS = 7
A = np.array([[0.9, 0.3, 0.0], [-0.4, 0.7, 0.2], [1.0, 0.0, 0.0]])
B, C = np.array([0.5, 0.0, -1.0]), np.array([[1.0, 0.0, 0.5], [0.3, -1.0, 0.0]])
Q = np.array([[0.5, 0.2, 0.0], [0.2, 0.3, 0.0], [0.0, 0.0, 0.0]])  # The last state has no noise.
R, START, SPREAD = np.array([0.2, 0.05]), np.array([1.0, -1.0, 0.5]), np.array([2.0, 1.0, 0.0])


class StateSpace(Model):
    """It has no `example`, so its factors are found from its first data."""

    unit: jax.Array = jaxhear.parameter(default=1.0)

    def prior(self, g):
        start, spread = map(np.copy, (START, SPREAD))  # JAX keeps an array's first precision.
        return {"x": g.normal(self.unit * start, variance=self.unit**2 * spread)}

    def transition(self, g, past, data):
        a, b, c, q, r = map(np.copy, (A, B, C, Q, R))
        x = g.normal(a @ past["x"] + b * data["u"], covariance=self.unit**2 * q)
        g.observe(data["y"], c @ x, variance=self.unit**2 * r)
        return {"x": x, "total": x.sum() + 1}


def series(unit=1.0):
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=STEPS), rng.normal(size=(STEPS, 2))
    y[2], y[4, 0] = np.nan, np.nan
    return {"u": unit * u, "y": unit * y}


def dense(data, steps):
    """The mean and covariance of all states given the first `steps` of data, and -ln p of those."""
    loadings, means = [np.eye(3, 3 + 3 * STEPS)], [START]
    for t in range(STEPS):
        loadings.append(A @ loadings[-1] + np.eye(3, 3 + 3 * STEPS, 3 + 3 * t))
        means.append(A @ means[-1] + B * data["u"][t])
    loadings, mean = np.vstack(loadings[1:]), np.concatenate(means[1:])
    covariance = loadings @ block_diag(np.diag(SPREAD), *[Q] * STEPS) @ loadings.T
    y = data["y"].ravel()
    seen = np.isfinite(y) & (np.arange(2 * STEPS) < 2 * steps)
    rows = block_diag(*[C] * STEPS)[seen]
    spread = rows @ covariance @ rows.T + np.diag(np.tile(R, STEPS)[seen])
    gain = covariance @ rows.T @ np.linalg.inv(spread)
    energy = -multivariate_normal(rows @ mean, spread).logpdf(y[seen])
    mean, covariance = mean + gain @ (y[seen] - rows @ mean), covariance - gain @ rows @ covariance
    return mean.reshape(STEPS, 3), covariance.reshape(STEPS, 3, STEPS, 3), energy


def test_the_filter_is_the_dense_posterior(float64):
    _, found = jaxhear.run(StateSpace(), data := series())
    for t in range(STEPS):
        mean, covariance, energy = dense(data, t + 1)
        np.testing.assert_allclose(found.free_energy[: t + 1].sum(), energy, rtol=1e-10)
        np.testing.assert_allclose(found.beliefs["x"].mean[t], mean[t], atol=1e-10)
        np.testing.assert_allclose(found.beliefs["x"].variance[t], np.diag(covariance[t, :, t]))
        np.testing.assert_allclose(found.beliefs["total"].mean[t], mean[t].sum() + 1)
        np.testing.assert_allclose(found.beliefs["total"].variance[t], covariance[t, :, t].sum())


def test_the_smoother_is_the_dense_posterior(float64):
    found = StateSpace().smooth(data := series())
    mean, covariance, energy = dense(data, STEPS)
    np.testing.assert_allclose(found.history, np.full(20, energy), rtol=1e-10)
    np.testing.assert_allclose(found.beliefs["x"].mean, mean, atol=1e-10)
    np.testing.assert_allclose(found.beliefs["x"].variance, np.einsum("titi->ti", covariance))


def test_float32_holds_at_any_level():
    mean, covariance, energy = dense(series(), STEPS)
    for unit in (1e-6, 1e4):
        found, count = StateSpace(unit).smooth(series(unit)), 2 * STEPS - 3
        np.testing.assert_allclose(found.free_energy, energy + count * np.log(unit), rtol=1e-5)
        np.testing.assert_allclose(found.beliefs["x"].mean / unit, mean, atol=1e-5)
        variance = np.einsum("titi->ti", covariance)
        np.testing.assert_allclose(found.beliefs["x"].variance / unit**2, variance, rtol=1e-4)


class Walks(Model):
    """Complex random walks that turn, each seen twice."""

    drift: jax.Array = jaxhear.parameter(jaxhear.POSITIVE)
    noise: jax.Array = jaxhear.parameter(jaxhear.POSITIVE)

    def prior(self, g):
        return {"z": g.normal(jnp.zeros(3, complex), variance=1e4)}

    def transition(self, g, past, y):
        z = g.normal(0.9j * past["z"], variance=self.drift)
        g.observe(y, z[:, None] * np.array([1, 1 - 2j]), variance=self.noise)
        return {"z": z}


def test_complex_copies_are_independent_circular_gaussians():
    """In float32, from a prior that is a million times as broad as the noise."""
    drifts, noise, rng = np.array([0.5, 0.1, 2.0]), 0.01, np.random.default_rng(1)
    y = rng.normal(size=(STEPS, 3, 1, 2)) @ [1, 1j] * [1, 1 - 2j] + rng.normal(
        0, 0.1, (STEPS, 3, 2)
    )
    model = Walks(drifts, noise)
    assert "in 3 independent copies" in repr(model)
    found, energy, lags = model.smooth(y), 0, np.subtract.outer(*[np.arange(STEPS + 1)] * 2)
    for copy, drift in enumerate(drifts):
        loadings = np.where(lags >= 0, 0.9j**lags, 0)[1:] * np.sqrt([1e4, *[drift] * STEPS])
        prior, rows = loadings @ loadings.conj().T, np.kron(np.eye(STEPS), [[1], [1 - 2j]])
        spread, seen = rows @ prior @ rows.conj().T + noise * np.eye(2 * STEPS), y[:, copy].ravel()
        posterior = np.linalg.inv(np.linalg.inv(prior) + rows.conj().T @ rows / noise)
        energy += np.linalg.slogdet(np.pi * spread)[1] + seen.conj() @ np.linalg.solve(spread, seen)
        mean, variance = posterior @ rows.conj().T @ seen / noise, np.diag(posterior).real
        np.testing.assert_allclose(found.beliefs["z"].mean[:, copy], mean, atol=1e-4)
        np.testing.assert_allclose(found.beliefs["z"].variance[:, copy], variance, rtol=1e-3)
    assert float(found.free_energy) == pytest.approx(energy.real, rel=1e-4)


@pytest.mark.parametrize("order", [2, 14])
def test_a_sum_of_sources_is_the_tuned_kalman_filter(order, float64):
    rng = np.random.default_rng(2)
    y, variances = rng.normal(size=40), rng.uniform(0.1, 2, (40, 2))
    coefficients = rng.normal(0, 0.5 / order, (40, 2, order))
    tuned = jaxhear.ARKalman(coefficients[0], variances[0], noise_variance=1e-3)
    _, expected = jaxhear.run(tuned, jaxhear.ARInput(y, coefficients, variances))
    _, found = jaxhear.run(TwoSources(order), (y, coefficients, variances))
    np.testing.assert_allclose(found.free_energy, expected.free_energy, rtol=1e-9)
    np.testing.assert_allclose(found.beliefs["sources"].mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(found.beliefs["sources"].variance, expected.variance, rtol=1e-8)
