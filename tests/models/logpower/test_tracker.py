import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.models.logpower import (
    Coefficients,
    LogPowerAR,
    LogPowerTracker,
    LogPowerWalk,
    ProbabilisticFourier,
    paper_preset,
)
from jaxhear.models.logpower.tracker import track_in_parts
from tests.reference import logpower as reference

STANDARD = {"initial_mean": 0.0, "initial_variance": 1.0}


def simulate(precision, frames, seed=0):
    rng = np.random.default_rng(seed)
    xi = np.cumsum(rng.normal(size=(frames, len(precision))) / np.sqrt(precision), axis=0)
    xi = np.abs((xi + 40) % 60 - 30) - 10  # Reflected, to stay within the range of audio.
    c = np.exp(xi / 2) * (rng.normal(size=xi.shape) + 1j * rng.normal(size=xi.shape)) / np.sqrt(2)
    return Coefficients(c, np.zeros(c.shape))


def two_back_ends(**settings):
    """The first bin is a random walk, and the second returns to -2."""
    dynamics = LogPowerAR([1.0, 4.0], coefficient=[1.0, 0.8], mean=-2.0)
    return LogPowerTracker(2, dynamics, **STANDARD, **settings), [(1, 0, 1), (0.8, -0.4, 4)]


def test_chain_smoother_finds_the_best_dense_gaussian():
    (model, transitions), z = two_back_ends(), simulate([1, 4], 30)
    z.mean[[0, 11, 12], 1] = np.nan
    found, energy = jax.tree.map(np.asarray, model.smooth(z)), 0
    for index, transition in enumerate(transitions):
        prior = reference.joint_prior(30, 0, 1, *transition)
        mean, variance, least = reference.best_gaussian(*prior, np.abs(z.mean[:, index]) ** 2)
        np.testing.assert_allclose(found.mean[:, index], mean, atol=1e-3)
        np.testing.assert_allclose(found.variance[:, index], variance, rtol=1e-3)
        energy += least
    assert found.free_energy == pytest.approx(energy, abs=1e-3)


def test_mean_field_smoother_matches_the_reference():
    (model, transitions), z = two_back_ends(rule="vb-laplace-message"), simulate([1, 4], 30)
    found = model.smooth(z, structure="mean-field", iterations=3)
    mean, variance, energy = zip(
        *(
            reference.mean_field(power, *transition, sweeps=3)
            for power, transition in zip(np.abs(z.mean.T) ** 2, transitions, strict=True)
        ),
        strict=True,
    )
    np.testing.assert_allclose(found[:2], [np.transpose(mean), np.transpose(variance)], atol=1e-4)
    assert found.free_energy == pytest.approx(sum(energy), rel=1e-5)


def test_filter_takes_the_best_gaussian_at_each_frame():
    z = simulate([2.0], 10)
    _, found = jaxhear.run(LogPowerTracker(1, LogPowerWalk(2.0), **STANDARD), z)
    mean, variance = np.zeros(1), np.ones(1)
    for power, *outputs in zip(np.abs(z.mean) ** 2, *map(np.asarray, found), strict=True):
        mean, variance, energy = reference.best_gaussian(mean, np.diag(variance + 0.5), power)
        np.testing.assert_allclose(np.hstack(outputs), np.r_[mean, variance, energy], atol=1e-4)


def test_smoothed_free_energy_has_the_gradient_of_finite_differences(float64):
    z = simulate([1.0], 12)._replace(variance=np.full((12, 1), 0.1))

    @jax.jit
    @jax.value_and_grad
    def energy(precision):
        model = LogPowerTracker(1, LogPowerWalk(precision), node_iterations=1)
        return model.smooth(z, iterations=2).free_energy

    difference = (energy(2 + 1e-5)[0] - energy(2 - 1e-5)[0]) / 2e-5
    assert float(energy(2.0)[1]) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
def test_fit_recovers_the_precision_of_each_bin():
    truth = np.array([1.0, 5.0, 25.0])
    start = LogPowerTracker(3, LogPowerWalk(np.full(3, 0.2)), node_iterations=1)
    fitted = jaxhear.fit(start, simulate(truth, 8192), tolerance=1e-4)
    np.testing.assert_allclose(fitted.model.dynamics.precision, truth, rtol=0.2)


def test_draws_have_the_moments_of_the_model():
    dynamics = LogPowerAR(2.0, coefficient=0.6, mean=-1.0)
    model, noise = LogPowerTracker(200, dynamics, **STANDARD), np.full(500, 0.3)
    z, xi = jax.tree.map(np.asarray, jaxhear.simulate(model, jax.random.key(0), 500, inputs=noise))
    variance = 0.5 / (1 - 0.6**2)
    found = xi[20:].mean(), xi[20:].var(), np.mean((xi[20:] + 1) * (xi[19:-1] + 1))
    np.testing.assert_allclose(found, [-1, variance, 0.6 * variance], atol=0.02)
    whitened = z.mean / np.sqrt(np.exp(xi) + z.variance)
    moments = [np.mean(whitened**2), np.mean(abs(whitened) ** 2), np.mean(abs(whitened) ** 4) / 2]
    np.testing.assert_allclose(moments, [0, 1, 1], atol=0.02)
    np.testing.assert_allclose(z.variance, 0.3)


