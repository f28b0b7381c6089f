"""The message rules, against integration on a grid."""

import numpy as np
import pytest
from scipy.stats import norm

from jaxhear.inference import em, gaussian
from jaxhear.inference.gaussian import Gaussian

GRID = np.linspace(-15, 15, 1201)
A, B = np.meshgrid(GRID, GRID, indexing="ij")
X, Y = Gaussian(1.0, 0.5), Gaussian(-0.5, 2.0)


def density(belief, at):
    return norm.pdf(at, belief.mean, np.sqrt(belief.variance))


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return pytest.approx((mean, np.average((values - mean) ** 2, weights=weights)), rel=1e-5)


def floats(belief):
    return tuple(map(float, belief))


def test_sum_product_rules():
    independent, product = density(X, A) * density(Y, B), density(X, GRID) * density(Y, GRID)
    assert gaussian.add(X, Y) == moments(A + B, independent)
    assert gaussian.subtract(X, Y) == moments(A - B, independent)
    assert gaussian.multiply(X, -3.0) == moments(-3 * GRID, density(X, GRID))
    assert gaussian.divide(X, -3.0) == moments(GRID, density(X, -3 * GRID))
    assert floats(gaussian.combine(X, Y)) == moments(GRID, product)
    assert float(gaussian.surprise(X, Y)) == pytest.approx(-np.log(np.trapezoid(product, GRID)))


def test_a_flat_belief_says_nothing():
    flat = Gaussian(7.0, np.inf)
    assert floats(gaussian.combine(flat, X)) == floats(gaussian.combine(X, flat)) == X
    assert gaussian.surprise(flat, X) == 0


def test_em_rules():
    posterior = density(X, GRID) * density(Y, GRID)
    assert floats(em.mean_message(X, *Y)) == pytest.approx((np.average(GRID, weights=posterior), 2))
    square = np.average((GRID - Y.mean) ** 2, weights=posterior)
    assert floats(em.variance_message(X, *Y)) == pytest.approx((-0.5, square / 2))
    joint = density(X, A) * density(Y, B) * norm.pdf(B, 1.5 * A, np.sqrt(0.7))
    xx, xy = np.average(A * A, weights=joint), np.average(A * B, weights=joint)
    assert em.coefficient_message(X, Y, 1.5, 0.7) == pytest.approx((xy / xx, 0.7 / xx))
