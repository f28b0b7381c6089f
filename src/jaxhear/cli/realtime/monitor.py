"""What goes on beside the sound: keys, meters, messages, and the search for feedback."""

import math
import re
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhear.cli import console
from jaxhear.cli.options import VOLUMES
from jaxhear.cli.realtime import terminal
from jaxhear.cli.realtime.feedback import RoundTrip
from jaxhear.cli.realtime.soundcard import Duplex

KEYS = "Keys: space switches the aid in and out, + and - change the volume, q quits."

_TURN_SECONDS, _VOLUME_STEP_DB = 0.1, 2.0
_STALLED_TURNS, _LOST_TURNS = 20, 100
"""These count turns, and not the clock, which also runs while the whole machine stands still."""

_SECONDS_BETWEEN_WARNINGS, _SECONDS_OF_NOTHING = 10.0, 3.0


class Monitor:
    """Watches a running `Duplex` from the main thread.

    Args:
        duplex: What to watch.
        record: Is given each stretch of the microphones and then the headphones, as channels.

    Attributes:
        seconds, dropouts: So far. Late blocks in a row are one dropout.
        lost: Whether the devices have stopped.
    """

    def __init__(self, duplex: Duplex, record: Callable[[np.ndarray], None]) -> None:
        self._duplex, self._headset, self._record = duplex, duplex.headset, record
        self._round_trip = RoundTrip(self._headset.sample_rate, self._headset.size)
        self.seconds, self.dropouts, self.lost = 0.0, 0, False
        self._levels = "", ""
        self._was_late, self._nothing_heard = False, True
        self._idle_turns, self._warned_at = 0, -math.inf

    def watch(self, seconds: float) -> None:
        """Return after so many `seconds` of sound, at the key q, or when a device is lost."""
        with terminal.keyboard() as pressed, terminal.status() as show:
            while self.seconds < seconds and not self.lost and self.press(pressed()):
                time.sleep(_TURN_SECONDS)
                self._check_devices()
                self.take_blocks()
                show(self.status())

    def press(self, keys: str) -> bool:
        """Act on the `keys`, and say whether to go on."""
        aided, volume = self._headset.aided, self._headset.volume
        arrows = {"\x1b[A": "+", "\x1b[B": "-", "=": "+"}
        for typed in re.findall(r"\x1b\[[\d;]*.|.", keys):
            key = arrows.get(typed, typed)
            if key == " ":
                aided.target = 1 - aided.target
            elif key in ("+", "-"):
                step = _VOLUME_STEP_DB if key == "+" else -_VOLUME_STEP_DB
                volume.target = float(np.clip(volume.target + step, *VOLUMES))
            elif key in ("q", "Q"):
                return False
        return True

    def take_blocks(self) -> None:
        """Account for those that have been played since the last call."""
        if blocks := [self._duplex.blocks.popleft() for _ in range(len(self._duplex.blocks))]:
            captured, played, late = zip(*blocks, strict=True)
            self._count_dropouts(late)
            self._meter(np.vstack(captured), np.vstack(played))

    @property
    def delay(self) -> float:
        """The seconds from the microphone to the ear: measured, or else as the devices report."""
        headset = self._headset
        if headset.round_trip is None:
            return self._duplex.reported_delay + headset.latency / headset.sample_rate
        return (headset.round_trip + headset.latency) / headset.sample_rate

    def status(self) -> str:
        """Two lines on the present."""
        headset, (heard, played) = self._headset, self._levels
        return (
            f"Aid {'in ' if headset.aided.target else 'out'}   "
            f"volume {headset.volume.target:+g} dB   "
            f"microphone {heard:>6}   headphones {played:>6}\n"
            f"Delay {self._delay_in_words()}   dropouts {self.dropouts}"
            + ("   scene {} ({:.0%})".format(*scene) if (scene := headset.scene) else "")
        )

    def summary(self) -> dict[str, Any]:
        """The whole run, in seconds, Hz and samples."""
        return {
            "seconds": round(self.seconds, 3),
            "sample_rate": self._headset.sample_rate,
            "block_size": self._headset.size,
            "delay": round(self.delay, 5),
            "delay_is_measured": self._headset.round_trip is not None,
            "dropouts": self.dropouts,
        }

    def summary_in_words(self) -> str:
        block = 1000 * self._headset.size / self._headset.sample_rate
        return (
            f"Ran for {self.seconds:.0f} s in blocks of {block:.0f} ms, with {self.dropouts} "
            f"dropout(s) and a delay of {self._delay_in_words()}."
        )

    def _check_devices(self) -> None:
        self._idle_turns = 0 if self._duplex.blocks else self._idle_turns + 1
        self.lost = self._idle_turns >= _LOST_TURNS
        self._duplex.keep_going()
        if self._idle_turns == _STALLED_TURNS:
            console.warn("The devices have stopped taking sound. Waiting for them.")

    def _delay_in_words(self) -> str:
        source = "reported" if self._headset.round_trip is None else "measured"
        return f"{1000 * self.delay:.0f} ms ({source})"

    def _count_dropouts(self, late: tuple[bool, ...]) -> None:
        new = sum(now > before for before, now in zip((self._was_late, *late), late, strict=False))
        self.dropouts, self._was_late = self.dropouts + new, late[-1]
        if any(late) and self.seconds - self._warned_at >= _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = self.seconds
            console.warn(
                f"A block was late at {self.seconds:.0f} s, so silence was played. If that keeps "
                "happening, close other programs or give a larger --block."
            )

    def _meter(self, captured: np.ndarray, played: np.ndarray) -> None:
        headset = self._headset
        self.seconds += len(played) / headset.sample_rate
        self._record(np.hstack([captured, played]))
        self._levels = _level(captured, headset.input_level), _level(played, headset.full_scale)
        if self._nothing_heard and (captured.any() or self.seconds >= _SECONDS_OF_NOTHING):
            self._nothing_heard = False
            if not captured.any():
                console.warn("The microphone gives only zeros. Is it muted, or not permitted?")
        # With the aid out, nothing tells feedback from an echo in the room.
        self._round_trip.listen(captured[:, 0], played.sum(axis=1) * headset.aided.target)
        headset.round_trip = self._round_trip.samples


def _level(sound: np.ndarray, reference: float) -> str:
    """That of the loudest channel."""
    power = np.square(sound, dtype=float).mean(axis=0).max()
    return f"{10 * math.log10(power) + reference:.0f} dB" if power > 0 else "silent"
