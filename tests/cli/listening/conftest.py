import csv
import threading

import numpy as np
import pytest

from jaxhear.cli.listening.playback import DEMO_VOICE, SAMPLE_RATE, Playback, read_recording
from jaxhear.cli.listening.server import address, bind, make_server
from jaxhear.cli.listening.sitting import Sitting

# ISO 389-7: the dB SPL of 0 dB HL.
NORMAL = {250: 11.4, 500: 4.4, 1000: 2.4, 2000: -1.3, 3000: -5.8, 4000: -5.4, 6000: 4.3, 8000: 12.6}


@pytest.fixture(autouse=True)
def _optimised(optimised):
    """These tests fit many times over."""


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "my listening"


@pytest.fixture
def rows(folder):
    def rows(name):
        path = folder / f"{name}.csv"
        return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []

    return rows


@pytest.fixture(scope="session")
def voice():
    return read_recording(DEMO_VOICE, "The demo")


@pytest.fixture
def sit(folder, voice):
    """Begins or resumes the test in `folder`."""

    def sit(
        calibration=None, ceiling=85.0, tones=30, comparisons=2, headphones=None, recording=voice
    ):
        playback = Playback(calibration, ceiling, headphones)
        return Sitting(folder, playback, recording, tones, comparisons)

    return sit


@pytest.fixture
def measure():
    """The ear, the frequency and the dB HL of beeps, from their samples alone."""

    def measure(samples, full_scale=100):
        (channel,) = np.flatnonzero(np.abs(samples).max(axis=0))
        sound = samples[:, channel].astype(float)
        hz = round(np.abs(np.fft.rfft(sound)).argmax() * SAMPLE_RATE / len(sound), -1)
        middle = sound[round(0.25 * SAMPLE_RATE) : round(0.35 * SAMPLE_RATE)]
        level = 10 * np.log10(np.mean(middle**2)) + full_scale - NORMAL[hz]
        return ("left", "right")[channel], hz, round(level, 2)

    return measure


@pytest.fixture
def take(measure):
    """Answers the tones of one ear, or the first `most`, and returns all that were played."""

    def take(sitting, ear, thresholds, most=200):
        played, state = [], sitting.state(ear)
        while state["question"] and len(played) < most:
            samples = sitting.sound(ear, state["question"], "tone")
            assert np.abs(samples).max() < 0.9
            played.append(measure(samples, sitting.playback.full_scale))
            _, hz, level = played[-1]
            state = sitting.answer(
                ear, state["question"], "yes" if level > thresholds[hz] else "no"
            )
        return played

    return take


@pytest.fixture
def largest_rise():
    """Among measured beeps, over the last at that frequency and ear. A first may be 30 dB HL."""

    def largest_rise(played):
        last, rises = {}, []
        for ear, hz, level in played:
            rises.append(level - last.get((ear, hz), 15))
            last[ear, hz] = level
        return max(rises)

    return largest_rise


@pytest.fixture
def serve():
    """Serves a sitting on a free port of 127.0.0.1 until the test ends, and gives its address."""
    running = []

    def serve(sitting):
        listening = bind(0)
        server = make_server(sitting, listening)
        running.append((server, threading.Thread(target=server.run, args=[[listening]])))
        running[-1][1].start()
        return address(listening)

    yield serve
    for server, thread in running:
        server.should_exit = True
        thread.join()
