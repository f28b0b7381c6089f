import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from scipy import special

from jaxhear.inference import ar_node, chains
from jaxhear.inference.ar_node import Canonical, MultivariateGaussian
from jaxhear.inference.gamma import Gamma, KnownPrecision, digamma, error_message
from jaxhear.inference.multivariate import condition
from tests.reference.tvar_dense import gamma_divergence


def random_belief(rng, size):
    factor = rng.normal(size=(size, 2 * size)) / size
    return MultivariateGaussian(rng.normal(size=size), factor @ factor.T)


def test_the_rules_are_those_of_the_paper(float64):
    rng, order, shape, rate = np.random.default_rng(0), 5, 3.0, 2.0
    x, y, theta = (random_belief(rng, order) for _ in range(3))
    following = Canonical(inv(y.covariance) @ y.mean, inv(y.covariance))

    @jax.jit
    def rules(x, following, theta, precision):
        joint = ar_node.joint_marginal(x, following, theta, precision)
        return (
            ar_node.to_next(x, theta, precision),
            ar_node.to_previous(following, theta, precision),
            joint,
            ar_node.to_coefficients(joint, precision),
            ar_node.to_precision(joint, theta),
            ar_node.average_energy(joint, theta, precision),
        )

    gamma = shape / rate
    a, v = np.vstack([theta.mean, np.eye(order)[:-1]]), np.diag(np.eye(order)[0] / gamma)
    shrunk, back = inv(inv(x.covariance) + gamma * theta.covariance), a.T @ inv(y.covariance + v)
    whitener = np.append(1, -theta.mean)
    covariance = inv(
        gamma * np.outer(whitener, whitener)
        + np.pad(inv(shrunk), (1, 0))
        + np.pad(following.precision, (0, 1))
    )
    mean = covariance @ (np.r_[0, inv(x.covariance) @ x.mean] + np.r_[following.information, 0])
    moments = covariance + np.outer(mean, mean)
    b = whitener @ moments @ whitener + np.trace(theta.covariance @ moments[1:, 1:])
    expected = [
        *(a @ shrunk @ inv(x.covariance) @ x.mean, a @ shrunk @ a.T + v),
        *(back @ y.mean, back @ a + gamma * theta.covariance),
        *(mean, covariance),
        *(gamma * moments[0, 1:], gamma * moments[1:, 1:]),
        *(1.5, b / 2),
        (np.log(2 * np.pi) - special.digamma(shape) + np.log(rate) + gamma * b) / 2,
    ]
    found = jax.tree.leaves(rules(x, following, theta, Gamma(shape, rate)))
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-8, atol=1e-10)


def test_one_ar_process_drives_the_coefficient_of_another():
    rng, length, z, x = np.random.default_rng(0), 1500, [0.0], [0.0]
    for _ in range(length):
        z.append(0.99 * z[-1] + 0.06 * rng.normal())
        x.append(z[-1] * x[-1] + rng.normal())
    y = np.array(x[1:]) + 0.3 * rng.normal(size=length)

    @jax.jit
    def infer(y):
        start = MultivariateGaussian(jnp.zeros(1), jnp.eye(1))
        slow = MultivariateGaussian(jnp.array([0.99]), jnp.zeros((1, 1)))
        noise, lower_precision, upper_precision = (KnownPrecision(s**-2) for s in (0.3, 1.0, 0.06))
        observed = Canonical(y[:, None] * noise.mean, jnp.full((length, 1, 1), noise.mean))

        def iterate(theta, _):
            lower = chains.ar_posterior(start, observed, theta, lower_precision)
            _, joints = chains.joint_marginals(lower)
            upward = jax.vmap(ar_node.to_coefficients, (0, None))(joints, lower_precision)
            upper = chains.ar_posterior(start, upward, slow, upper_precision)
            _, above = chains.joint_marginals(upper)
            theta, (mean, variance) = above.head(1), joints.head(1).marginals
            energies = (
                jax.vmap(ar_node.average_energy, (0, 0, None))(joints, theta, lower_precision)
                + jax.vmap(ar_node.average_energy, (0, None, None))(above, slow, upper_precision)
                + noise.energy(1, (y - mean[:, 0]) ** 2 + variance[:, 0])
            )
            return theta, lower.free_energy + upper.free_energy + energies.sum()

        unknown = MultivariateGaussian(jnp.zeros((length, 1)), jnp.ones((length, 1, 1)))
        return jax.lax.scan(iterate, unknown, length=10)

    theta, energies = jax.device_get(infer(y))
    assert (np.diff(energies) < 1e-2).all()
    errors = theta.mean[:, 0] - z[1:]
    assert errors.std() < 0.6 * np.std(z)
    assert np.mean(np.abs(errors) < 2 * np.sqrt(theta.covariance[:, 0, 0])) > 0.85


