"""Every function that takes audio reads every kind of array alike."""

import jax
import numpy as np
import pandas as pd
import pytest
import soundfile

import jaxhear
from jaxhear.aid.perception import percept
from jaxhear.metrics.feedback import spectral_distortion
from jaxhear.metrics.fidelity import mse, si_sdr, snr
from jaxhear.metrics.segmental import itakura_distance, segmental_snr
from jaxhear.scenes.spatial import free_field_scene

RATE = 8000
MODEL = jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), RATE)
KALMAN = jaxhear.ARKalman([[0.9]], variances=[1.0], noise_variance=1.0)
PCM, OTHER = np.random.default_rng(0).integers(-1000, 1000, (2, 1000)).astype(np.int16)
AUDIO, OTHER = np.float32(PCM / 32768), np.float32(OTHER / 32768)  # Exact in float16 too.


class Tensor:
    """As a PyTorch tensor: it gives up its numbers only once detached and on the CPU."""

    def __init__(self, data, requires_grad=True, device="cuda"):
        self.data, self.requires_grad, self.device = data, requires_grad, device

    def detach(self):
        return Tensor(self.data, False, self.device)

    def cpu(self):
        return Tensor(self.data, self.requires_grad, "cpu")

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad or self.device != "cpu":
            raise RuntimeError("Can't call numpy() on this Tensor.")
        return self.data


FORMS = {
    "float16": AUDIO.astype(np.float16),
    "long double": AUDIO.astype(np.longdouble),
    "big-endian": AUDIO.astype(">f4"),
    "big-endian double": AUDIO.astype(">f8"),
    "tensor": Tensor(AUDIO),
    "column": pd.Series(AUDIO, index=np.arange(1000)[::-1]),
    "nullable column": pd.Series(AUDIO, dtype="Float64"),
    "list": AUDIO.tolist(),
    "list of scalars": list(AUDIO),
    "jax": jax.device_put(AUDIO.astype(np.float16)),
}
OF_ONE_CHANNEL = {
    "process": lambda x: jaxhear.process(MODEL, x),
    "Stream": lambda x: jaxhear.Stream(MODEL, wait=16)(x),
    "blocks": MODEL.blocks,
    "percept": lambda x: percept(x, RATE),
    "mse": lambda x: mse(OTHER, x),
    "snr": lambda x: snr(x, OTHER),
    "si_sdr": lambda x: si_sdr(x, OTHER),
    "segmental_snr": lambda x: segmental_snr(x, OTHER, RATE),
    "itakura_distance": lambda x: itakura_distance(x, OTHER, RATE, order=2),
    "spectral_distortion": lambda x: spectral_distortion(OTHER, x, RATE),
    "scene": lambda x: free_field_scene(x, {90: OTHER}, RATE).mixture,
}
FUNCTIONS = OF_ONE_CHANNEL | {
    "sound_level": jaxhear.sound_level,
    "at_level": lambda x: jaxhear.at_level(x, 65),
    "free_energy": lambda x: jaxhear.free_energy(KALMAN, x),
}


def with_sample(value):
    return np.where(np.arange(1000) == 300, value, AUDIO.astype(float))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_form_of_floats_gives_one_result(name):
    expected = FUNCTIONS[name](AUDIO)
    for form, audio in FORMS.items():
        np.testing.assert_allclose(FUNCTIONS[name](audio), expected, rtol=1e-6, err_msg=form)


@pytest.mark.parametrize("name", OF_ONE_CHANNEL)
def test_one_channel_may_keep_its_axis(name):
    np.testing.assert_array_equal(FUNCTIONS[name](AUDIO[:, None]), FUNCTIONS[name](AUDIO))


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"at_level"}))
def test_integers_are_refused_with_the_remedy(name):
    for audio in (PCM, PCM.astype(">i2"), Tensor(PCM), pd.Series(PCM), jax.device_put(PCM)):
        with pytest.raises(TypeError, match="samples / 32768"):
            FUNCTIONS[name](audio)


def test_a_list_of_pcm_and_a_whole_recording_are_refused():
    with pytest.raises(TypeError, match="samples / 32768"):
        jaxhear.process(MODEL, PCM.tolist())
    with pytest.raises(TypeError, match=r"\.samples"):
        jaxhear.process(MODEL, jaxhear.io.audio.Audio(AUDIO[:, None], RATE))


def test_signed_integers_are_set_to_the_right_level():
    scaled = np.asarray(jaxhear.at_level(PCM * 30, 65), float)
    assert 100 + 10 * np.log10(np.mean(scaled**2)) == pytest.approx(65, abs=1e-3)
    with pytest.raises(TypeError, match="uint8"):  # Its silence is 128.
        jaxhear.at_level(np.full(9, 128, np.uint8), 65)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_sample_that_is_missing_or_overflows_spoils_no_other(name):
    expected = np.asarray(FUNCTIONS[name](with_sample(np.nan)))
    assert np.isnan(expected).sum() == (name in ("at_level", "blocks"))
    for value in (np.inf, -np.inf, 1e300, *([] if name == "free_energy" else [1e10, -3e38])):
        np.testing.assert_array_equal(FUNCTIONS[name](with_sample(value)), expected)
    masked = np.ma.masked_greater(with_sample(9.0), 1)
    np.testing.assert_array_equal(FUNCTIONS[name](masked), expected)


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"scene"}))
def test_silence_gives_no_nan(name):
    assert not np.isnan(FUNCTIONS[name](0 * AUDIO)).any()


def test_levels_and_errors_are_those_of_the_other_samples():
    rest, other = (np.delete(x, 300).astype(float) for x in (AUDIO, OTHER))
    level = jaxhear.sound_level(with_sample(np.nan))
    assert float(level) == pytest.approx(100 + 10 * np.log10(np.mean(rest**2)), abs=1e-4)
    assert float(mse(with_sample(np.nan), OTHER)) == pytest.approx(np.mean((rest - other) ** 2))
    assert not np.any(jaxhear.at_level(0 * AUDIO, 65))


def test_the_gate_passes_gradients_under_jit_and_vmap():
    def loss(audio, level):
        return jaxhear.sound_level(jaxhear.at_level(audio, level)) + jaxhear.sound_level(audio)

    signals = np.float32([AUDIO, with_sample(np.inf)])
    by_audio, by_level = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(signals, 65.0)
    seen = np.nan_to_num(signals, posinf=0)
    expected = 20 / np.log(10) * seen / np.sum(seen**2, 1, keepdims=True)
    np.testing.assert_allclose(by_audio, expected, atol=1e-4)
    np.testing.assert_allclose(by_level, 1, rtol=1e-4)


def test_every_form_is_written_as_the_same_file(tmp_path):
    for form, audio in FORMS.items():
        jaxhear.write_audio(tmp_path / "a.wav", audio, RATE)
        np.testing.assert_array_equal(soundfile.read(tmp_path / "a.wav")[0], AUDIO, form)
    played = jaxhear.process(MODEL, jaxhear.read_audio(tmp_path / "a.wav").samples)
    np.testing.assert_array_equal(played, jaxhear.process(MODEL, AUDIO))
    with pytest.raises(TypeError, match="samples / 32768"):
        jaxhear.write_audio(tmp_path / "a.wav", PCM, RATE)


def test_blocks_with_an_infinite_sample_are_run_as_with_a_nan():
    blocks = [with_sample(value)[:992].reshape(31, 32) for value in (np.nan, np.inf)]
    expected, found = (jaxhear.run(MODEL, x)[1].audio for x in blocks)
    np.testing.assert_array_equal(found, expected)
