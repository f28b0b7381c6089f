"""The whole aid against the clock."""

import time
from collections.abc import Iterator

import jax
import numpy as np

from experiments.benchmarks.timing import Comparison, best_time
from jaxhear import Audiogram, Compensator, FeedbackLoop, Filter, HearingAid, Stream, process
from jaxhear.models.hlc import GainFilter, ZurekDeslogeLoss
from jaxhear.scenes.paths import synthetic_path

RATE = 16000


def sound(seconds: int) -> np.ndarray:
    return np.random.default_rng(0).normal(0, 0.02, (seconds * RATE, 2)).astype(np.float32)


def comparisons() -> Iterator[Comparison]:
    aid = HearingAid(Audiogram.standard("N3"), RATE, microphones=2)
    yield Comparison("whole aid, a file", best_time(process, aid, sound(10)), "real time", 10.0)
    stream, times = Stream(aid), []
    for block in sound(4).reshape(-1, aid.block_size, 2):
        start = time.perf_counter()
        stream(block)
        times.append(time.perf_counter() - start)
    yield Comparison(
        "whole aid, median block in `Stream`", np.median(times), "real time", aid.bank.hop
    )


def workloads() -> dict[str, tuple[Filter, jax.Array | np.ndarray]]:
    compensator = Compensator(Audiogram.standard("N3"), RATE)
    aid = HearingAid(Audiogram.standard("N3"), RATE, microphones=2)
    loop = FeedbackLoop(aid, synthetic_path(RATE)[:, None] * [1.0, 0.6])
    gain_filter = GainFilter(ZurekDeslogeLoss(np.linspace(30, 60, 6)))
    levels = np.random.default_rng(0).normal(60, 10, (500, 6)).astype(np.float32)
    return {
        "GainFilter, 6 bands": (gain_filter, levels),
        "Compensator": (compensator, compensator.blocks(sound(2)[:, 0])),
        "HearingAid in its loop": (loop, loop.blocks(sound(2))),
    }
