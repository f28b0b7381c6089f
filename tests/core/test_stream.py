import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhear

PROCESSOR = jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 8000)
AUDIO = np.random.default_rng(0).normal(0, 0.02, 1000)


@given(
    cuts=st.lists(st.integers(0, 1000), max_size=12),
    aligned=st.booleans(),
    wait=st.sampled_from([None, 16]),
)
def test_any_chunks_give_the_samples_of_one_pass(cuts, aligned, wait):
    stream = jaxhear.Stream(PROCESSOR, aligned=aligned, wait=wait)
    delayed = jaxhear.run(PROCESSOR, PROCESSOR.blocks(AUDIO))[1].audio.ravel()[:1000]
    expected = jaxhear.process(PROCESSOR, AUDIO) if aligned else delayed
    for _signal in range(2):
        pieces = [stream(chunk) for chunk in np.split(AUDIO, sorted(cuts))]
        np.testing.assert_allclose(np.concatenate([*pieces, stream.flush()]), expected, atol=2e-5)


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("lead", [0, 5])
def test_blocks_in_a_sound_cards_own_buffer_give_the_samples_of_one_pass(aligned, lead):
    size, stream = PROCESSOR.block_size, jaxhear.Stream(PROCESSOR, aligned=aligned)
    audio = AUDIO[: lead + 20 * size].astype(np.float32)
    audio[[200, 300, 400]] = np.nan, np.inf, 1e12
    delayed = jaxhear.run(PROCESSOR, PROCESSOR.blocks(audio))[1].audio.ravel()[: len(audio)]
    buffer, pieces = np.empty(size, np.float32), [stream(audio[:lead])]
    for block in audio[lead:].reshape(-1, size):
        buffer[:] = block
        pieces.append(stream(buffer))
    assert all(piece.flags.writeable for piece in pieces)
    expected = jaxhear.process(PROCESSOR, audio) if aligned else delayed
    found = np.concatenate([*pieces, stream.flush()])
    np.testing.assert_allclose(found, expected, atol=2e-5, equal_nan=False)


def test_a_stream_holds_single_blocks_until_it_has_as_many_as_it_waits_for():
    size, stream = PROCESSOR.block_size, jaxhear.Stream(PROCESSOR, wait=16)
    assert [len(stream(np.zeros(size, np.float32))) for _ in range(16)] == [0] * 15 + [16 * size]


@pytest.mark.parametrize("length", [0, 1, 5])
def test_a_signal_shorter_than_the_latency_keeps_its_length(length):
    stream = jaxhear.Stream(PROCESSOR, aligned=True)
    assert len(stream(AUDIO[:length])) + len(stream.flush()) == length


def test_integer_samples_are_refused():
    with pytest.raises(TypeError, match="floats"):
        jaxhear.Stream(PROCESSOR)(np.zeros(10, np.int16))


@pytest.mark.parametrize("cut", [0, 20, 555])
def test_an_unpickled_stream_goes_on_where_it_was(cut):
    stream = jaxhear.Stream(PROCESSOR, aligned=True)
    first = stream(AUDIO[:cut])
    for each in (pickle.loads(pickle.dumps(stream)), copy.deepcopy(stream), stream):
        output = np.concatenate([first, each(AUDIO[cut:]), each.flush()])
        np.testing.assert_allclose(output, jaxhear.process(PROCESSOR, AUDIO), atol=2e-5)


def test_a_new_processor_takes_over_at_the_next_block_with_the_state_kept():
    other = jaxhear.Compensator(jaxhear.Audiogram.standard("N1"), 8000)
    blocks, stream = PROCESSOR.blocks(AUDIO), jaxhear.Stream(PROCESSOR)
    state, _ = jaxhear.run(PROCESSOR, blocks[:16])
    stream(blocks[:16].ravel())
    stream.processor = other
    expected = jaxhear.run(other, blocks[16:], state=state)[1].audio.ravel()
    for each in (copy.deepcopy(stream), stream):
        np.testing.assert_allclose(each(blocks[16:].ravel()), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (jaxhear.Compensator(jaxhear.Audiogram.standard("N3"), 16000), "sample_rate from 8000"),
        (jaxhear.Compensator.nal_r(jaxhear.Audiogram.standard("N3"), 8000), "kind of state"),
    ],
)
def test_a_processor_that_cannot_take_over_is_refused(other, cause):
    stream = jaxhear.Stream(PROCESSOR, aligned=True)
    first = stream(AUDIO[:500])
    with pytest.raises(ValueError, match=cause):
        stream.processor = other
    output = np.concatenate([first, stream(AUDIO[500:]), stream.flush()])
    np.testing.assert_allclose(output, jaxhear.process(PROCESSOR, AUDIO), atol=2e-5)
