"""The gains that real speech gets from the default and the optimised rule, beside NAL-NL2's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments.common import TALKERS, data_file, print_table, recording
from jaxhear import Audiogram, Compensator, at_level, process, sound_level
from jaxhear.dsp.filterbank import power
from jaxhear.dsp.framing import stft
from jaxhear.ear import loudness
from jaxhear.models.hlc import BAND_CENTRES

RATE, SECONDS, LEVELS = 16000, 6, (50.0, 65.0, 80.0)
BANDS = np.array(BAND_CENTRES)
NOISES = ("babble_restaurant", "car_60mph", "city_traffic", "kitchen_dishes")


@functools.cache
def nal_nl2() -> dict[str, tuple[Audiogram, np.ndarray]]:
    """Five audiograms by name, each with its target gains in dB by level and band."""
    table, targets = pd.read_csv(data_file("audiograms/nal_nl2_targets.csv")), {}
    for name, rows in table.groupby("audiogram"):
        losses, gains = (rows.filter(like=prefix) for prefix in ("hl_", "gain_"))
        at, known = ([float(x.split("_")[1]) for x in each] for each in (losses, gains))
        by_band = [np.interp(np.log(BANDS), np.log(known), row) for row in gains.values]
        targets[name] = Audiogram(at, losses.values[0]), np.array(by_band)
    return targets


@jax.jit
def third_octave_gains(sound: np.ndarray, aided: np.ndarray) -> jax.Array:
    """The gain in dB of the long-term power, in a third octave around each band's centre."""
    hz, spectra = np.fft.rfftfreq(1024, 1 / RATE), stft(jnp.c_[sound, aided], np.hanning(1024), 512)
    powers = power(spectra).mean(axis=0)
    before, after = powers @ np.float32(
        np.abs(np.log2(np.maximum(hz, 1)[:, None] / BANDS)) <= 1 / 6
    )
    return 10 * jnp.log10(after / before)


def on_speech(aid: Compensator, talker: str) -> tuple[np.ndarray, np.ndarray]:
    """The gains by level and band, and at each level the loudness over a normal ear's unaided."""
    speech, gains, ratios = recording(f"speech/{talker}")[: SECONDS * RATE], [], []
    for level in LEVELS:
        sound = at_level(speech, level)
        aided = process(aid, sound)
        gains.append(third_octave_gains(sound, aided))
        ratios.append(loudness(aided, RATE, aid.hearing) / loudness(sound, RATE))
    return np.array(gains), np.array(ratios)


def main() -> None:
    rows = []
    for name, (audiogram, targets) in nal_nl2().items():
        rows.append([name])
        for rule in ("restoration", "optimised"):
            aid = Compensator(audiogram, RATE, rule=rule, limit=140.0)  # The targets know no limit.
            gains, ratios = map(np.array, zip(*(on_speech(aid, x) for x in TALKERS), strict=True))
            squares = (gains - targets)[..., :-1] ** 2  # Up to 6000 Hz
            rms, worst = np.sqrt(squares.mean()), np.sqrt(squares.mean(axis=2).max())
            rows[-1] += [rms, worst, (gains - targets).max(), f"{ratios.max():.2f}"]
    each = ["dB RMS", "worst talker and level", "most above", "most loudness"]
    print_table(
        ["audiogram", f"default: {each[0]}", *each[1:], f"optimised: {each[0]}", *each[1:]], rows, 1
    )

    aid, rows = Compensator(Audiogram.standard("N3"), RATE), []
    for name in NOISES:
        noise = recording(f"noise/{name}")[: SECONDS * RATE]
        rows.append([name, *(sound_level(process(aid, at_level(noise, x))) - x for x in (30, 45))])
    print_table(["noise, for N3", "gain at 30 dB SPL", "at 45"], rows, 1)


if __name__ == "__main__":
    main()
