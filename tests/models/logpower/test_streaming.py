import jax
import numpy as np
import pytest

import jaxhear
from jaxhear.models.logpower import LogPowerTracker, ProbabilisticFourier
from jaxhear.models.logpower.tracker import track_in_parts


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
