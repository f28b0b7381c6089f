import numpy as np
import pytest

from jaxhear.cli.wiring import microphone_warnings
from tests.microphones import RATE, at_the_microphones, measured

EARS = [(0, 2, 4), (1, 3, 5)]


def warnings(samples, ears=EARS, rate=RATE):
    return microphone_warnings(np.array_split(samples, 7), rate, ears)


def simulated(rate=RATE, across=0.0):
    """Noise that passes from each microphone to the next in 35 µs, with some hiss of their own."""
    rng, size = np.random.default_rng(0), 3 * rate
    delays = np.repeat([0, 35e-6, 70e-6], 2) + np.tile([0, across], 3)
    turns = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(size, 1 / rate), delays))
    sound = np.fft.irfft(np.fft.rfft(rng.normal(size=size))[:, None] * turns, axis=0)
    return 0.02 * (sound + rng.normal(0, 0.1, sound.shape))


@pytest.mark.parametrize("rate", [8000, 44100])
def test_good_microphones_get_no_warning_and_a_reversed_list_does(rate):
    assert warnings(simulated(rate), rate=rate) == []
    (found,) = warnings(simulated(rate), [(0, 2, 4), (5, 3, 1)], rate)
    assert "channels 5, 3, 1 are listed rear first" in found


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda x: 0, "Channel 2 is dead, or far below the others, throughout"),
        (lambda x: x[:, 2] / 50, "Channel 2 is dead"),
        (lambda x: x[:, 2] * (np.arange(len(x)) < 2 * RATE), "others, for 1.0 s"),
        (lambda x: np.nan, "Channel 2 is missing"),
        (lambda x: x[:, 0] / 2, "Channel 2 is a copy of channel 0"),
        (lambda x: -x[:, 2], "polarity of channel 2 seems inverted"),
    ],
)
def test_a_fault_is_named_once_with_its_channel(fault, said):
    samples = simulated()
    samples[:, 2] = fault(samples)
    (found,) = warnings(samples)
    assert said in found


def test_lists_that_mix_the_ears_or_swap_neighbours_are_named():
    mixed = warnings(simulated(across=500e-6), [(0, 1, 2), (3, 4, 5)])
    assert ["not all at one ear" in x for x in mixed] == [True, True]
    for left in ((0, 4, 2), (2, 0, 4)):
        (found,) = warnings(simulated(), [left, (1, 3, 5)])
        assert "wrong order" in found


def test_silence_a_few_samples_one_microphone_and_unrelated_noises_get_no_warning():
    unrelated = np.random.default_rng(0).normal(size=(RATE, 6))
    for samples in (np.zeros((RATE, 6)), simulated()[:20], unrelated):
        assert warnings(samples) == []
    assert warnings(simulated(), [(3,)]) == []


@pytest.mark.slow
def test_no_measured_room_or_direction_gets_a_warning(data):
    for name, (response, ears) in measured(data).items():
        samples = at_the_microphones(data, response)
        pairs = [[(ear[0], other)] for ear in ears for other in ear[1:]]
        for listed in (ears, *pairs):
            assert warnings(samples, listed) == [], (name, listed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hrir/az000", "rooms/cafeteria/A"])
def test_mistakes_show_with_a_talker_ahead_of_a_measured_head(data, name):
    samples = at_the_microphones(data, measured(data)[name][0])
    for ears in ([(4, 2, 0), (5, 3, 1)], [(4, 0), (5, 1)]):
        assert ["rear first" in x for x in warnings(samples, ears)] == [True, True]
    for signs, said in (([-1, 1, 1, 1, 1, 1], "channel 0 "), ([1, -1] * 3, "channels 1, 3, 5 ")):
        (found,) = warnings(samples * signs)
        assert f"{said}seems inverted" in found
