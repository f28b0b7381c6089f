"""What a model gives the contract suite."""

from collections.abc import Callable
from typing import NamedTuple


class Case(NamedTuple):
    """`model()` builds a small model, and `inputs(rng, steps)` draws its data with NumPy."""

    model: Callable
    inputs: Callable


def noise(*shape, scale=1.0, mean=0.0):
    """Inputs of white noise, with this shape at each step."""
    return lambda rng, steps: rng.normal(mean, scale, (steps, *shape))
