import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.signal
from scipy import stats

import jaxhear
from jaxhear import Gaussian
from jaxhear.models.tvar import TVAR, Gamma, compare
from jaxhear.models.tvar.smoother import sweep
from tests.reference import tvar_dense as dense

Y = 1 + np.sin(np.arange(12.0)) + 0.4 * np.random.default_rng(0).normal(size=12)
Y[[0, 5, 6]] = np.nan
ITERATIONS = 150


def model(drift, order=2, **settings):
    return TVAR(
        order,
        drift=drift,
        coefficients=Gaussian(0.1, 0.5),
        bias=Gaussian(0.3, 2.0),
        initial=Gaussian(0.5, 1.5),
        process_precision=Gamma(2.0, 0.7),
        noise_precision=Gamma(3.0, 0.5),
        **settings,
    )


def dense_problem(state, drift, y):
    state = jax.device_get(state)
    precisions = [(float(belief.shape), float(belief.rate)) for belief in state[2:]]
    return dense.Problem(dense.Model(*state[:2], drift, *precisions), y)


def converged(problem):
    q = problem.start()
    for _ in range(ITERATIONS):
        q = problem.sweep(q)
    return q


@pytest.fixture(scope="module")
def smoothed():
    """Static and drifting models, in batches that pad order 2 to 3, by drift and order."""
    kinds = [(drift, order) for drift in (0.0, 0.02) for order in (2, 3)]
    with jax.enable_x64():
        models = [model(*kind) for kind in kinds]
        scores = compare(models, Y, iterations=ITERATIONS)
        priors = jax.jit(lambda models: [m.init() for m in models])(models)
    problems = [dense_problem(prior, kind[0], Y) for prior, kind in zip(priors, kinds, strict=True)]
    return jax.device_get(scores), problems, [converged(problem) for problem in problems]


@pytest.mark.parametrize("index", range(4))
@pytest.mark.slow
def test_smoothing_descends_to_the_dense_posterior(smoothed, index):
    posterior, problem, q = smoothed[0].posteriors[index], smoothed[1][index], smoothed[2][index]
    history = posterior.history.complexity - posterior.history.accuracy
    assert (np.diff(history) < 1e-12).all()
    assert history[0] > posterior.free_energy + 0.1
    weights = problem.weights if problem.model.drift else problem.weights[0]
    last, w = problem.windows[-1, :-1], np.array([q.w[0], np.diag(q.w[1])])[:, weights]
    for actual, expected in [
        (posterior.free_energy, problem.free_energy(q)),
        (posterior.accuracy, problem.accuracy(q)),
        (posterior.signal, np.array([q.x[0], np.diag(q.x[1])])[:, problem.order :]),
        (posterior.coefficients, w[..., :-1]),
        (posterior.bias, w[..., -1]),
        (posterior.state.samples.covariance, dense.block(q.x[1], last)),
        (posterior.state.coefficients.covariance, dense.block(q.w[1], problem.weights[-1])),
        (jax.tree.leaves(posterior.state[2:]), [*q.process, *q.noise]),
    ]:
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("index", [0, 2])
def test_the_free_energy_matches_monte_carlo(smoothed, index):
    scores, problems, qs = smoothed
    mean, error = problems[index].sampled_free_energy(qs[index], np.random.default_rng(0), 40_000)
    assert error < 0.02
    assert scores.free_energy[index] == pytest.approx(mean, abs=4 * error)


@pytest.mark.parametrize("drift", [0.0, 0.02])
def test_each_update_is_a_stationary_point(drift, float64):
    """Far from convergence, the library's sweep is three dense updates, each a minimum."""

    @jax.jit
    def first_sweep(model):
        prior = beliefs = model.init()
        if drift:
            mean, covariance = prior.coefficients
            steps = np.arange(1.0, len(Y) + 1)[:, None, None] * np.diag([drift, drift, 0])[None]
            each = mean[None] + np.zeros((len(Y), 1)), covariance[None] + steps
            beliefs = prior._replace(coefficients=type(prior.coefficients)(*each))
        return prior, sweep(prior, model.weight_drift, jax.numpy.asarray(Y), beliefs)

    prior, found = jax.device_get(first_sweep(model(drift)))
    problem, rng = dense_problem(prior, drift, Y), np.random.default_rng(0)
    q = problem.start()
    for update, names in [
        (problem.update_x, ["x"]),
        (problem.update_w, ["w"]),
        (problem.update_precisions, ["process", "noise"]),
    ]:
        q = update(q)
        for name in names:
            a, b = getattr(q, name)
            da, db = (1e-5 * part * rng.normal(size=np.shape(part)) for part in (a, b))
            up, down = (
                problem.free_energy(q._replace(**{name: (a + s * da, b + s * (db + db.T))}))
                for s in (1, -1)
            )
            slope, curvature = up - down, up + down - 2 * problem.free_energy(q)
            assert abs(slope) < 0.01 * curvature
    assert found.energy.complexity - found.energy.accuracy == pytest.approx(
        problem.free_energy(q), abs=1e-9
    )
    np.testing.assert_allclose(found.signal.mean, q.x[0][2:], atol=1e-10)
    np.testing.assert_allclose(np.ravel(found.beliefs[1].mean)[-3:], q.w[0][-3:], atol=1e-10)


