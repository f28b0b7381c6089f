"""The closed loop with PEM-FDKF against the plain NumPy reference."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxhear
from experiments.benchmarks.timing import Comparison, best_time
from jaxhear.models.feedback import FDKF, Amplifier, FeedbackCanceller, FrequencyShift
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import synthetic_path
from tests.reference import feedback as reference

RATE, GAIN, BATCH = 16000, 15.0, 64


def _sources(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(scale=0.1, size=(count, 2 * RATE)).astype(np.float32)


def comparisons() -> Iterator[Comparison]:
    path, sources = synthetic_path(RATE), _sources(BATCH)
    loop = FeedbackLoop(Amplifier(RATE, canceller=FDKF(RATE), gain=GAIN), path)

    def in_numpy() -> object:
        canceller = reference.Partitioned(kalman=True)
        return reference.block_loop(canceller, sources[0], path, 10 ** (GAIN / 20), loop.latency)

    peer = best_time(in_numpy)
    one = best_time(jaxhear.process, loop, sources[0], repeats=20)
    yield Comparison("Closed loop with PEM-FDKF, 2 s", one, "NumPy", peer)
    many = best_time(jaxhear.batch(jaxhear.process, in_axes=(None, 0)), loop, sources, repeats=10)
    yield Comparison(
        f"The same in a batch of {BATCH}, for each signal", many / BATCH, "NumPy", peer
    )


def workloads() -> dict[str, tuple[jaxhear.Filter, Any]]:
    device = Amplifier(
        RATE, canceller=FeedbackCanceller(RATE), forward=[FrequencyShift(RATE)], gain=GAIN
    )
    loop = FeedbackLoop(device, synthetic_path(RATE))
    return {"FeedbackCanceller in a closed loop": (loop, loop.blocks(_sources(1)[0]))}
