"""Checking and aligning the columns of a table of observations, without compiling anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.inputs import checked_count
from jaxhear.core.module import as_float, is_traced
from jaxhear.listener.model import SPEECH_LEVELS
from jaxhear.models.hlc import BAND_CENTRES
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES


class Allowed(NamedTuple):
    """The values that a column may hold. `wording` completes the phrase "must be ..."."""

    contains: Callable[[Any], Any]
    wording: str


def between(low: float, high: float, unit: str) -> Allowed:
    """From `low` to `high` inclusive."""
    return Allowed(lambda x: (x >= low) & (x <= high), f"from {low:g} to {high:g} {unit}".strip())


def categories(count: int) -> Allowed:
    """The categories of a scale."""
    scale = np.arange(1, checked_count("categories", count, 101, least=3) + 1)
    return Allowed(lambda x: np.isin(x, scale), f"a whole number from 1 to {count}")


FREQUENCY = between(AUDIOMETRIC_FREQUENCIES[0], AUDIOMETRIC_FREQUENCIES[-1], "Hz")
HEARING_LEVEL = between(-60, 140, "dB HL")
SOUND_LEVEL = between(-30, 140, "dB SPL")
GAIN = between(-80, 100, "dB")
WIDTH = between(0.1, 100, "dB")
RATE = between(0, 0.5, "")
YES_OR_NO = Allowed(lambda x: (x == 0) | (x == 1), "True or False, or 1 or 0")


def checked(name: str, values: Any, allowed: Allowed) -> Any:
    """`values` as floats, if each is `allowed` or missing. A masked entry is missing."""
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        numbers: np.ndarray = np.ma.asarray(values, float).filled(np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be {allowed.wording}, but is not all numbers.") from None
    if (wrong := numbers[~(allowed.contains(numbers) | np.isnan(numbers))]).size:
        raise ValueError(f"`{name}` must be {allowed.wording}, but got {wrong[0]:g}.")
    return numbers


def rows(**named: tuple[Any, Allowed]) -> list[Float[Array, "*trials"]]:
    """Each column as floats of one shape. A single number stands for every row."""
    columns = {name: checked(name, *column) for name, column in named.items()}
    shapes = {name: column.shape for name, column in columns.items() if column.ndim}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"Each column needs a value for each observation, but got {shapes}.")
    return [_broadcast(column, max(shapes.values(), default=(1,))) for column in columns.values()]


def gain_tables(gains: Any, trials: tuple[int, ...]) -> Float[Array, "*trials 3 bands"]:
    """A setting's gains by speech level and band, for each trial. One table stands for all."""
    table, gains = (len(SPEECH_LEVELS), len(BAND_CENTRES)), checked("gain", gains, GAIN)
    if gains.size == 0:
        gains = gains.reshape(0, *table)
    if gains.shape not in (table, trials + table):
        raise ValueError(
            f"Settings need gains of shape {trials + table}, by trial, speech level and band, "
            f"but got {gains.shape}."
        )
    return _broadcast(gains, trials + table)


def _broadcast(values: Any, shape: tuple[int, ...]) -> Array:
    return as_float((jnp if is_traced(values) else np).broadcast_to(values, shape))
