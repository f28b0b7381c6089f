import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhear
from jaxhear.models import hlc
from tests.reference.hlc import kalman_gains, online_em

LEVELS = np.random.default_rng(0).normal(-70, 1, 100)
GAINS, VARIANCES = kalman_gains(LEVELS, 4, 40, 0.1, 10)


@pytest.mark.parametrize("loss", [hlc.LinearLoss(4, 40), hlc.FunctionLoss(lambda x: 4 * x + 40)])
def test_equals_equation_16(loss, float64):
    _, gain = jaxhear.run(hlc.GainFilter(loss, 0.1, 10), LEVELS)
    np.testing.assert_allclose(gain.mean, GAINS, rtol=1e-10)
    np.testing.assert_allclose(gain.variance, VARIANCES, rtol=1e-10)


def test_a_users_loss_is_inverted_and_differentiated(float64):
    class Bent(hlc.HearingLoss):
        bend: jax.Array = jaxhear.parameter(jaxhear.POSITIVE)

        def __call__(self, level):
            return self.bend * jnp.sinh(level / 20)

    def gain(bend):
        return jaxhear.run(hlc.GainFilter(Bent(bend)), np.full(3, 60.0))[1].mean[-1]

    value, slope = jax.value_and_grad(gain)(2.0)
    assert float(value) == pytest.approx(20 * np.arcsinh(30) - 60)
    assert float(slope) == pytest.approx(-20 * 15 / np.sqrt(901))


def test_zurek_desloge_curve_and_no_stall_below_threshold():
    loss = hlc.ZurekDeslogeLoss(60.0, 100.0)
    np.testing.assert_allclose(loss(jnp.array([30.0, 60, 80, 100, 110])), [0, 0, 50, 100, 110])
    _, gain = jaxhear.run(hlc.GainFilter(loss), np.repeat([110.0, 20.0], 200))
    np.testing.assert_allclose(np.asarray(gain.mean)[[199, -1]], [0, 48], atol=1e-3)


def test_gradient_fit_recovers_the_teacher():
    start = hlc.PreferenceModel(hlc.GainFilter(hlc.LinearLoss(4.5, 35), 0.1, 7 / 3))
    fitted = jaxhear.fit(
        start,
        hlc.Preference(LEVELS, GAINS),
        trainable=lambda m: (
            m.gain_filter.loss,
            m.gain_filter.observation_variance,
            m.noise_variance,
        ),
    ).model.gain_filter
    found = fitted.loss.alpha, fitted.loss.beta, fitted.observation_variance
    np.testing.assert_allclose(found, (4, 40, 10), rtol=0.01)


def test_online_em_matches_plain_numpy(float64):
    _, estimates = jaxhear.run(hlc.OnlineEM(), hlc.Preference(LEVELS, GAINS))
    expected = online_em(LEVELS, GAINS, 4.5, 35, 2, 7, 10)
    np.testing.assert_allclose(np.array(estimates)[:3, -1], expected, rtol=1e-9)


@pytest.mark.parametrize("loss", [hlc.LinearLoss(4, 40), hlc.ZurekDeslogeLoss(60.0)])
def test_the_free_energy_is_the_density_of_the_next_level(loss):
    """It integrates to one over that level, and the model's own draws have that density."""
    model, levels = hlc.GainFilter(loss, 4.0, 10.0), np.arange(20.0, 80.0, 0.1)
    energies = jax.vmap(lambda x: jaxhear.free_energy(model, jnp.array([50.0, x])))(levels)
    chances = 0.1 * np.exp(-np.asarray(energies))
    assert chances.sum() == pytest.approx(1, abs=1e-3)
    keys = jax.random.split(jax.random.key(0), 10_000)
    draws = jax.vmap(lambda key: jaxhear.simulate(model, key, 2).observations)(keys)
    assert np.diff(draws).var() == pytest.approx(chances @ (levels - 50) ** 2, rel=0.05)
