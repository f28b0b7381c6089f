"""`jaxhear live` as a program of its own, on a real audio server.

The machine may be busy, so nothing here depends on time. Blocks may be late, and the test goes on
until enough of them have been played in a row.
"""

import os

import numpy as np
import pytest

import jaxhear
from experiments.live.server import RATE, audio_server, missing_packages, wait_for
from jaxhear.cli.realtime.headset import FADE_IN_SECONDS, RECOVERY_SECONDS

MISSING = missing_packages()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(MISSING), reason=f"it needs Debian's {', '.join(MISSING)}"),
]

BLOCK = 64 * 176  # About 250 ms of the aid's blocks.
FADING_BLOCKS = int(FADE_IN_SECONDS * RATE / BLOCK) + 1


def has_played_enough(ear):
    """Whether the fade is over, and six blocks have since passed without a gap."""
    sounding = np.flatnonzero(ear)[(FADING_BLOCKS + 2) * BLOCK :]
    return np.any(sounding[6 * BLOCK :] - sounding[: -6 * BLOCK] < 6 * BLOCK + 10)


def holds(recording, block):
    return block.astype("<f4").tobytes() in recording.astype("<f4").tobytes()


@pytest.mark.usefixtures("optimised")
def test_what_is_played_equals_process_on_what_was_captured(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    syllables = 1.2 + np.sin(2 * np.pi * 3 * np.arange(20 * RATE) / RATE)
    room = (0.005 * syllables * np.random.default_rng(0).normal(size=20 * RATE)).astype("<f4")
    keys, terminal = os.openpty()
    with audio_server() as server, (tmp_path / "messages").open("wb") as messages:
        options = (
            "--audiogram",
            "N3",
            "--block",
            1000 * BLOCK / RATE,
            "--record",
            tmp_path / "a.wav",
        )
        levels = "--calibration", 120, "--ceiling", 110
        live = server.live(*options, *levels, stdin=terminal, stdout=messages, stderr=messages)
        said = (tmp_path / "messages").read_text
        wait_for(lambda: "Keys" in said() or live.poll() is not None, "the aid to compile")
        recorded = server.record()
        server.play(np.tile(room, 15))
        wait_for(lambda: has_played_enough(recorded()[:, 1]) or live.poll() is not None, "sound")
        wait_for(lambda: os.write(keys, b"q") and live.poll() is not None, "the key q to end it")
        card = recorded()
    os.close(keys)
    os.close(terminal)
    assert live.returncode == 0, said()
    assert f"From microphone to headphones, at {RATE} Hz" in said()

    captured, left, right = jaxhear.read_audio(tmp_path / "a.wav").samples.T
    aid = jaxhear.HearingAid(jaxhear.Audiogram.standard("N3"), RATE)
    expected = 0.1 * np.pad(jaxhear.process(aid, captured), (aid.latency, 0))[: len(captured)]
    captured, played, expected = (x.reshape(-1, BLOCK) for x in (captured, left, expected))
    assert RECOVERY_SECONDS * RATE < BLOCK  # So only the block after a silent one is turned down.
    sounding = np.flatnonzero(played.any(axis=1))
    settled = [each for each in sounding[FADING_BLOCKS:] if each - 1 in sounding]
    error = np.std(played[settled] - expected[settled]) / np.std(expected[settled])
    assert error < 1e-3
    assert np.array_equal(left, right)

    # The command's own record is what the server had from it, and gave to it.
    assert sum(holds(card[:, 1], x) and holds(card[:, 2], x) for x in played[settled]) >= 2
    assert any(holds(room, block) for block in captured[settled])
