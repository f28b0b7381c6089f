"""The free energy of two microphones: as a density, and under a plain fit."""

import warnings

import numpy as np
from jaxtyping import Float

import jaxhear
from experiments.common import print_table
from experiments.loco.paper import AROUND, RIGHT, excerpt, kemar
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.scenes.spatial import Scene, measured_scene

RATE, SECONDS = 16000, 4


def main() -> None:
    warnings.filterwarnings("ignore", "The free energy of this")
    entropy, rows = np.log(2 * np.pi * np.e * 1e-4) / 2, []
    models = [Beamformer(RATE), KalmanLOCO(RATE), WolaLOCO(RATE)]
    for model in [*models, Beamformer(8000), Beamformer(48000), KalmanLOCO.paper()]:
        white = np.random.default_rng(0).normal(0, 0.01, (8 * model.sample_rate, 2))
        excess = jaxhear.free_energy(model, white) / white.size - entropy
        rows.append([type(model).__name__, model.sample_rate, excess])
    print_table(["white noise", "Hz", "over the entropy"], rows, 3)

    rows, heard = [], scenes()
    for model in models:
        for name, scene in heard.items():
            fitted = jaxhear.fit(model, scene.mixture, steps=15).model
            change = scores(fitted, scene) - scores(model, scene)
            rows.append([type(model).__name__, name, *change])
    print_table(["plain fit", "scene", "level (dB)", "SI-SDR (dB)", "nats a sample"], rows, 3)

    rows = []
    for name, scene in heard.items():
        default = scores(models[0], scene)[2]
        for start in (0.0012, 1.0):
            result = jaxhear.fit(Beamformer(RATE, stationarity=start), scene.mixture, steps=15)
            nats = np.array([result.losses[0], result.losses.min()]) / scene.mixture.size - default
            rows.append([name, 1000 * start, 1000 * result.model.stationarity, *nats])
    header = ["stationarity (ms)", "fitted (ms)", "nats over the default's", "after the fit"]
    print_table(["scene", *header], rows, 3)


def scenes() -> dict[str, Scene]:
    man = excerpt("speech/vctk_p226_m", 0, SECONDS, RATE)
    woman = excerpt("speech/vctk_p225_f", 20, SECONDS, RATE)
    kitchen = {a: excerpt("noise/kitchen_dishes", a / 60, SECONDS, RATE) for a in AROUND}
    return {
        "a talker at 135°, 0 dB": measured_scene(man, {135: woman}, kemar(RIGHT, RATE)),
        "a kitchen, 5 dB": measured_scene(woman, kitchen, kemar(RIGHT, RATE), snr=5.0),
    }


def scores(model: jaxhear.Processor, scene: Scene) -> Float[np.ndarray, " 3"]:
    speech = np.asarray(jaxhear.process(model, scene.mixture))
    nats = jaxhear.free_energy(model, scene.mixture) / scene.mixture.size
    return np.array([20 * np.log10(speech.std()), si_sdr(scene.target[:, 0], speech), nats])


if __name__ == "__main__":
    main()
