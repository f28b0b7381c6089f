"""Factorised posteriors, against BayesPy, enumeration, a grid and the tuned models."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxhear
from examples import gallery
from experiments.graph.peers import LocalLevel, bayespy_level
from jaxhear.graph import Model
from jaxhear.models.logpower import Coefficients, LogPowerTracker


def never_rises(history):
    return (np.diff(history) <= 1e-9 * np.abs(history[1:])).all()


def test_the_smoother_converges_to_the_bound_of_bayespy(float64):
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.7, 25)) + rng.normal(size=25)
    y[[3, 11, 12]] = np.nan
    found, (inference, x, noise) = LocalLevel().smooth(y, iterations=150), bayespy_level(y)
    inference.update(repeat=150, tol=1e-14, verbose=False)
    assert found.free_energy == pytest.approx(-inference.compute_lowerbound(), rel=1e-9)
    np.testing.assert_allclose(found.beliefs["x"].mean, x.get_moments()[0][1:, 0], atol=1e-4)
    np.testing.assert_allclose(found.beliefs["tau"].mean, noise.get_moments()[0], rtol=1e-4)
    assert never_rises(found.history)
    assert found.history[0] > found.history[-1] + 0.1


START, MOVES = (
    np.array([0.6, 0.4, 0.0]),
    np.array([[0.8, 0.1, 0.1], [0.3, 0.7, 0], [0.2, 0.3, 0.5]]),
)
MEANS, VARIANCES = np.array([-1.0, 0.5, 2.0]), np.array([0.3, 1.0, 0.5])


class HiddenMarkov(Model):
    def prior(self, g):
        return {"s": g.switch([START, START[::-1]])}

    def transition(self, g, past, y):
        s = g.switch(MOVES, past["s"])
        g.observe(y, g.choose(s, MEANS), variance=g.choose(s, list(VARIANCES)))
        return {"s": s}


def paths_of(steps, start):
    paths = np.array(list(itertools.product(range(3), repeat=steps)))
    return paths, (start @ MOVES)[paths[:, 0]] * MOVES[paths[:, :-1], paths[:, 1:]].prod(1)


def test_copies_of_a_switch_equal_the_enumeration_of_their_paths(float64):
    y = np.random.default_rng(1).normal(0.5, 1.5, (6, 2))
    y[2, 0] = np.nan
    filtered, smoothed, total = jaxhear.run(HiddenMarkov(), y)[1], HiddenMarkov().smooth(y), 0
    for copy, start in enumerate([START, START[::-1]]):
        for steps in range(1, 7):
            paths, prior = paths_of(steps, start)
            densities = stats.norm.pdf(y[:steps, copy], MEANS[paths], VARIANCES[paths] ** 0.5)
            joint = prior * np.nanprod(densities, 1)
            posterior = np.einsum("p,pts->ts", joint / joint.sum(), np.eye(3)[paths])
            np.testing.assert_allclose(filtered.beliefs["s"].mean[steps - 1, copy], posterior[-1])
        np.testing.assert_allclose(smoothed.beliefs["s"].mean[:, copy], posterior, atol=1e-12)
        total -= np.log(joint.sum())
    assert filtered.free_energy.sum() == pytest.approx(total, rel=1e-10)
    assert smoothed.free_energy == pytest.approx(total, rel=1e-10)


SLOPES, OFFSETS = np.array([0.9, -0.5, 0.0]), np.array([0.0, 4.0, -4.0])


class SwitchingDynamics(Model):
    def prior(self, g):
        return {"s": g.switch(START), "x": g.normal(0.0, variance=1.0)}

    def transition(self, g, past, y):
        s = g.switch(MOVES, past["s"])
        means = [slope * past["x"] + offset for slope, offset in zip(SLOPES, OFFSETS, strict=True)]
        x = g.normal(g.choose(s, means), variance=g.choose(s, VARIANCES))
        g.observe(y, x, variance=0.05)
        return {"s": s, "x": x}


def test_switching_dynamics_give_a_tight_bound_on_the_enumerated_evidence(float64):
    y, joint, means = np.array([0.3, 3.6, 2.7, -4.2, -3.5]), [], []
    paths, prior = paths_of(5, START)
    for path in paths:
        lower = np.eye(6) - np.diag(SLOPES[path], -1)
        loadings = np.linalg.inv(lower)[1:]
        mean = loadings @ [0, *OFFSETS[path]]
        covariance = loadings * [1, *VARIANCES[path]] @ loadings.T
        spread = covariance + 0.05 * np.eye(5)
        joint.append(stats.multivariate_normal.pdf(y, mean, spread))
        means.append(mean + covariance @ np.linalg.solve(spread, y - mean))
    joint, found = prior * joint, SwitchingDynamics().smooth(y)
    posterior = np.einsum("p,pts->ts", joint / joint.sum(), np.eye(3)[paths])
    assert 0 < found.free_energy + np.log(joint.sum()) < 0.2
    assert never_rises(found.history)
    np.testing.assert_allclose(found.beliefs["s"].mean, posterior, atol=0.06)
    np.testing.assert_allclose(
        found.beliefs["x"].mean, joint @ np.array(means) / joint.sum(), atol=0.02
    )


class Counts(Model):
    """A Poisson count, whose log rate wanders. `by_energy` has the closed form of its average."""

    by_energy: bool = False

    def prior(self, g):
        return {"x": g.normal(0.0, variance=4.0)}

    def transition(self, g, past, count):
        x = g.normal(past["x"], variance=0.3)
        if self.by_energy:
            g.node(lambda x, k: jnp.exp(x.mean + x.variance / 2) - k * x.mean, x, count)
        else:
            g.factor(lambda x, k: k * x - jnp.exp(x), x, count)
        return {"x": x}


@pytest.mark.parametrize("by_energy", [False, True])
def test_a_node_of_your_own_finds_the_best_gaussian(by_energy, float64):
    """A first count of 200 throws an undamped step far past the optimum."""
    counts = np.array([200.0, 3.0, np.nan, 0.0, 12.0])
    prior, seen = 4 + 0.3 * np.minimum.outer(*[np.arange(1, 6)] * 2), np.isfinite(counts)

    def moments(point):
        return point[:5], np.linalg.inv(np.linalg.inv(prior) + np.diag(seen * np.exp(point[5:])))

    def bound(point):
        mean, covariance = moments(point)
        ratio = np.linalg.solve(prior, covariance)
        kl = np.trace(ratio) - np.linalg.slogdet(ratio)[1] + mean @ np.linalg.solve(prior, mean) - 5
        return kl / 2 + np.nansum(np.exp(mean + np.diag(covariance) / 2) - counts * mean)

    best = optimize.minimize(bound, np.ones(10), method="BFGS", jac="3-point")
    found, (mean, covariance) = Counts(by_energy).smooth(counts, iterations=40), moments(best.x)
    assert found.free_energy == pytest.approx(best.fun, abs=1e-6)
    np.testing.assert_allclose(found.beliefs["x"].mean, mean, atol=1e-4)
    np.testing.assert_allclose(found.beliefs["x"].variance, np.diag(covariance), rtol=1e-3)
    assert never_rises(found.history)


class Outliers(Model):
    """Student's t, as a Gaussian whose precision is drawn anew in each step."""

    def prior(self, g):
        return {}

    def transition(self, g, past, y):
        weight = g.gamma(2.0, 3.0)
        g.observe(y, 1.0, precision=4 * weight)
        return {"weight": weight}


