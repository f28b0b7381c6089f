from functools import partial

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxhear
from experiments.peers import dynamax_free_energy
from jaxhear import ARInput, ARKalman, ARState
from jaxhear.inference import ar_blocks, companion
from jaxhear.inference.companion import SourceModels, predictions
from tests.reference.ar_kalman import dense_filter


def varying_problem(sources, order, steps=30):
    rng = np.random.default_rng(order)
    y = rng.normal(size=steps)
    y[[3, 4, 17]] = np.nan
    coefficients = rng.normal(0, 0.3, (steps, sources, order))
    return ARInput(
        y, coefficients, rng.uniform(0.2, 2, (steps, sources)), rng.uniform(0.1, 1, steps)
    )


@pytest.mark.parametrize(("sources", "order"), [(1, 1), (2, 4), (3, 2)])
def test_equals_the_dense_joint_gaussian(sources, order, float64):
    inputs = varying_problem(sources, order)
    model = ARKalman(np.zeros((sources, order)), np.ones(sources), 1.0)
    _, outputs = jaxhear.run(model, inputs)
    mean, variance, energy = dense_filter(*inputs[1:], inputs.observation)
    np.testing.assert_allclose(outputs.mean, mean, atol=1e-10)
    np.testing.assert_allclose(outputs.variance, variance, atol=1e-10)
    assert float(outputs.free_energy.sum()) == pytest.approx(energy, rel=1e-11)


def test_gradient_equals_that_of_the_dense_joint_gaussian(float64):
    inputs, rng = varying_problem(2, 4), np.random.default_rng(0)
    model = ARKalman(np.zeros((2, 4)), np.ones(2), 1.0)
    gradient = jax.grad(jaxhear.free_energy, argnums=1)(model, inputs)
    for name in ARInput._fields:
        value = getattr(inputs, name)
        nudge = 1e-6 * rng.normal(size=value.shape)
        up, down = (inputs._replace(**{name: value + sign * nudge}) for sign in (1, -1))
        change = dense_filter(*up[1:], up[0])[2] - dense_filter(*down[1:], down[0])[2]
        assert change / 2 == pytest.approx(np.vdot(getattr(gradient, name), nudge), rel=1e-5)


