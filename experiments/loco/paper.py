"""Tables 1 to 4 and Figs. 8 to 10 of the Kalman LOCO paper, on KEMAR responses at 0 dB SNR."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from experiments.common import data_file, keep_figure, print_table, recording
from jaxhear.io.audio import read_response
from jaxhear.metrics.fidelity import mse
from jaxhear.metrics.segmental import itakura_distance, segmental_snr
from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from jaxhear.models.loco.beamformer import PairProcessor
from jaxhear.plots.figures import new_figure
from jaxhear.scenes.spatial import Scene, measured_scene

RATE = 20480
SECONDS = 8
AROUND = range(45, 360, 45)
LEFT, RIGHT = (0, 4), (1, 5)
"""The channels of each ear's front and rear microphones. The middle ones are 2 and 3."""

MEASURES = ("MSE", "sSNR", "ID")
ORDERS = (2, 4, 10, 16)


def main() -> None:
    scenes, paper = paper_scenes(), KalmanLOCO.paper
    header = ["method", *(f"{name} {measure}" for name in scenes for measure in MEASURES)]
    methods = {
        "front microphone": None,
        "paper: beamformer": Beamformer.paper(),
        "paper: WOLA-LOCO": WolaLOCO.paper(),
        **{f"paper: Kalman {scheme}": paper(scheme=scheme) for scheme in ("FS", "FF", "SS")},
        "default: beamformer": Beamformer(RATE),
        "default: WOLA-LOCO": WolaLOCO(RATE),
        **{f"default: Kalman {s}": KalmanLOCO(RATE, scheme=s) for s in ("FS", "FF", "SS")},
        "default: Kalman FS, no lag": KalmanLOCO(RATE, lag=0),
    }
    rows = [[name, *table(model, scenes).ravel()] for name, model in methods.items()]
    print_table(header, rows, digits=3)
    plot_orders(scenes, {"paper": paper, "default": functools.partial(KalmanLOCO, RATE)})


@functools.cache
def kemar(channels: tuple[int, int], rate: int) -> dict[int, Float[np.ndarray, "taps 2"]]:
    """The responses of two microphones, by azimuth."""
    files = {azimuth: data_file(f"hrir/az{azimuth:03d}.wav") for azimuth in (0, *AROUND)}
    return {azimuth: read_response(file, rate)[:, channels] for azimuth, file in files.items()}


def excerpt(name: str, start: float, seconds: float, rate: int) -> Float[np.ndarray, " samples"]:
    """Part of a recording, which wraps around at its end, at an RMS of 0.05."""
    samples = np.roll(_recording(name, rate), -int(start * rate))[: int(seconds * rate)]
    return 0.05 * samples / samples.std()


_recording = functools.cache(recording)


def paper_scenes() -> dict[str, list[Scene]]:
    """A man in front and a woman to the side, at the nearer ear; or both ears where they agree."""
    man, woman = "speech/vctk_p226_m", "speech/vctk_p225_f"
    target, other = excerpt(man, 0, SECONDS, RATE), excerpt(woman, 20, SECONDS, RATE)
    party = {
        azimuth: excerpt((woman, man)[index % 2], 10 + 7 * index, SECONDS, RATE)
        for index, azimuth in enumerate(AROUND)
    }
    layouts = {
        "90°": ({90: other}, [RIGHT]),
        "135°": ({135: other}, [RIGHT]),
        "180°": ({180: other}, [LEFT, RIGHT]),
        "party": (party, [LEFT, RIGHT]),
    }
    return {
        name: [measured_scene(target, interferers, kemar(ear, RATE)) for ear in ears]
        for name, (interferers, ears) in layouts.items()
    }


def table(
    model: PairProcessor | None, scenes: dict[str, list[Scene]]
) -> Float[np.ndarray, "scenes 3"]:
    """The three measures in each scene. The MSE is relative to the target's power."""

    def score(scene: Scene) -> list[float]:
        clean = scene.target[:, 0]
        speech, noise = model.separately(*scene) if model else (clean, scene.noise[:, 0])
        return list(_measures(clean, speech, noise))

    return np.array([np.mean([score(ear) for ear in ears], axis=0) for ears in scenes.values()])


@jax.jit
def _measures(clean: jax.Array, speech: jax.Array, noise: jax.Array) -> tuple[jax.Array, ...]:
    return (
        mse(clean, speech + noise) / clean.var(),
        segmental_snr(speech, noise, RATE),
        itakura_distance(clean, speech + noise, RATE),
    )


def plot_orders(scenes: dict[str, list[Scene]], presets: dict[str, Callable]) -> None:
    figure, axes = new_figure(len(presets), 3, sharex=True)
    rows = []
    for row, (preset, build) in zip(axes, presets.items(), strict=True):
        scores = np.array([table(build(order=order), scenes) for order in ORDERS])
        rows += [[preset, order, *mean] for order, mean in zip(ORDERS, scores.mean(1), strict=True)]
        for axis, measure, values in zip(row, MEASURES, np.moveaxis(scores, 2, 0), strict=True):
            axis.plot(ORDERS, values, "o-", label=list(scenes))
            axis.set(title=f"{measure}, {preset} settings", xlabel="model order", xticks=ORDERS)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    keep_figure("loco_orders", figure)
    print_table(["settings", "order", *MEASURES], rows, digits=3)


if __name__ == "__main__":
    main()
