"""Fit LOCO's defaults by gradient, on the left ear and the two ARCTIC talkers."""

import numpy as np
import optax
from jaxtyping import Array, Float

import jaxhear
from experiments.common import print_table
from experiments.loco.paper import AROUND, LEFT, excerpt, kemar
from jaxhear.metrics.fidelity import snr
from jaxhear.metrics.segmental import itakura_distance
from jaxhear.models.loco import KalmanLOCO, WolaLOCO
from jaxhear.scenes.spatial import measured_scene

RATE = 16000
SECONDS = 4
TALKERS = ("speech/arctic_aew_m", "speech/arctic_axb_f")


def main() -> None:
    scenes, rows = training_scenes(), []
    by_hand = {"noise_scale": 0.0, "smoothing": 0.03, "memory": 1.0}
    for start, trainable in (
        (WolaLOCO(RATE, **by_hand), lambda model: model.spectra),
        (
            KalmanLOCO(RATE, **by_hand, measurement_noise=-50.0),
            lambda model: (model.spectra, model.measurement_noise),
        ),
    ):
        optimizer = optax.adam(optax.cosine_decay_schedule(0.3, 25))
        model, losses, _ = jaxhear.fit(
            start, scenes, loss=mean_error, optimizer=optimizer, trainable=trainable, steps=25
        )
        spectra = model.spectra
        fitted = spectra.noise_scale, 1000 * spectra.smoothing, spectra.memory
        noise = getattr(model, "measurement_noise", "")
        rows.append([type(model).__name__, losses[0], losses.min(), *fitted, noise])
    header = ["loss before", "after", "noise_scale (dB)", "smoothing (ms)", "memory (s)"]
    print_table(["model", *header, "measurement_noise (dB)"], rows)


def training_scenes() -> Float[np.ndarray, "scenes 2 samples 2"]:
    """One interferer, a party and a restaurant, at SNRs from 0 to 10 dB."""
    man, woman = (excerpt(name, 0, SECONDS, RATE) for name in TALKERS)
    party = {a: excerpt(TALKERS[i % 2], 2 + 0.9 * i, SECONDS, RATE) for i, a in enumerate(AROUND)}
    restaurant = {a: excerpt("noise/babble_restaurant", a / 12, SECONDS, RATE) for a in AROUND}
    layouts = [
        (man, {270: woman}, 0),
        (woman, {270: man}, 5),
        (woman, {225: man}, 0),
        (man, {180: woman}, 0),
        (woman, {180: man}, 10),
        (man, party, 0),
        (woman, restaurant, 5),
    ]
    responses = kemar(LEFT, RATE)
    return np.array([measured_scene(s, noise, responses, snr=snr) for s, noise, snr in layouts])


def mean_error(
    model: KalmanLOCO | WolaLOCO, scenes: Float[Array, "scenes 2 samples 2"]
) -> Float[Array, ""]:
    """The error against the target at the front microphone in dB, plus the Itakura distance.

    The error alone is blind to the weak high frequencies that the measurement noise removes.
    """

    def error(scene: Float[Array, "2 samples 2"]) -> Float[Array, ""]:
        clean, speech = scene[0, :, 0], jaxhear.process(model, scene.sum(0))
        return itakura_distance(clean, speech, RATE) - snr(clean, speech)

    return jaxhear.batch(error)(scenes).mean()


if __name__ == "__main__":
    main()
