"""Each model's sound, free energy and gradient, beside the first release's, in one process.

python -m experiments.benchmarks.release [NAME ...] picks the models whose names hold a NAME.
"""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

RELEASE, RATE, ROUNDS = "2a75fbc", 16000, 15
HEADER = ["model", "pass", "release (ms)", "over the release", "in CPU time"]


def sound(*shape: int) -> np.ndarray:
    white = np.random.default_rng(0).normal(0, 0.005, shape)
    return lfilter([1], [1, -1.5, 0.8], white, axis=0).astype(np.float32)


def workloads(jaxhear: ModuleType) -> dict[str, Callable[[], tuple[Any, Any]]]:
    """Each model with about 2 s of sound, through names that both versions have."""
    feedback, hlc, logpower, paths = (
        importlib.import_module(f"jaxhear.{name}")
        for name in ("models.feedback", "models.hlc", "models.logpower", "scenes.paths")
    )
    ear, path, audio = jaxhear.Audiogram.standard("N3"), paths.synthetic_path(RATE), sound(2 * RATE)

    def heard(model: Any, seconds: int = 2) -> tuple[Any, Any]:
        return model, model.blocks(sound(seconds * RATE, *model.sample_shape))

    def cancelling(model: Any) -> tuple[Any, Any]:
        return model, model.blocks(audio, np.roll(audio, 200))

    def tracker() -> tuple[Any, Any]:
        fourier = logpower.ProbabilisticFourier(RATE, hop=0.016, taper=True)
        return jaxhear.LogPowerTracker(len(fourier.frequencies)), fourier(audio)

    def closed_loop() -> tuple[Any, Any]:
        parts = {"canceller": jaxhear.FeedbackCanceller(RATE), "gain": 15.0}
        device = feedback.Amplifier(RATE, forward=[jaxhear.FrequencyShift(RATE)], **parts)
        return heard(jaxhear.FeedbackLoop(device, path))

    def whole_aid() -> tuple[Any, Any]:
        aid = jaxhear.HearingAid(ear, RATE, microphones=2)
        return heard(jaxhear.FeedbackLoop(aid, path[:, None] * [1.0, 0.6]))

    coefficients, loss = 5 * sound(2, 10), hlc.ZurekDeslogeLoss(np.linspace(30, 60, 6))
    bias = jaxhear.Gaussian(0.0, 1.0)
    return {
        "ARKalman": lambda: (jaxhear.ARKalman(coefficients, np.ones(2), 0.1), 50 * audio),
        "TVAR(3)": lambda: (jaxhear.TVAR(3, drift=1e-4, bias=bias), 50 * audio[:RATE]),
        "TVAREnhancer": lambda: (m := jaxhear.TVAREnhancer(RATE), sound(32, m.block_size)),
        "LogPowerTracker": tracker,
        "Denoiser": lambda: heard(jaxhear.Denoiser(RATE)),
        "FDKF": lambda: cancelling(feedback.FDKF(RATE)),
        "NLMS": lambda: cancelling(feedback.NLMS(RATE)),
        "FeedbackCanceller in a closed loop": closed_loop,
        "Beamformer": lambda: heard(jaxhear.Beamformer(RATE)),
        "KalmanLOCO": lambda: heard(jaxhear.KalmanLOCO(RATE)),
        "KalmanLOCO, 12 s": lambda: heard(jaxhear.KalmanLOCO(RATE), 12),
        "WolaLOCO": lambda: heard(jaxhear.WolaLOCO(RATE)),
        "GainFilter": lambda: (jaxhear.GainFilter(loss), 60 + 500 * sound(500, 6)),
        "Compensator": lambda: heard(jaxhear.Compensator(ear, RATE)),
        "HearingAid in its loop": whole_aid,
    }


def compiled_calls(words: list[str]) -> Iterator[tuple[tuple[str, str], Callable[[], object]]]:
    """For whichever jaxhear `import` finds. The calls no longer need its modules."""
    jaxhear = importlib.import_module("jaxhear")

    def output(model: Any, blocks: Any) -> Any:
        return jaxhear.run(model, blocks)[1].audio

    passes = {"free energy": jaxhear.free_energy, "gradient": jax.grad(jaxhear.free_energy)}
    for name, build in workloads(jaxhear).items():
        if not words or any(word in name for word in words):
            arguments = jax.device_put(build())
            audible = {"sound": output} if isinstance(arguments[0], jaxhear.Processor) else {}
            for kind, function in (audible | passes).items():
                yield (
                    (name, kind),
                    partial(jax.jit(function).lower(*arguments).compile(), *arguments),
                )


@contextmanager
def release_on_the_path() -> Iterator[None]:
    """Within this, `import jaxhear` gives the release, unpacked from git."""

    def unload() -> dict[str, ModuleType]:
        return {n: sys.modules.pop(n) for n in list(sys.modules) if n.split(".")[0] == "jaxhear"}

    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "src"], cwd=Path(__file__).parents[2]
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        current, source = unload(), str(Path(folder) / "src")
        sys.path.insert(0, source)
        try:
            assert importlib.import_module("jaxhear").__file__.startswith(source)
            yield
        finally:
            sys.path.remove(source)
            unload()
            sys.modules.update(current)


def seconds(call: Callable[[], object]) -> np.ndarray:
    """By the clock and in CPU time. The second is the fairer on a busy machine."""
    start = np.array([time.perf_counter(), time.process_time()])
    jax.block_until_ready(call())
    return np.array([time.perf_counter(), time.process_time()]) - start


def main(words: list[str]) -> None:
    with release_on_the_path():
        released = dict(compiled_calls(words))
    print(f"| {' | '.join(HEADER)} |\n|{' --- |' * len(HEADER)}")
    for key, call in compiled_calls(words):
        rounds = np.array([[seconds(released[key]), seconds(call)] for _ in range(ROUNDS + 1)])[1:]
        wall, cpu = np.median(rounds[:, 1] / rounds[:, 0], axis=0)
        before = 1000 * np.median(rounds[:, 0, 0])
        print(f"| {' | '.join(key)} | {before:.1f} | {wall:.2f} | {cpu:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
