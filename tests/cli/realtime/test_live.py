"""The command, on a stand-in for sounddevice that can be late or be lost."""

import json
import os
import sys
import termios
from types import SimpleNamespace

import numpy as np
import pytest

import jaxhear
from jaxhear.cli.realtime import aids, monitor, terminal
from jaxhear.cli.realtime.headset import Headset
from jaxhear.models.feedback import Amplifier

DEVICES = [
    {"name": "Microphone", "max_input_channels": 1, "max_output_channels": 0, "rates": [16000]},
    {"name": "Phones", "max_input_channels": 0, "max_output_channels": 2, "rates": [8000, 16000]},
    {"name": "Speaker", "max_input_channels": 0, "max_output_channels": 1, "rates": [48000]},
]


class Status(SimpleNamespace):
    def __bool__(self):
        return self.output_underflow


class Card:
    """Each look at `active` runs ten blocks, and `events` says what happens at which block."""

    PortAudioError = type("PortAudioError", (Exception,), {})
    default = SimpleNamespace(device=(0, 1))
    latency = 0.01, 0.02

    def __init__(self):
        self.events, self.played, self.starts, self.level = {}, [], 0, 0.001

    def query_devices(self, key=None, kind=None):
        listed = [
            each | {"index": index, "hostapi": 0, "default_samplerate": each["rates"][0]}
            for index, each in enumerate(DEVICES)
        ]
        if kind is None:
            return listed
        for each in listed:
            if key in (None, each["index"], each["name"]) and each[f"max_{kind}_channels"]:
                return each
        raise ValueError(f"No {kind} device matching {key!r}")

    def query_hostapis(self, index):
        return {"name": "ALSA"}

    def check_input_settings(self, index, channels, samplerate):
        if samplerate not in DEVICES[index]["rates"]:
            raise self.PortAudioError

    check_output_settings = check_input_settings

    def Stream(self, rate, size, *, callback, **_):
        self.rate, self.size, self.callback = rate, size, callback
        return self

    def start(self):
        self.starts += 1

    def close(self):
        pass

    @property
    def active(self):
        for _ in range(10):
            event = self.events.get(len(self.played))
            if event in ("lost", "stalled"):
                return event == "stalled"
            self.played.append(np.ones((self.size, 2), np.float32))
            source = np.full((self.size, 1), self.level, np.float32)
            delay = 0.09 if event == "delayed" else 0.03
            times = SimpleNamespace(inputBufferAdcTime=1.0, outputBufferDacTime=1.0 + delay)
            status = Status(output_underflow=event == "late")
            self.callback(source, self.played[-1], self.size, times, status)
        return True


