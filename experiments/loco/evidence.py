"""What the free energy of two microphones identifies, and what a plain fit by it does."""

import warnings
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

import jaxhear
from experiments.common import keep_figure, print_table
from experiments.loco.paper import AROUND, LEFT, RIGHT, excerpt, kemar
from jaxhear.metrics.fidelity import si_sdr
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.plots.figures import new_figure
from jaxhear.scenes.spatial import Scene, free_field_scene, measured_scene

RATE, SECONDS, STEPS = 16000, 3, 40
BAD = {"noise_scale": 18.0, "smoothing": 0.1}
DRAWN = {
    "noise_scale": (-18, -12, -6, -3, 0, 2.3, 6, 9, 12, 18),
    "smoothing": (0.0001, 0.001, 0.002, 0.0028, 0.005, 0.01, 0.03, 0.1),
}
TIMES = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 30)


def main() -> None:
    warnings.filterwarnings("ignore", "The free energy of this")
    heard = scenes()
    each_parameter(heard)
    draw(heard)
    plain_fits(heard)


def scenes() -> dict[str, Scene]:
    """Other talkers, noises and places than those that chose Kalman LOCO's bounds for a fit."""
    man, woman = (excerpt(f"speech/arctic_{x}", 1, SECONDS, RATE) for x in ("aew_m", "axb_f"))

    def around(noise: str) -> dict[int, Float[np.ndarray, " samples"]]:
        return {a: excerpt(f"noise/{noise}", a / 60, SECONDS, RATE) for a in AROUND}

    left, right = kemar(LEFT, RATE), kemar(RIGHT, RATE)
    return {
        "talker at 180°": measured_scene(woman, {180: man}, right),
        "talker at 225°": measured_scene(man, {225: woman}, left),
        "talker at 120°, free field": free_field_scene(woman, {120: man}, RATE),
        "traffic": measured_scene(man, around("city_traffic"), left, snr=5.0),
        "car": measured_scene(woman, around("car_60mph"), right, snr=5.0),
        "restaurant": measured_scene(woman, around("babble_restaurant"), left, snr=5.0),
    }


@eqx.filter_jit
def scores(model: jaxhear.Processor, scene: Scene) -> tuple[Array, Array]:
    """Nats a sample, and the SI-SDR in dB."""
    mixture = scene.mixture
    outputs = jaxhear.run(model, model.blocks(mixture, tail=model.latency))[1]
    speech = outputs.audio.ravel()[model.latency :][: len(mixture)]
    return outputs.free_energy.sum() / len(mixture), si_sdr(scene.target[:, 0], speech)


def sweep(build: Callable, name: str, values: tuple, scene: Scene) -> Float[np.ndarray, "values 2"]:
    """The scores with each value of one setting, less those of the defaults."""
    found = [scores(build(RATE, **{name: float(value)}), scene) for value in values]
    return np.array(found) - np.array(scores(build(RATE), scene))


def each_parameter(heard: dict[str, Scene]) -> None:
    def steered(rate: int, **settings: float) -> KalmanLOCO:
        return KalmanLOCO(rate, beamformer=Beamformer(rate, **settings))

    levels = {"measurement_noise": (-70, -63, -50, -40, -30, -20)}
    grids: dict[str, tuple[Callable, dict[str, tuple]]] = {
        "Beamformer": (Beamformer, {"adaptation": TIMES, "memory": TIMES}),
        "KalmanLOCO": (KalmanLOCO, DRAWN | levels | {"memory": TIMES}),
        "its beamformer": (steered, {"adaptation": TIMES, "memory": TIMES}),
        "WolaLOCO": (WolaLOCO, DRAWN | {"memory": TIMES}),
    }
    rows = []
    for model, (build, grid) in grids.items():
        for name, values in grid.items():
            each = np.array([sweep(build, name, values, scene) for scene in heard.values()])
            best = each[:, :, 0].argmin(axis=1)
            change, picked = each[np.arange(len(best)), best, 1], np.array(values)[best]
            chosen = f"{picked.min():g} to {picked.max():g}"
            rows.append([model, name, chosen, change.mean(), change.min()])
    print("One setting at a time at its least free energy, and the change in SI-SDR in dB")
    print_table(["model", "setting", "chosen", "mean", "worst"], rows)


def draw(heard: dict[str, Scene]) -> None:
    figure, axes = new_figure(1, 2, size=(10, 3.8), sharey=True)
    for axis, (name, values) in zip(axes, DRAWN.items(), strict=True):
        for label, scene in heard.items():
            energy, quality = sweep(KalmanLOCO, name, values, scene).T
            (line,) = axis.plot(energy, quality, ".-", label=label)
            axis.plot(energy.min(), quality[energy.argmin()], "o", color=line.get_color())
        axis.set_xscale("symlog", linthresh=0.03)
        axis.set(title=f"{name} from {values[0]:g} to {values[-1]:g}")
        axis.set(xlabel="Free energy over the defaults' (nats a sample)")
        axis.grid(alpha=0.3)
    axes[0].set(ylabel="SI-SDR over the defaults' (dB)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    keep_figure("loco_evidence", figure)


def plain_fits(heard: dict[str, Scene]) -> None:
    rows = []
    for build in (KalmanLOCO, WolaLOCO):
        for label, scene in heard.items():
            starts = build(RATE), build(RATE, **BAD)
            fitted = [jaxhear.fit(start, scene.mixture, steps=STEPS).model for start in starts]
            models = starts[0], fitted[0], starts[1], fitted[1]
            rows.append([build.__name__, label, *(scores(model, scene)[1] for model in models)])
    print_table(["SI-SDR (dB)", "scene", "defaults", "fitted", "bad settings", "fitted"], rows)


if __name__ == "__main__":
    main()
