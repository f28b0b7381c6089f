import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from scipy import signal

import jaxhear
from jaxhear import Audiogram, Compensator, Ears, at_level
from jaxhear.aid import Listening, haspi_loss, hasqi_loss
from jaxhear.ear import haspi, hasqi, loudness

RATE = 16000
N3, S2 = Audiogram.standard("N3"), Audiogram.standard("S2")
each_index = pytest.mark.parametrize("index", [haspi, hasqi])
pytestmark = pytest.mark.usefixtures("optimised")


@functools.cache
def sounds(rate=RATE):
    """0.6 s of speech, and the same in a stronger hiss, amplified and 10 ms late."""
    voice = Path(jaxhear.__file__).parent / "cli/synthetic_speech/talker.flac"
    speech = soundfile.read(voice)[0][4000:13600]
    hiss = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=len(speech)))
    clean, noise = (np.asarray(at_level(x, db)) for x, db in ((speech, 65.0), (hiss, 70.0)))
    aided = np.pad(6 * (clean + noise), (160, 0))[: len(clean)]
    return tuple(signal.resample_poly(x, rate, RATE) for x in (clean, aided))


@functools.cache
def slopes(index):
    return jax.jit(jax.value_and_grad(lambda x, y, ear: index(x, y, RATE, ear), (0, 1, 2)))


@each_index
@pytest.mark.parametrize("rate", [RATE, pytest.param(48000, marks=pytest.mark.slow)])
def test_it_is_pyclaritys(index, rate):
    judges = pytest.importorskip("experiments.judges")
    theirs = getattr(judges, index.__name__)(*sounds(rate), N3, rate)
    assert 0.05 < theirs < 0.95
    assert index(*sounds(rate), rate, N3) == pytest.approx(theirs, abs=0.02)


@each_index
def test_polarity_calibration_gaps_and_extra_length_do_not_matter(index):
    clean, aided = sounds()
    expected = pytest.approx(float(index(clean, aided, RATE, N3)), abs=1e-3)
    assert index(clean / 10, aided / 10, RATE, N3, reference_level=120) == expected
    assert index(-clean, -np.r_[aided, aided][:, None], RATE, N3) == expected
    assert index(clean, np.where(aided == 0, np.nan, aided), RATE, N3) == expected


@each_index
def test_the_better_ear_counts_unless_it_was_not_measured(index):
    clean, aided = sounds()
    left, right = index(clean, aided, RATE, S2), index(clean, 6 * clean, RATE, N3)
    both = np.c_[aided, 6 * clean]
    assert left < right == index(clean, both, RATE, Ears(S2, N3))
    assert index(np.c_[clean, 0 * clean], both, RATE, Ears(S2, N3)) == left
    assert index(clean, both, RATE, Ears(S2, None)) == left


@pytest.mark.slow
@each_index
def test_a_batch_of_padded_clips_gives_each_ones_score(index):
    clean, aided = sounds()
    (cleans, aideds), _ = jaxhear.pad_clips([(clean, aided), (clean, 6 * clean)])
    ears = jax.tree.map(lambda *each: jnp.stack(each), N3, S2)
    found = jaxhear.batch(index, in_axes=(0, 0, None, 0))(cleans, aideds, RATE, ears)
    expected = index(clean, aided, RATE, N3), index(clean, 6 * clean, RATE, S2)
    np.testing.assert_allclose(found, expected, atol=0.002)


@pytest.mark.slow
@each_index
def test_gradients_match_finite_differences_and_are_finite_in_silence(index):
    clean, aided = sounds()
    _, (_, by_sample, by_ear) = slopes(index)(clean, aided, N3)

    def difference(step, toward, worse):
        """The step is small, for an index jumps a little where a band's alignment moves."""
        ends = [
            slopes(index)(
                clean, aided + x * toward, Audiogram(N3.frequencies, N3.levels + x * worse)
            )
            for x in (step, -step)
        ]
        return float(ends[0][0] - ends[1][0]) / (2 * step)

    cleaner = 6 * np.roll(clean, 160)
    assert by_sample @ cleaner == pytest.approx(difference(0.002, cleaner, 0), rel=0.1)
    assert by_ear.levels.sum() == pytest.approx(difference(0.005, 0, 1), rel=0.1)
    click = 1e-6 * signal.unit_impulse(len(clean), 100)  # Trimming leaves nothing of it.
    for pair in (clean, 0 * aided), (0 * clean, aided), (0 * clean, 0 * aided), (click, aided):
        value, gradients = slopes(index)(*pair, N3)
        assert 0 <= value < 0.02 and all(np.isfinite(x).all() for x in jax.tree.leaves(gradients))


@each_index
def test_mistakes_are_named(index):
    clean, aided = sounds()
    for arguments, message in [
        ((clean, np.c_[aided, aided], RATE, N3), "`processed` has the shape"),
        ((clean, aided, RATE, Ears(N3, N3)), "left and right"),
        ((clean[:0], aided, RATE, N3), "`reference` has the shape"),
        ((clean, aided, 16, N3), "sample_rate"),
        ((clean, aided, RATE, Ears(None, None)), "Audiogram"),
        ((np.int16(clean), aided, RATE, N3), "floats"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            index(*arguments)


@pytest.mark.parametrize(("loss", "index"), [(haspi_loss, haspi), (hasqi_loss, hasqi)])
def test_a_loss_is_the_index_until_the_aid_is_too_loud(loss, index):
    clean, aided = sounds()
    aid, listening = Compensator(N3, RATE, rule="nal-r"), Listening(aided / 6, clean, N3)
    output = jaxhear.process(aid, aided / 6)
    sones, plain = loudness(output, RATE, N3), 1 - index(clean, output, RATE, N3)
    assert loss(aid, listening, 1.5 * sones) == pytest.approx(float(plain), abs=1e-4)
    assert loss(aid, listening, sones / 1.5) > plain + 1
    louder = aid.adjusted(level=15.0)
    at_normal = float(loss(louder, listening, loudness(aided / 6, RATE)))
    assert at_normal > 1 and loss(louder, listening) == pytest.approx(at_normal, rel=1e-5)
    with pytest.raises(ValueError, match="positive"):
        loss(aid, listening, -1.0)