def test_a_frames_free_energy_bounds_its_surprise_given_the_belief_before():
    z = simulate([2.0], 10)._replace(variance=np.full((10, 1), 0.5))
    _, found = jaxhear.run(LogPowerTracker(1, LogPowerWalk(2.0), **STANDARD), z)
    before = zip(np.append(0, found.mean)[:-1], np.append(1, found.variance)[:-1], strict=True)
    exact = [
        -np.log(np.trapezoid(np.exp(reference.log_marginal(m, v + 0.5, p, 0.5)), reference.GRID))
        for (m, v), p in zip(before, np.abs(z.mean) ** 2, strict=True)
    ]
    gaps = np.asarray(found.free_energy) - exact
    assert 0 < gaps.min() <= gaps.max() < 0.5


def test_the_papers_settings():
    fourier, tracker = paper_preset()
    assert eqx.tree_equal(
        (fourier, tracker), (ProbabilisticFourier.paper(), LogPowerTracker.paper())
    )
    np.testing.assert_array_equal(fourier.frequencies, 500 * np.arange(1, tracker.bins + 1))


def test_long_silence_stops_at_the_floor_and_sound_is_picked_up_at_once():
    z = Coefficients(np.zeros((1000, 1), complex), np.full((1000, 1), 1e-10))
    z.mean[-3:] = 0.1
    mean = np.asarray(jaxhear.run(LogPowerTracker(1), z)[1].mean)[:, 0]
    assert mean.min() > np.log(1e-14)
    assert mean[-1] == pytest.approx(np.log(0.01), abs=3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LogPowerTracker(0), "whole number"),
        (lambda: LogPowerTracker(2, rule="best"), "choose from"),
        (lambda: LogPowerTracker(2, LogPowerWalk([1, 2, 3])), "one for each bin"),
        (lambda: LogPowerWalk(-1), "positive"),
        (lambda: jaxhear.run(LogPowerTracker(2), np.zeros((9, 2))), "ProbabilisticFourier"),
        (lambda: LogPowerTracker(2).smooth(simulate([1], 9)), r"\(time, 2\)"),
        (lambda: LogPowerTracker(1).smooth(simulate([1], 9), structure="tree"), "choose from"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_authors_synthetic_results(data):
    series, energies, posteriors = (
        np.genfromtxt(data / f"logpower/logpower_{name}.csv", delimiter=",", names=True)
        for name in ("synthetic", "free_energy", "posteriors")
    )
    z = Coefficients((series["z_re"] + 1j * series["z_im"])[:, None], np.full((100, 1), 1e-6))
    for message in ("sp", "vb"):
        ranking = []
        for approximation in ("quadrature", "laplace_marginal", "laplace_message"):
            name = f"{message}_{approximation}"
            model = LogPowerTracker(1, rule=name.replace("_", "-"), **STANDARD)
            found = model.smooth(z, structure="mean-field")
            ranking.append(float(found.free_energy))
            assert ranking[-1] < energies[name][-1] + 0.1
        assert ranking == sorted(ranking)
        expected = posteriors[f"{name}_mean"], posteriors[f"{name}_var"]
        np.testing.assert_allclose(np.array(found[:2])[..., 0], expected, atol=1e-3)
    assert 0 < float(LogPowerTracker(1, **STANDARD).smooth(z).free_energy) - 296.867 < 3


@pytest.mark.parametrize(
    "smoother", [None, {"iterations": 2}, {"iterations": 2, "structure": "mean-field"}]
)
def test_parts_join_to_one_pass(smoother):
    rng = np.random.default_rng(0)
    audio = rng.normal(size=8400) * np.repeat(rng.lognormal(size=84), 100)
    audio[3500:4500] = 0
    fourier = ProbabilisticFourier(8000, frame=0.001, hop=0.0005)
    tracker, frames = LogPowerTracker(3), fourier(audio)
    whole = tracker.smooth(frames, **smoother) if smoother else jaxhear.run(tracker, frames)[1]
    parts = [part for _, part in track_in_parts(fourier, tracker, np.split(audio, 7), smoother)]
    joined = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    assert len(parts) == 3
    np.testing.assert_allclose(joined.mean, whole.mean, atol=1e-3)
    np.testing.assert_allclose(joined.variance, whole.variance, rtol=1e-3)
    assert joined.free_energy.sum() == pytest.approx(float(whole.free_energy.sum()), rel=1e-5)