def test_selection_and_averaging(smoothed, float64):
    scores, problems, qs = smoothed
    energies = np.array([problem.free_energy(q) for problem, q in zip(problems, qs, strict=True)])
    weights = np.exp(-energies) / np.exp(-energies).sum()
    means, variances = np.moveaxis([p.signal for p in scores.posteriors], 1, 0)
    selected, averaged = jax.jit(lambda scores: (scores.select(), scores.average()))(scores)
    np.testing.assert_allclose(selected.mean, means[energies.argmin()])
    np.testing.assert_allclose(averaged.mean, weights @ means, rtol=1e-6)
    second_moment = weights @ (variances + means**2)
    np.testing.assert_allclose(averaged.variance, second_moment - (weights @ means) ** 2, rtol=1e-5)


def test_a_filtering_step_is_the_dense_posterior_of_one_sample(smoothed, float64):
    state = smoothed[0].posteriors[2].state
    stepped, output = jax.device_get(
        jaxhear.run(model(0.02, iterations=ITERATIONS), [1.7, np.nan], state=state)
    )
    problem = dense_problem(state, 0.02, np.array([1.7]))
    q = converged(problem)
    np.testing.assert_allclose(output.free_energy, [problem.free_energy(q), 0], atol=1e-9)
    assert output.signal.mean[0] == pytest.approx(q.x[0][-1])
    np.testing.assert_allclose(stepped.coefficients.mean, q.w[0][-3:])
    np.testing.assert_allclose(output.coefficients.variance[1], np.diag(q.w[1])[-3:-1] + 0.02)
    np.testing.assert_allclose(jax.tree.leaves(stepped[2:]), [*q.process, *q.noise])


def test_known_parameters_give_the_exact_evidence_and_forecast(float64):
    theta, steps, seen = np.array([1.2, -0.6]), 3, np.flatnonzero(~np.isnan(Y))
    known = TVAR(
        2,
        coefficients=Gaussian(theta, 0.0),
        bias=Gaussian(0.4, 0.0),
        initial=Gaussian(0.0, 0.0),
        process_precision=2.0,
        noise_precision=5.0,
    )
    response = scipy.signal.lfilter([1], [1, *-theta], np.eye(len(Y) + steps), axis=0)
    mean, covariance = 0.4 * response.sum(1), response @ response.T / 2 + np.eye(len(response)) / 5
    exact = -stats.multivariate_normal(mean[seen], dense.block(covariance, seen)).logpdf(Y[seen])
    posterior = known.smooth(Y, iterations=1)
    assert float(posterior.free_energy) == pytest.approx(exact, abs=1e-10)
    assert float(jaxhear.free_energy(known, Y)) == pytest.approx(exact, abs=1e-10)

    cross = covariance[-steps:, seen]
    gain = cross @ np.linalg.inv(dense.block(covariance, seen))
    ahead = known.forecast(posterior.state, steps).observation
    np.testing.assert_allclose(ahead.mean, mean[-steps:] + gain @ (Y - mean[: len(Y)])[seen])
    np.testing.assert_allclose(
        ahead.variance, np.diag(covariance[-steps:, -steps:] - gain @ cross.T)
    )


