"""What the cancellers achieve in the paper's loop. All runs of one system share a compilation."""

import equinox as eqx
import numpy as np
import pytest

import jaxhear
from experiments.feedback import scenes
from experiments.feedback.scenes import DURATION, RATE
from jaxhear.metrics.feedback import added_stable_gain, misadjustment
from jaxhear.models.feedback import FDAF, FDKF, Amplifier, FeedbackCanceller, FrequencyShift
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import synthetic_path
from jaxhear.scenes.trial import run_trial

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

PATH = synthetic_path(RATE)[:100]


@eqx.filter_jit
def _simulate(canceller, before, after, source, over_limit, rise):
    shifted, path = isinstance(canceller, FeedbackCanceller), scenes.at_half_time(before, after)
    loop = scenes.closed_loop(canceller, path, over_limit=over_limit, shifted=shifted, rise=rise)
    trial = run_trial(loop, source)
    return added_stable_gain(trial.paths, trial.estimates, latency=loop.latency), trial.cancelled


def simulate(canceller, source, before=PATH, after=None, over_limit=-3.0, rise=0.0):
    arrays = before, before if after is None else after, source, over_limit, rise
    results = _simulate(canceller, *(np.asarray(x, np.float32) for x in arrays))
    return tuple(map(np.asarray, results))


def excess(signal, source):
    return 10 * np.log10(np.mean(signal[-5 * RATE :] ** 2) / np.mean(source[-5 * RATE :] ** 2))


def test_the_kalman_filter_is_ahead_of_fdaf_on_ar_noise():
    kalman, descent = (simulate(c(RATE), scenes.ar_noise(1)[0])[0] for c in (FDKF, FDAF))
    assert kalman[-50:].mean() > descent[-50:].mean() + 5


@pytest.mark.parametrize(("name", "least"), [("vctk_p225_f", 20), (scenes.MUSIC, 15)])
def test_the_default_on_recordings_left_out_of_the_fit(name, least, data):
    free, phone = (
        scenes.measured_paths(n)[scenes.USUAL_PATH] for n in ("free_field", "phone_near")
    )
    canceller, source = FeedbackCanceller(RATE), scenes.segments(name, 1)[0]
    assert simulate(canceller, source, free)[0][-50:].mean() >= least
    assert simulate(canceller, source, free, phone)[0][109] >= 12


@pytest.mark.parametrize(("name", "least"), [("arctic_aew_m", 20), (scenes.MUSIC, 13)])
@pytest.mark.parametrize(("stretch", "delay"), [(1.0, 0.0), (1.25, 0.001)])
def test_the_default_learns_another_device(name, least, stretch, delay, data):
    path, source = scenes.in_the_ear(stretch, delay)[:100], scenes.segments(name, 1)[0]
    assert simulate(FeedbackCanceller(RATE), source, path)[0][-50:].mean() >= least


def test_only_the_loop_without_a_canceller_howls_15_db_over_the_limit():
    source, rising = scenes.ar_noise(1)[0] / 100, {"over_limit": 15.0, "rise": 18.0}
    assert excess(simulate(FeedbackCanceller(RATE), source, **rising)[1], source) < 1.5
    assert excess(simulate(None, source, **rising)[1], source) > 20


def test_the_default_does_not_depend_on_the_level():
    source = scenes.ar_noise(1)[0]
    loud, quiet = (simulate(FeedbackCanceller(RATE), scale * source)[0] for scale in (3, 1e-3))
    np.testing.assert_allclose(loud, quiet, atol=0.5)


@pytest.mark.parametrize("build", [FeedbackCanceller, FDKF])
@pytest.mark.parametrize("frequency", [0, 250, 3000])
def test_it_works_after_silence_or_a_pure_tone(build, frequency):
    source = scenes.ar_noise(1)[0]
    source[: 5 * RATE] = 0.1 * np.sin(2 * np.pi * frequency * np.arange(5 * RATE) / RATE)
    gain, signal = simulate(build(RATE), source)
    assert np.isfinite(signal).all()
    assert excess(signal, source) < 1
    assert gain[-1] > (15 if build is FeedbackCanceller else 5)


def test_ten_minutes_in_float32_then_a_change_of_path():
    """At 8 kHz with long blocks, which keeps it quick. The first minute is silent."""
    rate, paths = 8000, [synthetic_path(8000, delay=delay)[:48] for delay in (0.0005, 0.001)]
    canceller, rng = FeedbackCanceller(rate, block_size=64, order=2), np.random.default_rng(0)
    forward = [FrequencyShift(rate, block_size=64)]
    device = Amplifier(rate, canceller=canceller, forward=forward, gain=15.0)
    state = eqx.filter_jit(lambda loop: loop.init())(FeedbackLoop(device, paths[0]))
    for stretch in range(3 * 10 + 1):
        source = rng.normal(scale=0.1 * (stretch >= 3), size=(DURATION * rate // 64, 64))
        path = paths[stretch == 30]
        state, outputs = jaxhear.run(FeedbackLoop(device, path), source, state=state)
        assert np.isfinite(outputs.free_energy).all()
        if stretch >= 29:
            assert misadjustment(path, outputs.device.cancelled.path[-1]) < -18
