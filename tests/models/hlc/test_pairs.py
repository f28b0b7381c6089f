import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from jaxhear import Audiogram, Compensator, at_level, batch, fit_audiogram, process, read_audio
from jaxhear.models.hlc import BAND_CENTRES, RULES, UNCOUPLED
from jaxhear.models.hlc.audiogram_fit.model import Rule, another_aid
from jaxhear.models.hlc.audiogram_fit.pair import measure_pair
from jaxhear.models.hlc.audiogram_fit.posterior import Objective

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("optimised"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

RATE = 16000
SIX = np.array([250.0, 500, 1000, 2000, 4000, 6000])
N3 = Audiogram.standard("N3")


@pytest.fixture(scope="module")
def speech(data):
    thirds = read_audio(data / "speech/vctk_p225_f.wav").samples[: 12 * RATE, 0].reshape(3, -1)
    return np.concatenate([at_level(x, 50.0 + 15 * i) for i, x in enumerate(thirds)])


@pytest.fixture(scope="module")
def other_aids():
    return pytest.importorskip("tests.reference.other_aids")


def errors(fitted, truth):
    return np.asarray(fitted.audiogram.at(SIX) - truth.at(SIX))


def covered(fitted, truth):
    return np.sum(np.abs(errors(fitted, truth)) < 1.96 * np.interp(SIX, BAND_CENTRES, fitted.sd))


def octave_levels(audio):
    """In each third of the recording, from 250 to 4000 Hz."""
    frequencies, powers = signal.welch(np.reshape(audio[: 12 * RATE], (3, -1)), RATE, nperseg=512)
    octaves = np.abs(np.log2((frequencies[:, None] + 1) / SIX[:5])) < 0.5
    return 10 * np.log10(powers @ octaves)


@pytest.mark.parametrize(("rule", "name"), [("nal-r", "S2"), ("camfit", "N3")])
def test_another_aid_gives_its_audiogram_and_a_model_that_sounds_alike(
    speech, other_aids, rule, name
):
    truth = Audiogram.standard(name)
    aid = getattr(other_aids, rule.replace("-", "_"))
    liked = aid(speech, RATE, truth.frequencies, truth.levels)
    hiss = at_level(np.random.default_rng(0).normal(size=len(liked) - RATE), 45.0)
    fitted = fit_audiogram(speech, liked[RATE:] + np.asarray(hiss), RATE)
    assert fitted.rule == rule
    assert fitted.delay == pytest.approx(-1 + 110 / RATE * (rule == "nal-r"), abs=1e-4)
    assert np.sqrt(np.mean(errors(fitted, truth) ** 2)) < 6
    assert covered(fitted, truth) >= 5
    difference = octave_levels(process(fitted.compensator, speech)) - octave_levels(liked)
    assert np.sqrt(np.mean(difference**2)) < 1.5


def test_a_linear_rule_6_db_too_loud_is_covered(speech, other_aids):
    liked = 2 * other_aids.nal_r(speech, RATE, N3.frequencies, N3.levels)
    assert covered(fit_audiogram(speech, liked, RATE, rule="nal-r"), N3) >= 5


def test_our_own_output_late_and_too_loud_is_named_and_copied(speech):
    liked = 2 * np.asarray(process(Compensator(N3, RATE), speech))
    steps = []
    with pytest.warns(UserWarning, match="calibration.*6 dB louder"):
        fitted = fit_audiogram(
            speech, np.r_[np.zeros(8000), liked], RATE, callback=lambda step, _: steps.append(step)
        )
    assert (fitted.rule, fitted.delay) == ("restoration", 0.5)
    assert np.abs(errors(fitted, N3)).max() < 0.5
    assert steps == list(range(1, len(steps) + 1)) != []
    alike = process(fitted.compensator, speech)
    np.testing.assert_allclose(octave_levels(alike), octave_levels(liked), atol=1)

    compensator, audiogram, *_ = fitted
    assert len(fitted) == 6
    assert compensator.hearing is audiogram
    assert pickle.loads(pickle.dumps(fitted._replace(converged=False))).delay == 0.5
    moved = jax.device_get(fitted._replace(rule="camfit"))
    assert (moved.rule, moved.delay, moved.residual) == ("camfit", 0.5, fitted.residual)


def test_uncoupled_restoration_is_recognised(speech):
    liked = process(Compensator(N3, RATE, **UNCOUPLED), speech)
    fitted = fit_audiogram(speech, liked, RATE, rule="restoration")
    assert np.abs(errors(fitted, N3)).max() < 0.5
    np.testing.assert_array_equal(fitted.compensator.compensation.coupling, np.eye(10))


@pytest.mark.filterwarnings("ignore:The calibration")
def test_an_expander_follows_no_rule(speech):
    envelope = np.sqrt(signal.lfilter([0.002], [1, -0.998], speech**2))
    with pytest.warns(UserWarning, match="No rule explains"):
        fit_audiogram(speech, 50 * speech * envelope, RATE, rule="restoration")


def test_silence_gives_the_prior():
    with pytest.warns(UserWarning, match="silent or too short"):
        fitted = fit_audiogram(np.zeros(RATE), np.zeros(RATE), RATE)
    assert fitted.rule == "restoration"
    assert (fitted.sd > 20).all()


def test_a_batch_gives_what_each_pair_gives_alone(speech, other_aids):
    ours = process(Compensator(Audiogram.standard("S2"), RATE, rule="camfit"), speech)
    another = other_aids.camfit(speech, RATE, N3.frequencies, N3.levels)
    liked = np.stack([ours, np.roll(another, 4000), speech[::-1]])

    def fit(preferred):
        return fit_audiogram(speech, preferred, RATE, rule="camfit")

    together = batch(fit)(liked)
    assert together.converged.tolist() == [True, True, False]
    assert (together.sd[2] > 20).all()
    for i in range(2):
        alone, one = fit(liked[i]), jax.tree.map(lambda x, i=i: x[i], together)
        assert (one.rule, one.delay) == (alone.rule, pytest.approx(alone.delay))
        assert (np.abs(one.audiogram.levels - alone.audiogram.levels) < 0.2 * alone.sd).all()
        np.testing.assert_allclose(one.sd, alone.sd, rtol=0.05)
        assert one.free_energy == pytest.approx(alone.free_energy, abs=1)
        sounds = [octave_levels(process(each.compensator, speech)) for each in (one, alone)]
        np.testing.assert_allclose(*sounds, atol=0.3)


def test_the_gradient_and_the_curvature_match_finite_differences():
    rng, length = np.random.default_rng(0), 7 * 16384
    noise = jnp.asarray(rng.normal(size=length) * np.geomspace(1e-3, 0.3, length))
    pair = measure_pair(Compensator(N3, RATE), noise, 8 * noise, jnp.array(8000.0))
    rule = Rule(np.array(RULES.index("camfit")), {})
    objective = Objective(pair, rule, another_aid("camfit"), jnp.zeros_like(pair.preferred))
    identity = np.eye(len(objective.prior.root), dtype=np.float32)
    z = rng.normal(0, 0.3, len(identity)).astype(np.float32)

    def differences(function):
        values = jax.jit(function)
        return np.array([(values(z + h) - values(z - h)) / 0.01 for h in 0.005 * identity], float)

    gradient = jax.jit(jax.grad(objective))(z)
    np.testing.assert_allclose(gradient, differences(objective.__call__), rtol=0.03, atol=0.1)
    errors, slopes = jax.jit(objective.errors)(z)[0], differences(lambda z: objective.errors(z)[0])
    weights, degrees = map(np.asarray, objective.terms())
    curvature = slopes * (weights * (degrees + 1) / (degrees + np.asarray(errors) ** 2)) @ slopes.T
    axes = np.asarray(jax.jit(objective.whitened)(z, identity))
    np.testing.assert_allclose(axes.T @ curvature @ axes, identity, atol=0.05)
