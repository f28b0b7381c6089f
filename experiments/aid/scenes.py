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


DISHES, CAR = "noise/kitchen_dishes", "noise/car_60mph"
BABBLE, TRAFFIC = "noise/babble_restaurant", "noise/city_traffic"
FITTING = (
    Setting("vctk_p226_m", 1, {90: DISHES, 225: CAR}, 0.0, 65.0),
    Setting("arctic_axb_f", 0, {135: "speech/vctk_p226_m", 270: CAR}, 0.0, 58.0),
    Setting("vctk_p226_m", 31, {180: DISHES, 45: CAR}, 3.0, 60.0),
    Setting("arctic_axb_f", 2, {225: DISHES, 180: "speech/vctk_p226_m"}, -3.0, 68.0),
    Setting("vctk_p226_m", 12, {180: "speech/arctic_axb_f", 90: CAR}, 0.0, 62.0),
    Setting("vctk_p226_m", 45, {270: "speech/arctic_axb_f", 135: DISHES}, 3.0, 60.0),
    Setting("arctic_axb_f", 1, {315: DISHES, 135: CAR}, 0.0, 65.0),
    Setting("vctk_p226_m", 60, {225: "speech/arctic_axb_f", 315: CAR}, -3.0, 65.0),
)
TESTING = (
    Setting("vctk_p225_f", 15, {225: BABBLE, 90: TRAFFIC}, -3.0, 65.0),
    Setting("arctic_aew_m", 1, {270: "speech/vctk_p225_f", 180: BABBLE}, 0.0, 62.0),
    Setting("vctk_p225_f", 46, {135: TRAFFIC, 315: BABBLE}, 3.0, 60.0),
    Setting("arctic_aew_m", 3, {135: BABBLE, 45: TRAFFIC}, 0.0, 58.0),
    Setting("vctk_p225_f", 58, {135: "speech/arctic_aew_m", 225: TRAFFIC}, 0.0, 68.0),
    Setting("vctk_p225_f", 25, {270: BABBLE, 180: "speech/arctic_aew_m"}, 3.0, 62.0),
)


def listening(setting: Setting, audiogram: Audiogram, ear: int) -> Listening:
    """The scene at the left (0) or right (1) aid. The clean speech is the front microphone's."""
    responses = {
        azimuth: read_response(data_file(f"hrir/az{azimuth:03d}.wav"), RATE)[:, [ear, 4 + ear]]
        for azimuth in (0, *setting.noises)
    }
    speech = recording(f"speech/{setting.talker}")[setting.start * RATE :][: SECONDS * RATE]
    skipped = (3 + setting.start) * RATE
    noises = {angle: np.roll(recording(name), -skipped) for angle, name in setting.noises.items()}
    noises = {angle: noise / noise.std() for angle, noise in noises.items()}
    scene = measured_scene(speech, noises, responses, snr=setting.snr)
    clean = np.asarray(at_level(scene.target[:, 0], setting.level))
    mixture = scene.mixture * clean.std() / scene.target[:, 0].std()
    return Listening(mixture.astype(np.float32), clean, audiogram)


def feedback_paths(name: str, condition: int) -> np.ndarray:
    """Two microphones' paths under one measured condition."""
    return read_audio(data_file(f"feedback/{name}.wav")).samples[:, 3 * condition :][:, :2]