def test_a_gamma_that_is_drawn_in_each_step_gives_students_t(float64):
    y = np.array([1.2, -30.0, np.nan, 0.0])
    expected = -np.nan_to_num(stats.t.logpdf(y, 4, 1.0, (3 / 8) ** 0.5))
    np.testing.assert_allclose(jaxhear.run(Outliers(), y)[1].free_energy, expected, atol=1e-10)
    assert Outliers().smooth(y).free_energy == pytest.approx(expected.sum())


def resonance(steps, seed=3):
    rng, x = np.random.default_rng(seed), [0.0, 0.0]
    for _ in range(steps):
        x.append(1.3 * x[-1] - 0.7 * x[-2] + rng.normal())
    return np.array(x[2:]) + rng.normal(0, 0.5, steps)


def test_the_graph_of_tvar_is_the_tuned_model(float64):
    y, graph, tuned = resonance(100), gallery.TVAR(2, 1e-3), jaxhear.TVAR(2, drift=1e-3)
    found, expected = jaxhear.run(graph, y)[1], jaxhear.run(tuned, y)[1]
    np.testing.assert_allclose(found.free_energy, expected.free_energy, rtol=1e-8)
    np.testing.assert_allclose(found.beliefs["x"].mean[:, 0], expected.signal.mean, atol=1e-8)
    np.testing.assert_allclose(found.beliefs["theta"], expected.coefficients, atol=1e-8)
    np.testing.assert_allclose(found.beliefs["tau"].mean, expected.noise_precision.mean, rtol=1e-8)


@pytest.mark.slow
def test_the_smoother_of_tvar_is_the_tuned_one(float64):
    y = resonance(100)
    y[40:44] = np.nan
    found = gallery.TVAR(2, 1e-3).smooth(y, iterations=400)
    expected = jaxhear.TVAR(2, drift=1e-3).smooth(y, iterations=400)
    assert never_rises(found.history)
    np.testing.assert_allclose(found.free_energy, expected.free_energy, rtol=1e-8)
    np.testing.assert_allclose(found.beliefs["theta"], expected.coefficients, atol=1e-5)


def test_the_graph_of_the_tracker_is_the_tuned_model():
    """At audio levels in float32, with jumps of 30 dB and with gaps."""
    rng = np.random.default_rng(4)
    xi = np.cumsum(rng.normal(0, 0.5, (60, 5)), 0) - 14 + 7 * (np.arange(60) % 20 > 10)[:, None]
    z = np.exp(xi / 2) * (rng.normal(size=(60, 5, 2)) @ [1, 1j])
    z[10:13, 1] = np.nan
    frames = Coefficients(z, np.full(z.shape, 1e-9))
    found, expected = (jaxhear.run(m, frames)[1] for m in (gallery.LogPower(5), LogPowerTracker(5)))
    np.testing.assert_allclose(found.free_energy.sum(), expected.free_energy.sum(), rtol=1e-3)
    assert np.abs(found.beliefs["xi"].mean - expected.mean).mean() < 0.02
    np.testing.assert_allclose(found.beliefs["xi"].variance[12, 1], expected.variance[12, 1], 1e-2)
