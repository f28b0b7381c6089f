"""Every clip at 16 kHz has one length, so that each denoiser compiles once."""

import jax
import numpy as np
import optax
import pytest
import soundfile
import soxr
from pystoi import stoi
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit

import jaxhear
from jaxhear import FilterBank
from jaxhear.core.identifiability import NOTHING, identified
from jaxhear.inference.hidden_markov import frame_powers
from jaxhear.models.logpower import Denoiser, NoiseSuppressor, RefinedSuppressor
from jaxhear.models.logpower.denoiser import Refined
from tests.reference import refinement
from tests.reference import suppressor as reference

pytestmark = pytest.mark.usefixtures("optimised")

RATE, SIZE = 16000, 96000
both = pytest.mark.parametrize("low_latency", [False, True])


@pytest.fixture
def short(optimised):
    """For a test of a few frames, which spends its time compiling."""
    jax.config.update("jax_disable_most_optimizations", True)


def denoise(audio, low_latency=False, rate=RATE, **settings):
    return np.asarray(jaxhear.process(Denoiser(rate, low_latency, **settings), audio))


def decibels(a, b):
    return 10 * np.log10(np.sum(a**2) / np.sum(b**2))


def vowels(rate=RATE, seconds=6):
    """Syllables of a gliding voice with two formants, from the very first sample."""
    time = np.arange(seconds * rate) / rate
    pitch = 150 + 30 * np.sin(2 * np.pi * 0.7 * time)
    phase, voice = 2 * np.pi * np.cumsum(pitch) / rate, 0
    for k in range(1, 20):
        formants = 1 / (1 + ((k * pitch - 500) / 300) ** 2) + 0.3 / (
            1 + ((k * pitch - 1700) / 300) ** 2
        )
        voice = voice + formants * np.sin(k * phase)
    return 0.05 * voice * np.clip(1 + 2 * np.cos(2 * np.pi * 2.5 * time), 0, 1)


def hiss(size=SIZE):
    return np.random.default_rng(0).normal(0, 0.02, size)


@both
@pytest.mark.slow
def test_a_voice_in_noise_is_improved_with_no_lead_in(low_latency):
    clean, first = vowels(), slice(RATE)
    error = denoise(clean + hiss(), low_latency) - clean
    assert decibels(hiss(), error) > 6
    assert decibels(hiss()[first], error[first]) > 3


@both
@pytest.mark.parametrize("gain", [1e-5, 1e4])
def test_the_gain_of_the_recording_does_not_matter(low_latency, gain):
    noisy = vowels() + hiss()
    output = denoise(noisy, low_latency)
    assert decibels(output, denoise(gain * noisy, low_latency) / gain - output) > 70


@both
def test_output_does_not_depend_on_the_future(low_latency):
    noisy, delay = vowels() + hiss(), 128 if low_latency else 512
    model, cut = Denoiser(RATE, low_latency), np.where(np.arange(SIZE) < 40000, noisy, 0)
    assert model.latency + model.block_size == delay
    same = slice(40000 - delay)
    np.testing.assert_array_equal(
        denoise(cut, low_latency)[same], denoise(noisy, low_latency)[same]
    )


@both
@pytest.mark.parametrize("before", [0.0, 1e-3, 30.0])
def test_a_new_level_of_noise_is_learned(low_latency, before):
    noise, late = hiss() * np.where(np.arange(SIZE) < 16100, before, 1), slice(4 * RATE, None)
    assert decibels(noise[late], denoise(noise, low_latency)[late]) > 15


def test_attenuation_stops_at_the_floor():
    assert 5 < decibels(hiss(), denoise(hiss(), max_attenuation=6.0)) <= 6
    np.testing.assert_allclose(denoise(hiss(), max_attenuation=0.0), hiss(), atol=1e-6)


@both
def test_degenerate_signals_give_finite_output(low_latency):
    time = np.arange(SIZE)
    for audio in (0.0 * time, 1.0 + 0 * time, np.sin(np.pi / 8 * time), 1.0 * (time == 999)):
        assert np.abs(denoise(audio, low_latency)).max() <= 1.5 * np.abs(audio).max()


