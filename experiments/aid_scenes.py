"""Noisy two-microphone scenes on a KEMAR, for fitting the whole aid and for testing it."""

from typing import NamedTuple

import numpy as np

from experiments.common import data_file, recording
from jaxhear import Audiogram, at_level, read_audio
from jaxhear.aid import Listening
from jaxhear.io.audio import read_response
from jaxhear.scenes.spatial import measured_scene

RATE, SECONDS = 16000, 5


class Setting(NamedTuple):
    talker: str
    start: int
    noises: dict[int, str]
    snr: float
    level: float


FITTING = (
    Setting("vctk_p226_m", 1, {90: "noise/kitchen_dishes", 225: "noise/car_60mph"}, 0.0, 65.0),
    Setting("arctic_axb_f", 0, {135: "speech/vctk_p226_m", 270: "noise/car_60mph"}, 0.0, 58.0),
    Setting("vctk_p226_m", 31, {180: "noise/kitchen_dishes", 45: "noise/car_60mph"}, 3.0, 60.0),
    Setting(
        "arctic_axb_f", 2, {225: "noise/kitchen_dishes", 180: "speech/vctk_p226_m"}, -3.0, 68.0
    ),
)
TESTING = (
    Setting(
        "vctk_p225_f", 10, {135: "noise/babble_restaurant", 270: "noise/city_traffic"}, 0.0, 65.0
    ),
    Setting(
        "arctic_aew_m", 0, {180: "speech/vctk_p225_f", 90: "noise/babble_restaurant"}, 0.0, 60.0
    ),
    Setting("vctk_p225_f", 40, {225: "speech/arctic_aew_m", 45: "noise/city_traffic"}, 3.0, 60.0),
    Setting(
        "arctic_aew_m", 5, {225: "noise/babble_restaurant", 135: "noise/city_traffic"}, -3.0, 65.0
    ),
)


def listening(setting: Setting, audiogram: Audiogram, ear: int) -> Listening:
    """The scene at the left (0) or right (1) aid. The clean speech is the front microphone's."""
    responses = {
        azimuth: read_response(data_file(f"hrir/az{azimuth:03d}.wav"), RATE)[:, [ear, 4 + ear]]
        for azimuth in (0, *setting.noises)
    }
    speech = recording(f"speech/{setting.talker}")[setting.start * RATE :][: SECONDS * RATE]
    noises = {
        azimuth: np.roll(recording(name), -3 * RATE) for azimuth, name in setting.noises.items()
    }
    noises = {azimuth: noise / noise.std() for azimuth, noise in noises.items()}
    scene = measured_scene(speech, noises, responses, snr=setting.snr)
    clean = np.asarray(at_level(scene.target[:, 0], setting.level))
    mixture = scene.mixture * clean.std() / scene.target[:, 0].std()
    return Listening(mixture.astype(np.float32), clean, audiogram)


def feedback_paths(name: str, condition: int) -> np.ndarray:
    """Two microphones' paths under one measured condition."""
    return read_audio(data_file(f"feedback/{name}.wav")).samples[:, 3 * condition :][:, :2]
