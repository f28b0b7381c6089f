import numpy as np
import pytest

from jaxhear import FeedbackLoop, process
from jaxhear.models.feedback import Amplifier
from jaxhear.scenes.paths import MovingPath
from jaxhear.scenes.trial import run_trial, trial_in_parts


@pytest.mark.parametrize("samples", [3, 1270, 2700])
def test_parts_join_to_the_whole_trial(samples):
    paths = MovingPath.abrupt([0.0, 0.3], [0.2, -0.1], at=0.2)
    loop = FeedbackLoop(Amplifier(8000, gain=3.0, delay=0.01), paths)
    source = np.random.default_rng(0).normal(size=samples).astype(np.float32)
    parts = list(trial_in_parts(loop, np.array_split(source, 3), samples, interval=0.004))
    whole = run_trial(loop, source, interval=0.004)
    for pieces, expected in zip(zip(*parts, strict=True), whole, strict=True):
        np.testing.assert_allclose(np.concatenate(pieces), expected, atol=1e-5)
    np.testing.assert_allclose(whole.played, process(loop, source), atol=1e-5)
