import jax
import numpy as np
import pytest

from jaxhear.dsp.convolution import convolve


@pytest.mark.parametrize("taps", [1, 8, 37, 155, 161])
def test_value_and_tangent_match_numpy(taps):
    rng = np.random.default_rng(0)
    signals, responses = (rng.normal(size=s).astype(np.float32) for s in [(2, 170), (2, 3, taps)])

    def expected(signal, filters):
        return np.array([np.convolve(signal, response, "valid") for response in filters])

    along = jax.jit(lambda s, r: jax.jvp(convolve, (s[0], r[0]), (s[1], r[1])))
    value, tangent = along(signals, responses)
    np.testing.assert_allclose(value, expected(signals[0], responses[0]), atol=1e-4)
    product_rule = expected(signals[0], responses[1]) + expected(signals[1], responses[0])
    np.testing.assert_allclose(tangent, product_rule, atol=1e-4)
