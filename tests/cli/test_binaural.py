import equinox as eqx
import numpy as np
import pytest

import jaxhear
from jaxhear import Audiogram, BinauralAid, Compensator, Ears, process, read_audio, write_audio
from jaxhear.cli.devices import Settings, build_binaural, with_rule

RATE = 16000
N3, S2 = map(Audiogram.standard, ("N3", "S2"))
SOUND = (np.random.default_rng(0).normal(0, 0.02, (2048, 4)) * [1, 2, 3, 4]).astype(np.float32)
COMMAND = "process in.wav out.wav --left-mics 3,0 --right-mics 1"
GAINS_ONLY = {"microphones": (2, 1), "canceller": False, "scene": False, "suppressor": False}


@pytest.fixture(autouse=True)
def _in_a_folder_with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_audio("in.wav", SOUND, RATE)
    jaxhear.save(Ears(N3, S2), "ears.json")
    jaxhear.save(Ears(Compensator(N3, 8000), Compensator(S2, 8000)), "compensators.json")
    jaxhear.save(BinauralAid(Ears(N3, S2), RATE, microphones=(2, 1)), "binaural.json")
    jaxhear.save(jaxhear.Limiter(RATE, 64), "limiter.json")


@pytest.mark.parametrize(
    ("options", "ears"),
    [
        ("--audiogram ears.json", [0, 1]),
        ("--audiogram ears.json --ear right", [1]),
        ("--model compensators.json", [0, 1]),
        ("--model binaural.json --rule restoration", [0, 1]),
        ("--model binaural.json --ear left", [0]),
    ],
)
def test_the_listed_channels_go_through_the_binaural_aid(cli, options, ears):
    result = cli(*f"{COMMAND} --no-denoise {options}".split())
    assert (result.status, result.err) == (0, "")
    expected = process(BinauralAid(Ears(N3, S2), RATE, **GAINS_ONLY), SOUND[:, [3, 0, 1]])
    np.testing.assert_allclose(10 * read_audio("out.wav").samples, expected[:, ears], atol=1e-4)


def test_a_saved_aid_keeps_its_own_rate(cli):
    tones = np.sin(np.arange(9001)[:, None] * [0.1, 0.2, 0.3, 0.4]) * np.hanning(9001)[:, None] / 10
    write_audio("in.wav", tones, 44100)
    jaxhear.save(BinauralAid(None, RATE, compensation=False, **GAINS_ONLY), "plain.json")
    assert cli(*f"{COMMAND} --model plain.json --output-level 100".split()).status == 0
    np.testing.assert_allclose(read_audio("out.wav").samples, tones[:, [3, 1]], atol=1e-4)


def test_the_options_reach_the_device(capsys):
    write_audio("paths.wav", SOUND[:8, :3], RATE)
    loop, _ = build_binaural([N3, None], RATE, (2, 1), Settings(True, None, "paths.wav", 90.0))
    np.testing.assert_array_equal(loop.path.responses[0], SOUND[:8, :3])
    expected = BinauralAid(Ears(N3, None), RATE, microphones=(2, 1), limit=90.0)
    assert eqx.tree_equal(loop.device, expected)
    assert with_rule(expected, "fig6").compensation.left.rule == "fig6"
    ears = [Compensator(N3, RATE, limit=110.0), jaxhear.HearingAid(S2, RATE, limit=100.0)]
    assert (
        build_binaural(ears, RATE, (1, 1), Settings(True, None, None, None))[0].limiter.level == 100
    )
    assert "both get the lower" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--audiogram N3 --left-mics 0,1", "give --right-mics too"),
        ("--audiogram N3 --left-mics 0,1,2,3 --right-mics 4", "one to three channels"),
        ("--audiogram N3 --left-mics 0 --right-mics -1", "--right-mics takes"),
        ("--audiogram N3 --left-mics= --right-mics 1", "--left-mics takes"),
        ("--audiogram N3 --left-mics 0,1 --right-mics 1,2", "channel 1 more than once"),
        ("--audiogram N3 --left-mics 0 --right-mics 1,4", "--right-mics needs channel 4"),
        ("--audiogram N3 --left-mics 0 --right-mics 1 --mics 2,3", "--mics for one aid"),
        ("--model binaural.json", "give --left-mics and --right-mics"),
        ("--model binaural.json --left-mics 0 --right-mics 1,2", "has 2 and 1 microphone"),
        ("--model limiter.json --left-mics 0 --right-mics 1", "has no gains"),
    ],
)
def test_a_mistake_gives_one_message_and_no_file(cli, tmp_path, options, cause):
    result = cli("process", "in.wav", "out.wav", *options.split())
    assert result.status == 1
    assert cause in result.err
    assert not (tmp_path / "out.wav").exists()


def test_the_command_warns_of_a_dead_microphone(cli):
    write_audio("in.wav", SOUND * (np.arange(SOUND.shape[1]) != 3), RATE)
    result = cli(*COMMAND.split(), "--audiogram", "N3", "--no-denoise")
    assert result.status == 0 and "in.wav: Channel 3 is dead" in result.err
