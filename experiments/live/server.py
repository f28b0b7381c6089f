"""A private PulseAudio server, whose one sound card is a null sink. The tests use it too.

The card has three channels on one clock. The first is the room, which the ALSA device `microphone`
records. The device `headphones` plays into the other two.
"""

import contextlib
import ctypes.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

RATE = 44100  # What PortAudio takes for such a device's own, so that nothing is resampled.
PATIENCE = 900.0
"""The seconds after which any wait gives up."""

_CARD = "mono,front-left,front-right"
_RAW = "--raw", "--format=float32le", f"--rate={RATE}"
_DAEMON = """
enable-remixing = no
enable-shm = no
exit-idle-time = -1
use-pid-file = no
"""
_MODULES = f"""
load-module module-native-protocol-unix socket={{folder}}/socket auth-anonymous=1
load-module module-null-sink sink_name=card format=float32le rate={RATE} channels=3 \
channel_map={_CARD} norewinds=1
"""
_ALSA = """
pcm.microphone {{ type pulse server "unix:{folder}/socket" device card.monitor }}
pcm.headphones {{ type pulse server "unix:{folder}/socket" device card }}
pcm.default {{ type asym capture.pcm microphone playback.pcm headphones }}
"""


def missing_packages() -> list[str]:
    """Those of Debian's that are needed and not installed."""
    found = {
        "pulseaudio": shutil.which("pulseaudio"),
        "pulseaudio-utils": shutil.which("pacat"),
        "libasound2-plugins": any(Path("/usr/lib").glob("*/alsa-lib/*pcm_pulse.so")),
        "libportaudio2": ctypes.util.find_library("portaudio"),
    }
    return [name for name, there in found.items() if not there]


def wait_for(condition: Callable[[], Any], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {PATIENCE:g} s for {what}.")
        time.sleep(0.1)


class Server:
    """Starts programs that can reach this server and no other, and ends them with its `stack`."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self.folder, self._stack = folder, stack
        files = {"daemon.conf": _DAEMON, "modules.pa": _MODULES, "alsa.conf": _ALSA}
        for name, text in (files | {"client.conf": "autospawn = no\n"}).items():
            (folder / name).write_text(text.format(folder=folder))
        self._environment = os.environ | {
            "ALSA_CONFIG_PATH": f"{folder}/alsa.conf",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={folder}/no-bus",
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={folder}/no-bus",
            "JACK_DEFAULT_SERVER": folder.name,  # PortAudio also looks for JACK.
            "JACK_NO_START_SERVER": "1",
            "PULSE_CLIENTCONFIG": f"{folder}/client.conf",
            "PULSE_CONFIG": f"{folder}/daemon.conf",
            "PULSE_COOKIE": f"{folder}/cookie",
            "PULSE_RUNTIME_PATH": f"{folder}/run",
            "PULSE_SERVER": f"unix:{folder}/socket",
            "PULSE_STATE_PATH": f"{folder}/state",
        }
        script, log = f"--file={folder}/modules.pa", f"--log-target=file:{folder}/log"
        self.daemon = self.start("pulseaudio", "-n", script, log, stderr=subprocess.DEVNULL)
        wait_for(self._answers, "PulseAudio to start")

    def start(self, *command: object, **streams: Any) -> subprocess.Popen:
        process = subprocess.Popen(list(map(str, command)), env=self._environment, **streams)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def live(self, *options: object, **streams: Any) -> subprocess.Popen:
        """Start `jaxhear live` between the two devices."""
        jaxhear = sys.executable, "-c", "from jaxhear.cli.main import main; main()"
        devices = "--input", "microphone", "--output", "headphones"
        return self.start(*jaxhear, "live", *devices, *options, **streams)

    def play(self, sound: Float[np.ndarray, " samples"]) -> None:
        """Start `sound` in the room."""
        sound.astype("<f4").tofile(path := self.folder / "room.raw")
        self.start("pacat", "--playback", *_RAW, "--channels=1", "--channel-map=mono", path)

    def record(self) -> Callable[[], Float[np.ndarray, "samples 3"]]:
        """Start to record the card. The function gives all that it has had so far."""
        (path := self.folder / "card.raw").touch()
        card = "--device=card.monitor", "--channels=3", f"--channel-map={_CARD}"
        self.start("pacat", "--record", *_RAW, *card, "--latency-msec=200", path)

        def so_far() -> np.ndarray:
            return np.fromfile(path, "<f4", path.stat().st_size // 12 * 3).reshape(-1, 3)

        return so_far

    def _answers(self) -> bool:
        if self.daemon.poll() is not None:
            raise OSError(f"PulseAudio ended:\n{(self.folder / 'log').read_text()}")
        asked = self.start("pactl", "get-sink-mute", "card", stdout=-1, stderr=subprocess.DEVNULL)
        return b"Mute" in asked.communicate(timeout=PATIENCE)[0]


@contextlib.contextmanager
def audio_server() -> Iterator[Server]:
    """A running server. Its folder has a short name, since a socket's path must."""
    with tempfile.TemporaryDirectory(prefix="pulse") as folder, contextlib.ExitStack() as stack:
        yield Server(Path(folder), stack)
