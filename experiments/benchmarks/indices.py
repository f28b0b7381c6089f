"""HASPI and HASQI against pyclarity's, and the memory of their gradients.

Run as a module with an index's name, this takes its gradient for 10 s of sound.
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from experiments.benchmarks.commands import PEAK_MEMORY
from experiments.benchmarks.timing import Comparison, best_time
from jaxhear import Audiogram, at_level, ear, read_audio
from jaxhear.cli.listening.playback import DEMO_VOICE

RATE, INDICES = 16000, ("haspi", "hasqi")


def sounds(seconds: int) -> tuple[np.ndarray, np.ndarray]:
    clean = np.asarray(at_level(read_audio(DEMO_VOICE, RATE).samples[: seconds * RATE, 0], 65.0))
    return clean, 10 * clean + np.random.default_rng(0).normal(0, 0.03, len(clean)).astype("f")


def comparisons() -> Iterator[Comparison]:
    from experiments import judges  # Importing pyclarity would count in the memory below.

    given, audiogram = sounds(2), Audiogram.standard("N3")
    for name in INDICES:
        index = partial(getattr(ear, name), sample_rate=RATE, audiogram=audiogram)
        theirs = best_time(getattr(judges, name), *given, audiogram, repeats=2)
        yield Comparison(f"`{name}`, 2 s", best_time(index, *given), "pyclarity", theirs)
        seconds = best_time(jax.jit(jax.grad(index, 1)), *given)
        yield Comparison(f"`{name}`, its gradient", seconds, "pyclarity's value", theirs)


def workloads() -> dict:
    return {}


def memory_rows() -> list[list[object]]:
    """The peak of a whole process, with JAX and the compiler."""
    command = sys.executable, "-c", PEAK_MEMORY, sys.executable, "-m", __name__
    return [[f"`{x}`", int(subprocess.check_output([*command, x])) // 1024] for x in INDICES]


if __name__ == "__main__":
    gradient = jax.grad(getattr(ear, sys.argv[1]), 1)
    gradient(*sounds(10), RATE, Audiogram.standard("N3")).block_until_ready()
