import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxhear import Gaussian
from jaxhear.inference import gaussian_scale
from jaxhear.inference.gaussian_scale import Observation
from tests.reference import logpower as reference

# The prior's mean and variance, ln |z|² and ln r.
CLEAN = list(itertools.product([-10.0], [0.01, 1.0, 20.0, 500.0], [-25.0, -8.0, 5.0], [-50.0]))
NOISY = list(itertools.product([-3.0, 2.0], [0.1, 1.0, 6.0], [-4.0, 0.3, 2.0, 6.0], [0.0]))


def update(rule, cases, iterations=1):
    @jax.jit
    def posterior(mean, variance, *seen):
        prior = Gaussian(mean, variance)
        return gaussian_scale.posterior(prior, Observation(*seen), rule, iterations)

    return np.transpose(posterior(*np.transpose(cases)))


@pytest.mark.parametrize(
    ("rule", "summary", "cases"),
    [
        ("vb-quadrature", reference.moments, CLEAN),
        ("sp-quadrature", reference.moments, CLEAN + NOISY),
        ("vb-laplace-marginal", reference.laplace, CLEAN),
        ("sp-laplace-marginal", reference.laplace, CLEAN + NOISY),
    ],
)
def test_marginal_matches_a_grid(rule, summary, cases):
    expected = np.array(
        [summary(reference.log_marginal(m, v, np.exp(p), np.exp(r))) for m, v, p, r in cases]
    )
    found = update(rule, cases)
    np.testing.assert_allclose(found[:, 0], expected[:, 0], atol=0.01)
    np.testing.assert_allclose(found[:, 1], expected[:, 1], rtol=0.02)


def test_laplace_messages_are_those_of_equation_16():
    cases = [(0.0, 1e6, np.log(5), np.log(2)), (1.0, 3.0, np.log(1.5), np.log(2))]
    above, below = update("sp-laplace-message", cases)
    np.testing.assert_allclose(above, reference.laplace(reference.log_marginal(0, 1e6, 5, 2)), 2e-3)
    np.testing.assert_allclose(below, [1, 3])
    np.testing.assert_allclose(update("vb-laplace-message", [(1.0, 1.0, 4.0, -30.0)]), [[2.5, 0.5]])


def test_free_energy_rule_finds_the_minimum():
    cases = CLEAN + [case for case in NOISY if case[0] > 0]
    for (m, v, p, r), found in zip(cases, update("free-energy", cases, 50), strict=True):

        def energy(point, m=m, v=v, p=p, r=r):
            mean, variance = point[0], np.exp(point[1])
            divergence = ((variance + (mean - m) ** 2) / v - np.log(variance / v) - 1) / 2
            return divergence + reference.node_free_energy(mean, variance, np.exp(p / 2), np.exp(r))

        start = np.array([found[0], np.log(found[1])], float)
        best = minimize(energy, start + 0.1, method="Nelder-Mead", tol=1e-7)
        np.testing.assert_allclose(start, best.x, atol=2e-3)


def test_node_energy_is_the_sum_of_its_parts():
    mean, variance, log_power, log_noise = np.transpose(NOISY)
    seen = Observation(jnp.asarray(log_power), jnp.asarray(log_noise))
    found = jax.jit(gaussian_scale.node_energy)(Gaussian(mean, variance), seen)
    expected = reference.node_free_energy(mean, variance, np.exp(log_power / 2), np.exp(log_noise))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("rule", ["free-energy", "sp-quadrature", "sp-laplace-message"])
def test_extremes_give_finite_values_and_gradients(rule):
    cases = itertools.product([-70.0, 0.0], [1e-4, 1e3], [-69.0, 20.0], [-69.0, -20.0])

    @jax.jit
    @jax.value_and_grad
    def total(point):
        belief = gaussian_scale.posterior(Gaussian(*point[:2]), Observation(*point[2:]), rule, 2)
        return jnp.sum(belief.mean + jnp.log(belief.variance))

    value, gradient = total(np.transpose(list(cases)))
    assert np.isfinite(value) and np.isfinite(gradient).all()
