"""The delay and the dropouts of `jaxhear live`, through a loopback.

    python -m experiments.live.loopback --minutes 10 --block 16

Noise plays in the room of a private audio server, and the one-microphone aid for N3 runs there. The
server records the room and the headphones on one clock, and each second of that gives a delay.
"""

import argparse
import json
import subprocess

import numpy as np
from jaxtyping import Float

from experiments.common import print_table
from experiments.live.server import PATIENCE, RATE, audio_server, missing_packages, wait_for
from jaxhear.cli.realtime.headset import FADE_IN_SECONDS
from jaxhear.models.feedback.shift import DEFAULT_SHIFT

BAND = np.arange(1000, 6000)
"""In Hz, which are also the bins of a second."""


def delay(room: Float[np.ndarray, " second"], ear: Float[np.ndarray, " second"]) -> float:
    """In ms, by cross-correlation once the aid's frequency shift is undone. NaN if unclear."""
    cross = np.fft.rfft(ear)[BAND + round(DEFAULT_SHIFT)] * np.fft.rfft(room)[BAND].conj()
    envelope = np.abs(np.fft.ifft(cross / (np.abs(cross) + 1e-30), RATE))
    return 1000 * envelope.argmax() / RATE if envelope.max() > 10 * envelope.mean() else np.nan


def main(minutes: float, block: float) -> None:
    if missing := missing_packages():
        raise SystemExit(f"This needs Debian's {', '.join(missing)}.")
    seconds = round(60 * minutes + FADE_IN_SECONDS)
    noise = 0.01 * np.random.default_rng(0).standard_normal((2 * seconds + 30) * RATE, np.float32)
    with audio_server() as server, (server.folder / "messages").open("w+b") as messages:
        options = "--audiogram", "N3", "--block", block, "--seconds", seconds, "--json"
        live = server.live(*options, stdin=subprocess.DEVNULL, stdout=-1, stderr=messages)
        said = (server.folder / "messages").read_text
        wait_for(lambda: "to stop" in said() or live.poll() is not None, "the aid to compile")
        recorded = server.record()
        server.play(noise)
        printed = live.communicate(timeout=2 * seconds + PATIENCE)[0]
        if live.returncode:
            raise SystemExit(said())
        card = recorded()
    summary, playing = json.loads(printed), np.flatnonzero(card[:, 1])
    starts = range(playing[0] + round(FADE_IN_SECONDS * RATE), playing[-1] - RATE, RATE)
    delays = np.array([delay(*card[start : start + RATE, :2].T) for start in starts])
    tenth = max(len(delays) // 10, 1)
    print_table(
        ["measure", "value"],
        [
            ["block, ms", 1000 * summary["block_size"] / summary["sample_rate"]],
            ["sample rate of the aid, Hz", summary["sample_rate"]],
            ["seconds measured", len(delays)],
            ["seconds with no clear delay", int(np.isnan(delays).sum())],
            ["median delay, ms", np.nanmedian(delays)],
            ["least delay, ms", np.nanmin(delays)],
            ["greatest delay, ms", np.nanmax(delays)],
            ["median of the first tenth, ms", np.nanmedian(delays[:tenth])],
            ["median of the last tenth, ms", np.nanmedian(delays[-tenth:])],
            ["delay that the devices report, ms", 1000 * summary["delay"]],
            ["dropouts", summary["dropouts"]],
        ],
        digits=1,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10.0)
    parser.add_argument("--block", type=float, default=16.0, help="in ms")
    main(**vars(parser.parse_args()))
