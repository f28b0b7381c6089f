"""Each model with a sound that needs no recording, for the count of steps and for accelerators."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

import jaxhear
from examples import gallery
from jaxhear.models.logpower import ProbabilisticFourier

RATE = 16000

Workload = tuple[jaxhear.Filter, Any]


def sound(samples: int, *channels: int) -> Float[np.ndarray, "samples ..."]:
    """Bursts of a resonance at about 65 dB SPL, over a hiss that differs between the channels."""
    rng = np.random.default_rng(0)
    bursts = rng.normal(0, 0.006, samples) * np.sin(8 * np.pi * np.arange(samples) / RATE)
    source = lfilter([1.0], [1.0, -1.6, 0.8], bursts)
    return (source + rng.normal(0, 0.003, (*channels, samples))).T.astype(np.float32)


def _kalman(samples: int, *, changing: bool = False) -> Workload:
    model = jaxhear.ARKalman(np.random.default_rng(0).normal(0, 0.1, (2, 10)), np.ones(2), 0.1)
    y, swing = 50 * sound(samples), np.cos(np.arange(samples, dtype=np.float32) / 500)
    each = swing[:, None, None] * np.asarray(model.coefficients)
    return model, jaxhear.ARInput(y, coefficients=each) if changing else y


def _tracker(samples: int) -> Workload:
    fourier = ProbabilisticFourier(RATE, hop=0.016, taper=True)
    return jaxhear.LogPowerTracker(len(fourier.frequencies)), fourier(sound(samples))


def _canceller(samples: int) -> Workload:
    model = jaxhear.FeedbackCanceller(RATE)
    played = np.roll(sound(samples), 200)
    return model, model.blocks(sound(samples) + 0.2 * np.roll(played, 20), played)


def _processor(name: str, *hearing: str, **settings: Any) -> Callable[[int], Workload]:
    def build(samples: int) -> Workload:
        model = getattr(jaxhear, name)(*map(jaxhear.Audiogram.standard, hearing), RATE, **settings)
        return model, model.blocks(sound(samples, *model.sample_shape))

    return build


WORKLOADS: dict[str, Callable[[int], Workload]] = {
    "ARKalman, constant": _kalman,
    "ARKalman, changing": partial(_kalman, changing=True),
    "TVAR(3)": lambda samples: (jaxhear.TVAR(3, drift=1e-6), 50 * sound(samples)),
    "the graph of TVAR(3)": lambda samples: (gallery.TVAR(3, 1e-6), 50 * sound(samples)),
    "LogPowerTracker, 16 ms hops": _tracker,
    "FeedbackCanceller": _canceller,
    **{
        name: _processor(name)
        for name in ("TVAREnhancer", "Denoiser", "Beamformer", "WolaLOCO", "KalmanLOCO")
    },
    "Compensator": _processor("Compensator", "N3"),
    "HearingAid, no canceller": _processor("HearingAid", "N3", microphones=2, canceller=False),
    "HearingAid": _processor("HearingAid", "N3", microphones=2),
    "BinauralAid": _processor("BinauralAid", "N3"),
}
"""Each builds a model, and its input for that many samples."""


def output(model: jaxhear.Filter, xs: Any) -> Any:
    """The sound of a processor, and each step's free energy for any other model."""
    outputs = jaxhear.run(model, xs)[1]
    return getattr(outputs, "audio", outputs.free_energy)
