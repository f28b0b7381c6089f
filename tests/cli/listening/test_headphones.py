import numpy as np
import pytest

from jaxhear.cli.listening.headphones import read_headphones
from jaxhear.cli.listening.playback import SAMPLE_RATE, Playback


@pytest.mark.parametrize(
    "text",
    [
        "frequency,level\n250,18\n1000,5.5\n8000,17.5\n",
        "My headphones\nkHz;dB SPL\n8;17,5\n0,25;18\n1;5,5\n",
        "Hz\t250\t1000\t8000\ndB SPL\t18\t5.5\t17.5\n",
        "250 18\n1000 5.5\n8000 17.5\n",
    ],
)
def test_a_table_is_named_by_its_levels(tmp_path, text):
    (tmp_path / "levels.csv").write_text(text)
    headphones = read_headphones(str(tmp_path / "levels.csv"))
    assert headphones == ("250:18,1000:5.5,8000:17.5", (250, 1000, 8000), (18, 5.5, 17.5))
    assert read_headphones(headphones.name) == headphones


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ("500:11,8000:17.5", "reach from 250 to 8000"),
        ("250:18,250:19,8000:17.5", "each frequency once"),
        ("250:18,1000,8000:17.5", "'1000' is not a frequency and a level"),
        ("250:18,1000:nan,8000:17.5", "not a frequency and a level"),
        ("250:108,8000:17.5", "over 30 dB from normal"),
    ],
)
def test_bad_levels_are_refused(levels, message):
    with pytest.raises(ValueError, match=message):
        read_headphones(levels)


@pytest.mark.parametrize(("hz", "reference"), [(250.0, 18.0), (3000.0, 2.5), (4000.0, 9.5)])
def test_the_loudest_tone_is_its_level_above_the_reference_and_under_the_ceiling(hz, reference):
    playback = Playback(110.0, 85.0, read_headphones("hda200"))
    (level,) = playback.loudest_tones((hz,))
    steady = playback.beeps("left", hz, level)[SAMPLE_RATE // 4 :, 0][: SAMPLE_RATE // 10]
    assert 20 * np.log10(steady.std()) + 110 == pytest.approx(level + reference, abs=0.01)
    assert 84 <= level + reference < 85
