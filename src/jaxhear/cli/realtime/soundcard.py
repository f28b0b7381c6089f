"""The audio devices, through sounddevice and PortAudio."""

import collections
import contextlib
import gc
import math
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from jaxhear.cli.realtime.headset import Headset

_SWITCH_SECONDS = 0.0002
"""For how long the display may keep Python from the sound. The default is 5 ms."""

_REPORTS, _JITTER_SECONDS = 40, 0.01
"""The devices' reports of their delay are noisy, so this many make one."""


def _sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError:
        raise ValueError("This needs the extra `live`: pip install 'jaxhear[live]'.") from None
    except OSError:
        raise ValueError("This needs PortAudio. On Debian: apt install libportaudio2.") from None
    return sounddevice


def describe_devices() -> str:
    """A table of every device, with the defaults marked."""
    library = _sounddevice()
    rows = [f"{'':>3}{'in':>4}{'out':>5}{'Hz':>8}  name"]
    for each in library.query_devices():
        defaults = zip(("input", "output"), library.default.device, strict=True)
        rows.append(
            "{index:>3}{max_input_channels:>4}{max_output_channels:>5}{default_samplerate:>8.0f}"
            "  {name}, ".format(**each)
            + library.query_hostapis(each["hostapi"])["name"]
            + "".join(f" (default {kind})" for kind, index in defaults if index == each["index"])
        )
    return "\n".join(rows) if rows[1:] else "There is no audio device."


class Device(NamedTuple):
    """One direction of an audio device.

    Attributes:
        number, name, system: As they are listed. The system is such as ALSA.
        kind: "input" or "output".
        channels: The most that it has.
        rate: Its own, in Hz.
    """

    number: int
    name: str
    system: str
    kind: str
    channels: int
    rate: int

    @classmethod
    def find(cls, wanted: str | None, kind: str) -> "Device":
        """By its number or a part of its name, or else the system's default."""
        library = _sounddevice()
        try:
            key = int(wanted) if wanted and wanted.isdecimal() else wanted
            found = library.query_devices(key, kind)
        except (ValueError, OverflowError, library.PortAudioError) as error:
            cause = f"There is no default {kind} device" if wanted is None else error
            raise ValueError(f"--{kind}: {cause}. `jaxhear live --list` shows them.") from None
        channels, rate = found[f"max_{kind}_channels"], round(found["default_samplerate"])
        system = library.query_hostapis(found["hostapi"])["name"]
        return cls(found["index"], found["name"], system, kind, channels, rate)

    def takes(self, rate: int) -> bool:
        library = _sounddevice()
        try:
            getattr(library, f"check_{self.kind}_settings")(self.number, 1, samplerate=rate)
        except library.PortAudioError:
            return False
        return True


def common_rate(microphone: Device, headphones: Device, preferred: int | None) -> int:
    """The first that both take of a `preferred` rate, the headphones' own and the microphone's."""
    for rate in (preferred, headphones.rate, microphone.rate):
        if rate and microphone.takes(rate) and headphones.takes(rate):
            return rate
    raise ValueError(
        f"{microphone.name} ({microphone.rate} Hz) and {headphones.name} ({headphones.rate} Hz) "
        "cannot be opened at one rate. Close what else uses them, or give both the same rate in "
        "the system's settings."
    )


class Block(NamedTuple):
    """What passed through the devices at one time.

    Attributes:
        captured, played: The samples, on the devices' own scales.
        late: Whether sound was lost before it.
    """

    captured: Float[np.ndarray, "samples microphones"]
    played: Float[np.ndarray, "samples 2"]
    late: bool


class Duplex:
    """A `Headset` between two devices. As a context, it plays.

    Args:
        headset: Is called on PortAudio's thread.
        microphone, headphones: The devices.
        channels: Those of the microphone that feed the headset.

    Attributes:
        blocks: Those that have been played, for another thread to take.
        reported_delay: The seconds that the devices say they now add.
    """

    def __init__(
        self, headset: "Headset", microphone: Device, headphones: Device, channels: list[int]
    ) -> None:
        self.headset, self.microphone, self.headphones = headset, microphone, headphones
        self._channels = channels
        self.blocks: collections.deque[Block] = collections.deque()
        self.reported_delay = 0.0
        self._failure: Exception | None = None
        self._is_behind = self._has_gap = False
        self._hoards, self._usual_delay = microphone.system == "ALSA", math.inf
        self._delays: list[float] = []

    def __enter__(self) -> "Duplex":
        gc.freeze()  # A collection that walked all of JAX would take several blocks.
        try:
            self._open()
        except _sounddevice().PortAudioError as error:
            names = f"{self.microphone.name} and {self.headphones.name}"
            raise ValueError(f"{names} cannot be opened: {error.args[0]}.") from None
        self.reported_delay = sum(self._stream.latency)
        self._usual_interval = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_SECONDS)
        with contextlib.suppress(_sounddevice().PortAudioError):  # `keep_going` tries again.
            self._stream.start()
        return self

    def __exit__(self, *_: object) -> None:
        sys.setswitchinterval(self._usual_interval)
        self._stream.close()

    def keep_going(self) -> None:
        """Open the devices again if they have stopped or are behind. Call it often.

        After a late block, ALSA keeps the sound that was captured meanwhile, so each dropout would
        add to the delay for good. Closing the devices throws it away.
        """
        if self._failure:
            raise self._failure
        if len(self._delays) >= _REPORTS:
            self.reported_delay, self._delays = float(np.median(self._delays)), []
            self._is_behind |= self._hoards and self._delay_has_grown()
        if self._is_behind or not self._stream.active:
            self._stream.close()
            self._is_behind, self._has_gap, self._delays = False, True, []
            with contextlib.suppress(_sounddevice().PortAudioError):  # Then no blocks come.
                self._open()
                self._stream.start()

    def _open(self) -> None:
        self._stream = _sounddevice().Stream(
            self.headset.sample_rate,
            self.headset.size,
            device=(self.microphone.number, self.headphones.number),
            channels=(max(self._channels) + 1, min(self.headphones.channels, 2)),
            dtype="float32",
            latency=2 * self.headset.size / self.headset.sample_rate,
            callback=self._callback,
        )

    def _callback(self, source: Any, target: Any, _size: int, time: Any, status: Any) -> None:
        """Fill `target`. It starts as whatever was in the memory, which must never be played."""
        target.fill(0)
        if time.inputBufferAdcTime and time.outputBufferDacTime > time.inputBufferAdcTime:
            self._delays.append(time.outputBufferDacTime - time.inputBufferAdcTime)
        self._is_behind |= self._hoards and status.output_underflow
        if self._failure:
            return
        late, self._has_gap = bool(status) or self._is_behind or self._has_gap, False
        try:
            captured = source[:, self._channels]
            played = self.headset(captured, late)
        except Exception as error:
            self._failure = error
            return
        target[:] = played[:, : target.shape[1]]
        self.blocks.append(Block(captured, played, late))

    def _delay_has_grown(self) -> bool:
        """As after a slow start, which ALSA does not flag. A delay that recurs is soon accepted."""
        slack = self.headset.size / self.headset.sample_rate + _JITTER_SECONDS
        has_grown = self.reported_delay > self._usual_delay + slack
        self._usual_delay = min(self._usual_delay + slack * has_grown, self.reported_delay)
        return has_grown
