import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhear.aid.microphones import all_working, check_microphones
from tests.microphones import RATE, at_the_microphones, measured

BLOCK, STEPS, SIX = 64, 250, (3, 3)


@jax.jit(static_argnums=2)
def _check(state, blocks, counts):
    state, checked = check_microphones(state, blocks, counts, RATE)
    return state, checked.present, checked.fronts(blocks)


def in_blocks(signals):
    return np.float32(signals).reshape(len(signals), -1, BLOCK).swapaxes(0, 1)


def check(signals, counts=SIX):
    """Who is present in each block, and each ear's front signal."""
    _, present, fronts = _check(all_working(counts), in_blocks(signals), counts)
    return np.asarray(present), np.asarray(fronts).swapaxes(0, 1).reshape(len(counts), -1)


def sound(microphones=6):
    """One noise, which reaches each microphone a sample after the last."""
    noise = np.random.default_rng(0).normal(0, 0.02, STEPS * BLOCK).astype(np.float32)
    return np.stack([np.roll(noise, k) for k in range(microphones)])


def test_working_microphones_are_present_and_the_front_ones_pass_exactly():
    present, fronts = check(sound())
    assert present.all()
    np.testing.assert_array_equal(fronts, sound()[[0, 3]])


@pytest.mark.parametrize("gain", [1e-4, 1e3])
@pytest.mark.parametrize(
    ("faulty", "fault", "stand_ins"),
    [
        ([0], lambda x: 0, [1, 3]),
        ([0], lambda x: 0.3, [1, 3]),
        ([0, 1], lambda x: np.nan, [2, 3]),
        ([3], lambda x: 0.02 * x[3], [0, 4]),
        ([0, 1, 2], lambda x: 0.003 * x[:3], [3, 3]),
        ([1, 2, 3, 4, 5], lambda x: x[0], [0, 0]),
        ([3], lambda x: -0.5 * x[1], [0, 3]),
        ([0, 1, 2, 3, 4], lambda x: 0, [5, 5]),
    ],
    ids=["zeros", "stuck", "NaN", "faint", "a side", "all alike", "scaled copy", "all but one"],
)
def test_a_faulty_microphone_is_absent_and_another_stands_in(faulty, fault, stand_ins, gain):
    signals = sound()
    signals[faulty] = fault(signals)
    signals *= gain
    present, fronts = check(signals)
    assert (present[10:] == ~np.isin(np.arange(6), faulty)).all()
    np.testing.assert_array_equal(fronts[:, 16 * BLOCK :], signals[stand_ins, 16 * BLOCK :])


def test_one_ear_falls_back_on_its_rear_microphone():
    signals = sound(2) * [[0.02], [1]]
    present, fronts = check(signals, (2,))
    assert present[-1].tolist() == [False, True]
    np.testing.assert_allclose(fronts[0, -RATE // 2 :], signals[1, -RATE // 2 :])


def test_wind_on_one_microphone_or_the_shadow_of_the_head_is_no_fault():
    for gains in ([100, 1, 1, 1, 1, 1], [30, 30, 30, 1, 1, 1]):
        assert check(sound() * np.array(gains)[:, None])[0].all()


def test_the_change_to_a_stand_in_and_back_makes_no_click():
    """The two are in opposite phase, so a switch would jump by up to twice their amplitude."""
    time = np.arange(STEPS * BLOCK) / RATE
    signals = np.sin(2 * np.pi * 200 * time + np.array([[0], [3.0]]))
    signals[0] *= np.clip(np.abs(time - 0.5) / 0.02 - 10, 0, 1)
    present, fronts = check(signals, (2,))
    assert present[[50, 125, 200], 0].tolist() == [True, False, True]
    assert np.abs(np.diff(fronts)).max() < 1.05 * 2 * np.pi * 200 / RATE


def test_a_dead_microphone_stays_absent_in_a_pause_where_its_hiss_matches_the_room():
    signals = sound()
    signals[0] *= 0.003
    signals[1:, RATE // 2 :] *= 0.003
    assert not check(signals)[0][10:, 0].any()


def test_silence_and_a_gap_in_all_change_nothing():
    signals = sound()
    signals[:, 2048:6400], signals[:, 6400:9600] = 0, np.nan
    present, fronts = check(signals)
    np.testing.assert_array_equal(present, np.isfinite(in_blocks(signals)).all(axis=2))
    np.testing.assert_array_equal(fronts, signals[[0, 3]])


def test_block_by_block_is_the_same_as_all_at_once():
    signals = sound()
    signals[0, 3000:9000] = np.nan
    state, found = all_working(SIX), []
    for block in in_blocks(signals):
        state, _, fronts = _check(state, block[None], SIX)
        found.append(fronts[0])
    np.testing.assert_allclose(np.hstack(found), check(signals)[1], atol=1e-7)


def test_the_gradient_reaches_the_stand_in_and_is_finite():
    signals = sound(2)
    signals[0] = np.nan
    gradient = jax.grad(lambda x: jnp.nansum(_check(all_working((2,)), x, (2,))[2]))
    found = np.asarray(gradient(in_blocks(signals)))
    assert (found[:, 0] == 0).all()
    assert (found[16:, 1] == 1).all()


@pytest.mark.slow
def test_speech_in_measured_rooms_leaves_every_microphone_present(data):
    for name, (response, ears) in measured(data).items():
        signals = at_the_microphones(data, response)[:, np.concatenate(ears)].T
        assert check(signals, tuple(map(len, ears)))[0].all(), name