@pytest.mark.parametrize(("rate", "low_latency"), [(8000, False), (176400, False), (44100, True)])
@pytest.mark.slow
def test_other_rates_do_as_well(rate, low_latency):
    """The same mixture, with its noise continued above 8 kHz, and judged below 4 kHz."""
    clean, noisy = vowels()[: 3 * RATE], vowels() + hiss()
    usual = soxr.resample(denoise(noisy, low_latency)[: len(clean)] - clean, RATE, 8000)
    extra = hiss(3 * rate) * np.sqrt(rate / RATE)
    extra -= soxr.resample(soxr.resample(extra, rate, RATE), RATE, rate)
    output = denoise(soxr.resample(noisy[: len(clean)], RATE, rate) + extra, low_latency, rate)
    error = output - soxr.resample(clean, RATE, rate)
    assert decibels(soxr.resample(error, rate, 8000), usual) < 1
    if rate > RATE:
        high, settled = error - soxr.resample(soxr.resample(error, rate, RATE), RATE, rate), rate
        assert decibels(extra[settled:], high[settled:]) > 15


def test_the_free_energy_scores_each_frame_under_the_power_before_it(short):
    """A complex t is a real one in two dimensions. A gap leaves out its frame and the next."""
    model, sound = Denoiser(RATE), (vowels() + hiss())[: 40 * 256]
    powers = np.array(frame_powers(np.r_[np.zeros(256), sound], model.bank))
    powers[20] = np.nan
    stages = Refined(model.suppressor, model.network, None)
    found = jax.tree.map(np.float64, jaxhear.run(stages, powers)[1])
    predicted = np.exp(found.noise) + expit(found.speech - found.noise) ** 2 * powers
    scales = predicted[:-1] / 4  # Of each part, whose variance is then half of the power.
    standard = np.stack([np.sqrt(powers[1:] / scales), 0 * scales], axis=-1)
    by_bin = np.log(scales) - stats.multivariate_t(shape=np.eye(2), df=4).logpdf(standard)
    expected = np.nan_to_num(np.r_[0, by_bin.sum(axis=1) / 2])
    np.testing.assert_allclose(found.free_energy, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_sample_of_the_right_noise_scores_best():
    def hum(seed, pole):
        noise = lfilter([1], [1, -pole], np.random.default_rng(seed).normal(size=SIZE))
        return 0.02 * noise / noise.std()

    right, wrong = (
        jaxhear.free_energy(Denoiser(RATE, noise=hum(1, pole)), vowels() + hum(0, 0.9)) / SIZE
        for pole in (0.9, -0.9)
    )
    assert right < wrong - 0.05


@both
def test_a_plain_fit_has_nothing_to_move(low_latency):
    with pytest.warns(UserWarning, match="none of its parameters.*suppressor.noise"):
        assert identified(Denoiser(RATE, low_latency)) is NOTHING


@both
def test_the_network_matches_the_reference(short, low_latency):
    model = Denoiser(RATE, low_latency)
    sound = (vowels() + hiss())[: 40 * model.block_size]
    powers = frame_powers(np.r_[np.zeros(512 - model.block_size), sound], model.bank)
    stages = RefinedSuppressor(model.bank)
    found, (_, speech, noise, _) = (jaxhear.run(m, powers)[1] for m in (stages, model.suppressor))
    network, frames = jax.tree.map(np.float64, (model.network, (powers, noise, speech - noise)))
    expected = list(refinement.gains(network, *frames, 10 ** (-26 / 20), model.bank.hop))
    np.testing.assert_allclose(found.gain, expected, atol=1e-3)


@pytest.mark.slow
def test_as_an_aids_stage_it_gives_the_low_latency_denoisers_sound(short):
    noisy, stage = (
        (vowels() + hiss())[:4096],
        RefinedSuppressor(FilterBank(RATE), max_attenuation=12.0),
    )
    aid = jaxhear.HearingAid(
        None, RATE, canceller=False, suppressor=stage, compensation=False, limit=120.0
    )
    expected = denoise(noisy, True, max_attenuation=12.0)
    np.testing.assert_allclose(jaxhear.process(aid, noisy), expected, atol=1e-5)


@pytest.mark.parametrize("bank", [FilterBank(8000), FilterBank(22050, hop=0.016, delay=0.032)])
def test_the_suppressor_matches_the_reference(bank, short):
    sound = vowels(bank.sample_rate, 1) + hiss(bank.sample_rate)
    frames = np.lib.stride_tricks.sliding_window_view(sound, bank.frame_size)[:: bank.block_size]
    powers = np.abs(np.fft.rfft(frames * np.hanning(bank.frame_size), bank.fft_size)) ** 2
    powers[[0, 20]], powers[30, 5] = 0, np.nan
    model = NoiseSuppressor(bank)
    expected = reference.suppress(jax.tree.map(np.float64, model), powers)
    for found, wanted in zip(jaxhear.run(model, powers)[1], expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=2e-3)


@pytest.mark.slow
def test_a_fit_with_a_loss_moves_hundreds_of_parameters_but_not_the_network(short):
    def error(model, sounds):
        return ((jaxhear.process(model, sounds[0]) - sounds[1]) ** 2).sum()

    model, clean = Denoiser(RATE), vowels()[:4096]
    sounds = clean + hiss(4096), clean
    fitted = jaxhear.fit(model, sounds, loss=error, optimizer=optax.adam(0.01), steps=3)
    moved = jax.tree.map(lambda a, b: np.sum(~np.isclose(a, b)), model, fitted.model)
    assert fitted.losses[-1] < fitted.losses[0]
    assert 200 < sum(jax.tree.leaves(moved.suppressor)) < 1000
    assert sum(jax.tree.leaves(moved.network)) == 0


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="between 0 and 100"):
        Denoiser(RATE, max_attenuation=-20.0)
    with pytest.raises(ValueError, match="needs the network"):
        Denoiser(RATE, low_latency=True, noise=hiss())
    with pytest.raises(ValueError, match="use a `NoiseSuppressor`"):
        RefinedSuppressor(FilterBank(RATE, frame=0.016))
    with pytest.raises(ValueError, match="takes powers"):
        jaxhear.run(NoiseSuppressor(FilterBank(RATE)), np.ones((3, 257), complex))


