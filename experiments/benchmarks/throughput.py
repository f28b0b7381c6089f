"""Each model through `batch`, beside a Python loop over the same examples."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxhear
from experiments.benchmarks.timing import best_times
from experiments.benchmarks.workloads import RATE, WORKLOADS, output, sound

EXAMPLES, TONES = 32, 48
HEADER = ["task", "each in the batch (ms)", "times as fast as a loop"]


def tasks() -> Iterator[tuple[str, Callable[[Any, Any], Any], Any, Any]]:
    """A name, a function, what all examples share, and one example."""
    for name, build in WORKLOADS.items():
        if name != "HearingAid, no canceller":
            yield name, output, *build(RATE)
    ear, clean = jaxhear.Audiogram.standard("N3"), sound(RATE)
    yield "`haspi`", lambda ear, x: jaxhear.ear.haspi(x, 10 * x, RATE, ear), ear, clean
    hz, levels = np.resize([250.0, 500, 1000, 2000, 4000, 8000], TONES), np.linspace(0, 90, TONES)
    answers = hz, levels, levels > ear.at(hz)
    yield "`fit_hearing`", lambda _, x: jaxhear.fit_hearing(jaxhear.Tones(*x)).sd, None, answers


def batch_rows() -> Iterator[list[object]]:
    """The loop is timed on four of the examples."""
    for name, function, shared, example in tasks():
        stacked = jax.tree.map(lambda x: np.stack([x] * EXAMPLES), example)
        shared, example, stacked = jax.device_put((shared, example, stacked))
        many = partial(jaxhear.batch(function, in_axes=(None, 0)), shared, stacked)
        one = partial(jax.jit(function), shared, example)
        batch, loop = best_times(many, lambda one=one: [one() for _ in range(4)], repeats=3)
        yield [name, 1000 * batch / EXAMPLES, (loop / 4) / (batch / EXAMPLES)]
