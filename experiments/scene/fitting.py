"""What the fits of the scene model's two networks share."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import jaxhear.models.scene
from jaxhear.core.identifiability import dotted
from jaxhear.inference.layers import Dense, GatedUnit

_REPORT = 250


def dense(rng: np.random.Generator, inputs: int, *bias: int, gain: float = 1.0) -> Dense:
    return Dense(gain * rng.normal(size=(inputs, bias[-1])) / inputs**0.5, np.zeros(bias))


def gated_unit(rng: np.random.Generator, inputs: int, size: int) -> GatedUnit:
    """The gates start at time constants from one frame to a second."""
    gates = np.append(np.linspace(-2.5, 1, size), np.zeros(size))
    weights = dense(rng, inputs, 2 * size).weights, dense(rng, size, 2 * size, gain=0.5).weights
    return GatedUnit(Dense(weights[0], gates), weights[1])


class Descent:
    """Adam, whose rate rises to `rate` and falls again, and the running mean of its network."""

    def __init__(self, network: Any, rate: float, steps: int) -> None:
        schedule = optax.warmup_cosine_decay_schedule(0, rate, 100, steps, rate / 50)
        adam = optax.adamw(schedule, b2=0.99, weight_decay=0.01)
        optimiser = optax.chain(optax.clip_by_global_norm(1.0), adam)

        def update(network: Any, mean: Any, moments: tuple, slope: Any) -> tuple:
            change, moments = optimiser.update(slope, moments, network)
            network = optax.apply_updates(network, change)
            return network, optax.incremental_update(network, mean, 0.01), moments

        self.network, self.mean, self.moments = network, network, optimiser.init(network)
        self.update, self.losses = jax.jit(update), []

    def step(self, losses: Any, slope: Any) -> bool:
        """Now and then it prints the mean losses, and gives True."""
        state = self.update(self.network, self.mean, self.moments, slope)
        self.network, self.mean, self.moments = state
        self.losses.append(np.asarray(losses))
        if len(self.losses) % _REPORT:
            return False
        recent = np.mean(self.losses[-_REPORT:], axis=0).round(3)
        print(len(self.losses), recent, f"{time.process_time():.0f} s", flush=True)
        return True


def write(network: Any, name: str) -> None:
    """Into the package."""
    arrays = {
        dotted(path): np.asarray(x, np.float16) for path, x in jax.tree.leaves_with_path(network)
    }
    np.savez_compressed(Path(jaxhear.models.scene.__file__).with_name(name), **arrays)
