"""What `jaxhear process` costs as a whole process: start-up, compiling and memory."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxhear.io.audio import audio_writer

RATE = 16000
# A fresh parent, because a child's peak memory starts from that of whoever forked it.
PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def write_noise(path: Path, seconds: int) -> Path:
    second = np.random.default_rng(0).normal(0, 0.02, RATE)
    with audio_writer(path, RATE, 1, "PCM_16") as write:
        for _ in range(seconds):
            write(second)
    return path


def command_rows() -> list[list[object]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}

        def call(*command: object, **settings: str) -> tuple[float, subprocess.CompletedProcess]:
            start = time.perf_counter()
            done = subprocess.run(
                list(map(str, command)), env=environment | settings, check=True, capture_output=True
            )
            return time.perf_counter() - start, done

        process = Path(sys.executable).with_name("jaxhear"), "process", "--audiogram", "N3"
        (folder / "many").mkdir()
        clips = [write_noise(folder / f"many/{seconds}.wav", seconds) for seconds in range(1, 21)]
        log = call(*process, folder / "many", folder / "done", JAX_LOG_COMPILES="1")[1].stderr
        warm = min(call(*process, clips[4], folder / "out.wav")[0] for _ in range(3))
        bare = min(call(sys.executable, "-c", "import jax, equinox, optax")[0] for _ in range(3))
        peaks = []
        for seconds in (360, 3600):
            files = write_noise(folder / "long.wav", seconds), folder / "out.wav"
            peaks.append(
                int(call(sys.executable, "-c", PEAK_MEMORY, *process, *files)[1].stdout.split()[-1])
            )
    return [
        ["compilations for 20 files of different lengths", log.count(b"Compiling ")],
        ["5 s file, warm cache, over importing jax, equinox and optax", warm / bare],
        ["peak memory for an hour, over that for six minutes", peaks[1] / peaks[0]],
    ]
