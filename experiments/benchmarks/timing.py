"""Timing jaxhear against a peer in one run."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float


class Comparison(NamedTuple):
    """The seconds that jaxhear and a peer, which may be "real time", take for the same task."""

    task: str
    seconds: float
    peer: str
    peer_seconds: float


def best_time(function: Callable[..., object], *args: object, repeats: int = 5) -> float:
    """The least seconds that a call takes, after one call to compile it."""
    return best_times(partial(function, *args), repeats=repeats)[0]


def best_times(*calls: Callable[[], object], repeats: int = 7) -> list[float]:
    """As `best_time` for each."""
    return times_in_turn(*calls, repeats=repeats).min(axis=0).tolist()


def times_in_turn(*calls: Callable[[], object], repeats: int) -> Float[np.ndarray, "repeats calls"]:
    """The seconds of each call. They take turns, so that a slow spell of the machine hits all."""

    def seconds(call: Callable[[], object]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    rounds = [[seconds(call) for call in calls] for _ in range(repeats + 1)]
    return np.array(rounds[1:] or rounds)