@both
@pytest.mark.parametrize("talker", ["vctk_p225_f", "vctk_p226_m"])
def test_talkers_and_noise_left_out_of_the_fit(data, talker, low_latency):
    clean = soundfile.read(data / f"speech/{talker}.wav", SIZE, 30 * RATE)[0]
    noise = soundfile.read(data / "noise/kitchen_dishes.wav", SIZE)[0]
    noise *= clean.std() / noise.std() * 10 ** (-5 / 20)
    output = denoise(clean + noise, low_latency)
    assert decibels(noise, output - clean) > 4
    assert stoi(clean, output, RATE) > stoi(clean, clean + noise, RATE) + 0.03
    assert stoi(clean, denoise(clean, low_latency), RATE) > 0.99


def test_the_network_and_a_sample_each_remove_more_of_a_typewriter(data):
    clean = soundfile.read(data / "speech/vctk_p226_m.wav", SIZE, 30 * RATE)[0]
    sample, noise = soundfile.read(data / "corpus/noises/typewriter.flac", 2 * SIZE)[0].reshape(
        2, -1
    )
    gain = clean.std() / noise.std() * 10 ** (-5 / 20)
    alone, quick, default, informed = (
        decibels(clean, denoise(clean + gain * noise, **settings) - clean)
        for settings in (
            {"low_latency": True, "network": False},
            {"low_latency": True},
            {},
            {"noise": gain * sample},
        )
    )
    assert alone + 4 < default < informed
    assert alone + 3 < quick
