"""Timing jaxhear against a peer in one run."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax


class Comparison(NamedTuple):
    """The seconds that jaxhear and a peer, which may be "real time", take for the same task."""

    task: str
    seconds: float
    peer: str
    peer_seconds: float


def best_time(function: Callable[..., object], *args: object, repeats: int = 5) -> float:
    """The least seconds that a call takes, after one call to compile it."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return min(times[1:] or times)
