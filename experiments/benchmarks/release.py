"""Each model's sound, free energy and gradient, beside the last release's, in one process.

python -m experiments.benchmarks.release [NAME ...] picks the models whose names hold a NAME.
"""

import importlib
import io
import os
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

RELEASE, RATE, ROUNDS, FIRST_ROUNDS = "32fbf64", 16000, 15, 2
LOOP = "HearingAid in its loop"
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
    kalman = jaxhear.ARKalman(coefficients, np.ones(2), 0.1)
    changing = np.linspace(coefficients, 0.9 * coefficients, len(audio), dtype=np.float32)
    bias = jaxhear.Gaussian(0.0, 1.0)
    return {
        "ARKalman": lambda: (kalman, 50 * audio),
        "ARKalman, changing": lambda: (kalman, jaxhear.ARInput(50 * audio, changing)),
        "TVAR(3)": lambda: (jaxhear.TVAR(3, drift=1e-4, bias=bias), 50 * audio[:RATE]),
        "TVAREnhancer": lambda: (m := jaxhear.TVAREnhancer(RATE), sound(32, m.block_size)),
        "LogPowerTracker": tracker,
        "Denoiser": lambda: heard(jaxhear.Denoiser(RATE)),
        "Denoiser, no network": lambda: heard(jaxhear.Denoiser(RATE, network=False)),
        "FDKF": lambda: cancelling(feedback.FDKF(RATE)),
        "NLMS": lambda: cancelling(feedback.NLMS(RATE)),
        "FeedbackCanceller in a closed loop": closed_loop,
        "Beamformer": lambda: heard(jaxhear.Beamformer(RATE)),
        "KalmanLOCO": lambda: heard(jaxhear.KalmanLOCO(RATE)),
        "KalmanLOCO, 12 s": lambda: heard(jaxhear.KalmanLOCO(RATE), 12),
        "WolaLOCO": lambda: heard(jaxhear.WolaLOCO(RATE)),
        "GainFilter": lambda: (jaxhear.GainFilter(loss), 60 + 500 * sound(500, 6)),
        "Compensator": lambda: heard(jaxhear.Compensator(ear, RATE)),
        LOOP: whole_aid,
    }


def compiled_calls(words: list[str]) -> Iterator[tuple[tuple[str, str], Callable[[], object]]]:
    """For whichever jaxhear `import` finds. The calls no longer need its modules."""
    jaxhear = importlib.import_module("jaxhear")

    def output(model: Any, blocks: Any) -> Any:
        return jaxhear.run(model, blocks)[1].audio

    passes = {"free energy": jaxhear.free_energy, "gradient": jax.grad(jaxhear.free_energy)}
    for name, build in workloads(jaxhear).items():
        if is_chosen(name, words):
            arguments = jax.device_put(build())
            audible = {"sound": output} if isinstance(arguments[0], jaxhear.Processor) else {}
            for kind, function in (audible | passes).items():
                yield (
                    (name, kind),
                    partial(jax.jit(function).lower(*arguments).compile(), *arguments),
                )
    for (name, kind), build in whole_calls(jaxhear).items():
        if is_chosen(name, words):
            jax.block_until_ready((call := build())())
            yield (name, kind), call


def whole_calls(jaxhear: ModuleType) -> dict[tuple[str, str], Callable[[], Callable[[], object]]]:
    """What a user calls, with its Python: for a file of 10 s, 100 live blocks, and a batch."""
    ear = jaxhear.Audiogram.standard("N3")

    def two_microphones(*settings: Any) -> Any:
        return jaxhear.HearingAid(*settings, microphones=2)

    def file(build: Callable[..., Any]) -> Callable[[], object]:
        aid = build(ear, RATE)
        return partial(jaxhear.process, aid, sound(10 * RATE, aid.channels))

    def live() -> Callable[[], object]:
        stream = jaxhear.Stream(aid := two_microphones(ear, RATE))
        blocks = sound(100 * aid.block_size, 2).reshape(100, -1, 2)
        return lambda: [stream(block) for block in blocks]

    def batch() -> Callable[[], object]:
        model, signal = workloads(jaxhear)["TVAR(3)"]()
        signals = np.resize(signal, (128, 1000))
        return partial(jaxhear.batch(jaxhear.free_energy, in_axes=(None, 0)), model, signals)

    return {
        ("HearingAid", "a file"): partial(file, two_microphones),
        ("HearingAid", "100 blocks in `Stream`"): live,
        ("BinauralAid", "a file"): partial(file, jaxhear.BinauralAid),
        ("TVAR(3)", "128 signals"): batch,
    }


def is_chosen(name: str, words: list[str]) -> bool:
    return not words or any(word in name for word in words)


def first_gradient(name: str) -> np.ndarray:
    """The `seconds` of a first gradient, compiling included, in a new process with no cache."""
    program = f"""
import jax, jaxhear
from experiments.benchmarks.release import seconds, workloads
arguments = jax.device_put(workloads(jaxhear)[{name!r}]())
print(*seconds(lambda: jax.jit(jax.grad(jaxhear.free_energy))(*arguments)))
"""
    paths = os.pathsep.join([*sys.path, str(Path(__file__).parents[2])])
    settings = os.environ | {"PYTHONPATH": paths, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=settings, text=True)
    return np.array(printed.split(), float)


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


def print_row(key: tuple[str, str], rounds: np.ndarray) -> None:
    """From the `seconds` of the release and of this version in each round."""
    wall, cpu = np.median(rounds[:, 1] / rounds[:, 0], axis=0)
    before = 1000 * np.median(rounds[:, 0, 0])
    print(f"| {' | '.join(key)} | {before:.1f} | {wall:.2f} | {cpu:.2f} |", flush=True)


def main(words: list[str]) -> None:
    with release_on_the_path():
        released = dict(compiled_calls(words))
    print(f"| {' | '.join(HEADER)} |\n|{' --- |' * len(HEADER)}")
    for key, call in compiled_calls(words):
        rounds = [[seconds(released[key]), seconds(call)] for _ in range(ROUNDS + 1)]
        print_row(key, np.array(rounds[1:]))
    if is_chosen(f"{LOOP}, first gradient", words):
        rounds = []
        for _ in range(FIRST_ROUNDS):
            with release_on_the_path():
                before = first_gradient(LOOP)
            rounds.append([before, first_gradient(LOOP)])
        print_row((LOOP, "first gradient"), np.array(rounds))


if __name__ == "__main__":
    main(sys.argv[1:])
