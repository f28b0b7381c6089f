import jax
import numpy as np
import pytest

import jaxhear
from jaxhear import Gaussian
from jaxhear.models.tvar import TVAR, Gamma

KEY = jax.random.key(0)


def known(theta, process=2.0, noise=5.0):
    return TVAR(
        1,
        coefficients=Gaussian(theta, 0.0),
        process_precision=process,
        noise_precision=noise,
        iterations=1,
    )


def test_every_draw_has_the_moments_of_the_model():
    model = TVAR(
        2,
        drift=0.01,
        coefficients=Gaussian(np.array([0.5, -0.3]), 0.04),
        bias=Gaussian(1.0, 0.25),
        initial=Gaussian(2.0, 0.5),
        process_precision=Gamma(6.0, 2.0),
        noise_precision=4.0,
    )
    draw = jax.vmap(lambda key: jaxhear.simulate(model, key, 3))
    y, hidden = jax.device_get(draw(jax.random.split(KEY, 20_000)))
    x, theta, gamma = hidden.samples[..., 0], hidden.coefficients, hidden.process_precision
    innovation = x[:, 2] - (theta[:, 2] * x[:, 1::-1]).sum(1) - hidden.bias[:, 2]
    for values, mean, variance in [
        (theta[:, 2, 0], 0.5, 0.07),
        (hidden.samples[:, 0, 1], 2, 0.5),
        (hidden.bias[:, 2], 1, 0.25),
        (gamma[:, 2], 3, 1.5),
        (innovation * gamma[:, 2] ** 0.5, 0, 1),
        (y - x, 0, 0.25),
    ]:
        assert values.mean() == pytest.approx(mean, abs=0.03 * variance**0.5)
        assert values.var() == pytest.approx(variance, rel=0.05)


@pytest.mark.slow
def test_laplace_recovers_the_parameters_of_a_draw(optimised):
    def parameters(model):
        return model.coefficients.mean, model.process_precision.value, model.noise_precision.value

    y = jaxhear.simulate(known(0.9), KEY, 1000).observations
    found = jaxhear.laplace(known(0.5, 1.0, 1.0), y, trainable=parameters)
    value, sd = (np.hstack(parameters(x)) for x in (found.model, found.sd))
    assert (np.abs(value - [0.9, 2, 5]) < 3 * sd).all() and (sd < 0.3 * value).all()