def test_forecasts_carry_the_variance_of_the_coefficients():
    """Against simulated futures, in which that is most of the variance."""
    rng, draws = np.random.default_rng(0), 100_000
    unsure = TVAR(
        1,
        drift=1e-4,
        coefficients=Gaussian(0.7, 1e-3),
        bias=Gaussian(1.0, 0.05),
        initial=Gaussian(5.0, 0.1),
        process_precision=100.0,
    )
    ahead = jax.jit(lambda model: model.forecast(model.init(), 6))(unsure).signal
    theta, bias, x = (rng.normal(m, v**0.5, draws) for m, v in [(0.7, 1e-3), (1, 0.05), (5, 0.1)])
    for mean, variance in zip(*jax.device_get(ahead), strict=True):
        theta = theta + rng.normal(0, 0.01, draws)
        x = theta * x + bias + rng.normal(0, 0.1, draws)
        assert mean == pytest.approx(x.mean(), abs=0.1 * x.std())
        assert variance == pytest.approx(x.var(), rel=0.08)


@pytest.mark.slow
def test_the_smoothed_free_energy_is_differentiable_in_every_parameter(float64):
    leaves, structure = jax.tree.flatten(jax.device_get(TVAR(1, drift=0.02, noise_precision=4.0)))
    energy = jax.jit(
        jax.value_and_grad(lambda x: structure.unflatten(x).smooth(Y, iterations=3).free_energy)
    )
    for index, slope in enumerate(energy(leaves)[1]):
        up, down = (
            float(energy([np.asarray(x + d * (i == index)) for i, x in enumerate(leaves)])[0])
            for d in (1e-6, -1e-6)
        )
        assert np.sum(np.asarray(slope)) == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_the_filtered_free_energy_has_a_second_derivative(float64):
    def energy(drift):
        return jaxhear.free_energy(TVAR(1, drift=drift, iterations=2), Y)

    slopes = jax.jit(lambda drift: jax.jvp(jax.grad(energy), (drift,), (1.0,)))
    up, down = (float(slopes(0.02 + d)[0]) for d in (1e-6, -1e-6))
    assert float(slopes(0.02)[1]) == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_a_long_sharp_resonance_smooths_in_float32():
    rng, theta = np.random.default_rng(0), np.array([1.95, -0.99])
    x = scipy.signal.lfilter([1], [1, *-theta], rng.normal(size=100_000))
    broad = TVAR(2, initial=Gaussian(0.0, 1e12), noise_precision=1.0)
    posterior = broad.smooth(x + rng.normal(size=len(x)), iterations=40, accelerate=True)
    assert (np.diff(posterior.history.total) <= 0).all()
    np.testing.assert_allclose(posterior.coefficients.mean, theta, atol=2e-3)
    assert float(posterior.process_precision.mean) == pytest.approx(1, abs=0.05)
    mean, variance = jax.device_get(posterior.signal)
    assert np.mean((mean - x) ** 2 / variance) == pytest.approx(1, abs=0.03)


def test_a_random_walk_is_saved_and_loaded(tmp_path):
    walk = TVAR.random_walk(noise_precision=4.0)
    jaxhear.save(walk, tmp_path / "walk.json")
    assert eqx.tree_equal(jaxhear.load(tmp_path / "walk.json"), walk)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: TVAR(0), "order"),
        (lambda: TVAR(10_000), "order"),
        (lambda: TVAR(2, drift=-1.0), "drift"),
        (lambda: TVAR(2, drift=[0.1, 0.2]), "one number"),
        (lambda: TVAR(2, noise_precision=0.0), "positive"),
        (lambda: TVAR(2, coefficients=Gaussian(np.zeros(3), 1.0)), "coefficients"),
        (lambda: TVAR(2, bias=Gaussian(np.zeros(2), 1.0)), "bias"),
        (lambda: TVAR(2).smooth(np.zeros((2, 50))), "first axis"),
        (lambda: TVAR(2).smooth(np.zeros(0)), "at least one"),
        (lambda: TVAR(2).smooth(Y, iterations=0), "iterations"),
        (lambda: TVAR(2).smooth(Y, guess=Gaussian(0.0, 1.0)), "guess"),
        (lambda: compare([], Y), "one or more"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_an_accelerator_has_no_loop_inside_a_step_and_gets_the_same_result(monkeypatch):
    model, y = TVAR(2, drift=1e-3, iterations=3), np.float32(np.sin(np.arange(11)))

    def loops_and_energy():
        energy = jax.jit(lambda y: jax.lax.scan(lambda *x: model.step(*x), model.init(), y)[1])
        text = energy.trace(y).lower(lowering_platforms=("cuda",)).as_text()
        return text.count("stablehlo.while"), energy(y).free_energy

    loops, expected = loops_and_energy()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    fewer, found = loops_and_energy()
    assert (loops, fewer) == (2, 1)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