@pytest.fixture
def card(monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", card := Card())
    monkeypatch.setattr(monitor, "_TURN_SECONDS", 0)
    return card


@pytest.fixture
def live(cli, card, tmp_path):
    jaxhear.save(Amplifier(16000, gain=20.0), tmp_path / "model.json")
    return lambda *options: cli("live", "--model", tmp_path / "model.json", *options)


def test_it_lists_the_devices(cli, card):
    assert cli("live", "--list").out.splitlines()[1:3] == [
        "  0   1    0   16000  Microphone, ALSA (default input)",
        "  1   0    2    8000  Phones, ALSA (default output)",
    ]


def test_a_late_block_gives_silence_a_message_and_a_fresh_start(live, card):
    card.events = {209: "late"}
    result = live("--seconds", 4, "--json")
    assert "levels are relative" in result.err and "A block was late at 3 s" in result.err
    summary = json.loads(result.out)
    assert (summary["dropouts"], summary["block_size"], card.starts) == (1, 256, 2)
    assert summary["delay"] == pytest.approx(0.03 + Amplifier(16000).latency / 16000)
    peaks = np.abs(card.played).max(axis=(1, 2))
    assert peaks[[208, -1]] == pytest.approx(0.01, rel=1e-5) and peaks.max() < 0.0101
    assert not peaks[209:211].any() and 0 < peaks[211] < 1e-4


def test_a_longer_delay_gives_a_fresh_start_and_is_accepted_if_it_stays(live, card):
    card.events = dict.fromkeys(range(50, 500), "delayed")
    assert "a delay of 90 ms" in live("--seconds", 6).out
    assert card.starts == 3 and card.played[-1].min() == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize("event", ["lost", "stalled"])
def test_a_lost_device_gives_a_message_and_keeps_the_recording(live, card, tmp_path, event):
    card.events = {25: event}
    result = live("--record", tmp_path / "kept.wav")
    assert result.status == 1 and "Microphone or Phones was lost" in result.err
    kept = jaxhear.read_audio(tmp_path / "kept.wav").samples
    assert np.array_equal(kept[:, 1:], np.vstack(card.played)) and np.all(kept[:, 0] > 0)


def test_a_failure_of_the_aid_is_silent_and_is_reported(live, card, monkeypatch):
    def fail(*_):
        raise ValueError("It broke.")

    monkeypatch.setattr(Headset, "__call__", fail)
    result = live()
    assert result.status == 1 and "It broke." in result.err
    assert card.played and not np.any(card.played)


def test_a_muted_microphone_is_reported_once(live, card):
    card.level = 0.0
    assert live("--seconds", 4).err.count("The microphone gives only zeros") == 1


def test_keys_on_a_terminal(live, card, monkeypatch):
    keys, end = os.openpty()
    typed, shown = iter([b"--", b" ", b"\x1b[A\x1b[1;2Q", b"+" * 30, b" ", b"q"]), []

    def type_next(self, status=monitor.Monitor.status):
        shown.append(status(self))
        os.write(keys, next(typed))
        terminal.select.select([end], [], [], 60)  # A terminal passes keys on in its own time.
        return ""

    monkeypatch.setattr(monitor.Monitor, "status", type_next)
    with os.fdopen(end) as stdin, os.fdopen(keys):
        monkeypatch.setattr(sys, "stdin", stdin)
        before = termios.tcgetattr(end)
        assert live().status == 0
        assert termios.tcgetattr(end) == before
    assert [" ".join(text.split()[1:4:2]) for text in shown] == [
        *("in +0", "in -4", "out -4", "out -2", "out +20", "in +20")
    ]
    assert (
        "microphone  40 dB" in shown[0]
        and "30 ms (reported)" in shown[0]
        and "scene" not in shown[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--audiogram N3", "Give either --model"),
        ("--input Phones", "--input: No input device matching 'Phones'. `jaxhear live --list`"),
        ("--output 2", "Microphone (16000 Hz) and Speaker (48000 Hz) cannot be opened at one rate"),
        ("--output 2 --ear left", "Speaker has one channel"),
        ("--mics 0,1", "The aid needs 2 channels, but Microphone has 1"),
        ("--ceiling 130", "--ceiling must be from 60 to 110"),
        ("--volume nan", "--volume must be from -40 to 20 dB"),
        ("--block 0", "--block must be from 1 to 500 ms"),
        ("--record kept.txt", "kept.txt"),
    ],
)
def test_a_mistake_is_named_before_anything_plays(live, card, options, message):
    result = live(*options.split())
    assert result.status == 1 and message in result.err
    assert not card.starts


def test_the_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert "pip install 'jaxhear[live]'" in cli("live", "--audiogram", "N3").err


def test_every_aid_gets_a_canceller_and_keeps_its_fit(capsys):
    hearing = jaxhear.Audiogram.standard("S2")
    for saved, rate in [
        (hearing, 48000),
        (jaxhear.Compensator(hearing, 16000, limit=99.0), 44100),
        (jaxhear.HearingAid(hearing, 16000, canceller=False, limit=99.0), 16000),
        (jaxhear.HearingAid(hearing, 16000, limit=99.0), 48000),
    ]:
        aid = aids.build_aid(saved, rate, 1, denoise=True)
        assert aid.canceller.sample_rate == aid.shift.bank.sample_rate == aid.sample_rate == rate
        assert np.array_equal(aid.hearing.levels, hearing.levels)
        assert aid.limiter.level == (115 if saved is hearing else 99)
    assert capsys.readouterr().err.count("only its gains and its limit are used") == 1
    binaural = jaxhear.BinauralAid(hearing, 16000, microphones=1, canceller=False)
    assert aids.build_aid(binaural, 16000, 2, denoise=True).canceller is not None
    with pytest.raises(ValueError, match="do not take the 16000 Hz of the saved BinauralAid"):
        aids.build_aid(binaural, 48000, 2, denoise=True)