def test_one_error_after_many_has_the_right_divergence_in_float32():
    shapes = np.array([0.125, 5, 29.75, 1000, 2**20], np.float32)
    prior = Gamma(shapes, 2 * shapes)
    found = jax.jit(lambda p: p.condition(error_message(1, 6.0)).divergence(p))(prior)
    a = shapes.astype(float)
    np.testing.assert_allclose(found, gamma_divergence((a + 0.5, 2 * a + 3), (a, 2 * a)), atol=2e-5)


def test_the_derivative_rules_hold_to_second_order(float64):
    """Through `condition`, with one element known."""
    rng = np.random.default_rng(0)
    base, first, second = (np.pad(random_belief(rng, 2).covariance, (1, 0)) for _ in range(3))
    other, vectors = random_belief(rng, 3).covariance, rng.normal(size=(4, 3))

    def problem(t):
        spread = base + t[0] * first + t[1] * second
        prior = MultivariateGaussian(vectors[0] + t[0] * vectors[1], spread)
        return prior, Canonical(vectors[2] + t[1] * vectors[3], (1 + t[0] - t[1]) * other)

    def value(t):
        (mean, covariance), divergence = condition(*problem(t))
        return mean.sum() + covariance.sum() + divergence

    def plain(t):
        (start, spread), (information, precision) = problem(t)
        matrix = np.eye(3) + spread @ precision
        covariance = inv(matrix) @ spread
        step = covariance @ (information - precision @ start)
        distance = step[1:] @ inv(spread[1:, 1:]) @ step[1:]
        divergence = np.trace(inv(matrix)) - 3 + distance + np.linalg.slogdet(matrix)[1]
        return (start + step).sum() + covariance.sum() + divergence / 2

    steps = 1e-4 * np.eye(2)
    expected = [
        [(plain(a + b) - plain(a - b) - plain(b - a) + plain(-a - b)) / 4e-8 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(np.zeros(2)), expected, rtol=1e-4)


def test_coefficients_of_the_wrong_size_are_refused():
    joint, theta = (MultivariateGaussian(jnp.zeros(n), jnp.eye(n)) for n in (3, 5))
    with pytest.raises(ValueError, match="needs 2 coefficients"):
        ar_node.to_precision(joint, theta)


def test_digamma_and_its_derivative_equal_scipys(float64):
    x = np.geomspace(1e-6, 1e12, 50)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(digamma)))(x)
    np.testing.assert_allclose(value, special.digamma(x), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(slope, special.polygamma(1, x), rtol=1e-12)


def test_the_gamma_divergence_and_its_derivative_equal_scipys(float64):
    shape = np.geomspace(1e-6, 1e3, 40)

    def divergence(shape):
        return Gamma(shape + 2.5, 3.0).divergence(Gamma(shape, 2.0))

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(divergence)))(shape)
    after = shape + 2.5
    logs = special.gammaln(shape) - special.gammaln(after) + shape * np.log(1.5) - after / 3
    slopes = special.digamma(shape) - special.digamma(after) + np.log(1.5) - 1 / 3
    np.testing.assert_allclose(value, 2.5 * special.digamma(after) + logs, rtol=1e-11)
    np.testing.assert_allclose(slope, 2.5 * special.polygamma(1, after) + slopes, rtol=1e-10)