@pytest.mark.parametrize("observation", [0.7, np.nan])
def test_advance_tangent_is_the_derivative_of_advance_and_predict(observation, float64):
    rng = np.random.default_rng(0)
    root, half = rng.normal(size=(2, 6, 6))
    state = ARState(rng.normal(size=6), root @ root.T)
    change = ARState(rng.normal(size=6), half)
    model, d_model = (
        SourceModels(rng.normal(size=(2, 3)), rng.uniform(size=2), rng.uniform()) for _ in range(2)
    )

    @jax.jit
    def both(state, change, y, dy, model, d_model):
        whole = change._replace(covariance=change.covariance + change.covariance.T)
        (_, moments, gain), expected = jax.jvp(
            companion.advance, (state, y, model), (whole, dy, d_model)
        )
        drive = companion.tangent_drive(
            state, moments, y, model.noise_variance, d_model.coefficients
        )
        (mean, half), d_moments = companion.advance_tangent(
            change, gain, dy, drive, model.coefficients, d_model, 0
        )
        return (mean, half + half.T, d_moments), (*expected[0], expected[1])

    for ours, theirs in zip(*both(state, change, observation, 0.3, model, d_model), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(("sources", "order", "lag"), [(1, 1, 0), (2, 3, 2)])
def test_the_derivative_rule_equals_plain_differentiation(sources, order, lag, float64):
    """For every output, from a state that is not at rest, with only some parameters changing."""
    inputs, rng = varying_problem(sources, order), np.random.default_rng(1)

    def through(recursion, root, mean, y, *models):
        return recursion(ARState(mean, root @ root.T), y, SourceModels(*models), lag)

    def plainly(state, y, models, lag):
        def step(state, x):
            return companion.advance(state, x[0], models._replace(coefficients=x[1]), lag)[:2]

        return jax.lax.scan(step, state, (y, models.coefficients))

    start = rng.normal(size=(sources * order,) * 2), rng.normal(size=sources * order)
    point = *start, *inputs[:2], inputs.variances[0], np.asarray(0.3)
    nudge = tuple(rng.normal(size=x.shape) for x in point)
    ours, expected = (
        jax.tree.leaves(jax.jit(partial(jax.jvp, partial(through, recursion)))(point, nudge))
        for recursion in (predictions, plainly)
    )
    for a, b in zip(ours, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize("axes", [(0, None), (None, 0)])
def test_the_gradient_of_a_batch_is_that_of_its_members(axes):
    """With as many signals as steps, so that no shape would show two axes swapped."""
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 0.3, (3, 2, 2)), rng.normal(size=(3, 3))
    point = [x if axis == 0 else x[0] for x, axis in zip(rows, axes, strict=True)]

    def energy(coefficients, y):
        return jaxhear.free_energy(ARKalman(coefficients, [1.0, 0.5], 0.1), y)

    together = jax.grad(lambda *x: jax.jit(jax.vmap(energy, axes))(*x).sum(), (0, 1))(*point)
    apart = jax.vmap(jax.grad(energy, (0, 1)), axes)(*point)
    for found, each, axis in zip(together, apart, axes, strict=True):
        np.testing.assert_allclose(found, each if axis == 0 else each.sum(0), atol=1e-5)


@pytest.mark.slow
def test_equals_dynamax_in_value_gradient_and_curvature(float64):
    rng = np.random.default_rng(1)
    model = ARKalman(rng.normal(0, 0.15, (2, 10)), [1.0, 0.3], 0.2)
    y = rng.normal(size=1031)  # A prime, so that no chunks divide it.

    def derivatives(energy):
        return jax.jvp(jax.value_and_grad(lambda model: energy(model, y)), (model,), (model,))

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        expected = derivatives(dynamax_free_energy)
    pairs = zip(*map(jax.tree.leaves, (derivatives(jaxhear.free_energy), expected)), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("gain", [1.0, 1e-5])
def test_covariance_stays_positive_over_a_minute_in_float32(gain):
    rng = np.random.default_rng(2)
    poles = 0.995 * np.exp(1j * np.array([[0.1, 0.5], [0.3, 2.0]]))
    denominators = np.array([np.poly(np.r_[p, p.conj()]).real for p in poles])
    sources = [lfilter([gain], d, rng.normal(size=1_024_000)) for d in denominators]
    y = sum(sources) + 0.1 * gain * rng.normal(size=1_024_000)
    model = ARKalman(-denominators[:, 1:], [gain**2] * 2, 0.01 * gain**2)
    state, outputs = jaxhear.run(model, y)
    eigenvalues = np.linalg.eigvalsh(np.asarray(state.covariance, float))
    assert eigenvalues[0] > 0
    error = np.asarray(outputs.mean)[:, 0] - sources[0]
    assert np.mean(error**2) == pytest.approx(float(outputs.variance[-1, 0]), rel=0.1)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(sources, order\)"):
        ARKalman([0.5, 0.1], [1.0], 1.0)
    model = ARKalman([[0.5]], [1.0], 1.0)
    with pytest.raises(ValueError, match="transpose a channels-first"):
        jaxhear.run(model, np.zeros((2, 640000)))
    with pytest.raises(ValueError, match=r"ARInput\.variances"):
        jaxhear.run(model, ARInput(np.zeros(5), variances=np.ones((5, 2))))


class Stepped(ARKalman):
    def step(self, state, x):
        return super().step(state, x)


@pytest.mark.parametrize(
    ("path", "smooths"),
    [
        ("kernel", False),
        ("step", False),
        ("parallel", False),
        ("blocks", False),
        ("kernel", True),
        ("blocks", True),
    ],
)
@pytest.mark.slow
def test_float32_gradients_equal_those_of_float64_at_any_scale(path, smooths, monkeypatch):
    y = np.random.default_rng(0).normal(size=700 if path == "blocks" else 4)
    y[1] = np.nan

    @partial(jax.jit, static_argnums=3)
    @jax.grad
    def gradient(point, y, scale, path):
        coefficients, variances, noise = point[0], point[1] * scale**2, point[2] * scale**2
        build = Stepped if path == "step" else ARKalman
        model = build(coefficients, variances, noise, parallel=path == "parallel")
        found = model.smooth(y * scale) if smooths else jaxhear.run(model, y * scale)[1]
        return found.free_energy.sum() + ((found.mean / scale) ** 2).sum()

    point = np.array([[0.8], [-0.3]]), np.array([1.0, 0.5]), np.array(0.3)
    with jax.enable_x64():
        expected = jax.device_get(gradient(point, y, 1.0, "kernel"))
    monkeypatch.setattr(ar_blocks, "SHORTEST", 700)
    for scale in (1e-11, 1e10):
        for ours, theirs in zip(gradient(point, y, scale, path), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
