"""Overlapping triangular bands, on any scale of frequency."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Real

from jaxhear.core.numerics import matmul


class Bands(NamedTuple):
    """Between bins and bands, a row at a time: XLA passes a product of matrices to its threads.

    Attributes:
        average, spread: The matrices from bins to bands, and back.
    """

    average: Float[np.ndarray, "bins bands"]
    spread: Float[np.ndarray, "bands bins"]

    @classmethod
    def weighted(
        cls, weights: Float[np.ndarray, "bands bins"], spread: Float[np.ndarray, "bands bins"]
    ) -> "Bands":
        """The bands whose means give their bins these `weights`."""
        return cls((weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)).T, spread)

    def of_bins(self, values: Float[Array, " bins"]) -> Float[Array, " bands"]:
        """The mean of `values` in each band."""
        return matmul(values, self.average)

    def in_bins(self, values: Float[Array, " bands"]) -> Float[Array, " bins"]:
        """`values` interpolated between the centres of the bands."""
        return matmul(values, self.spread)


def warped(
    frequencies: Float[np.ndarray, " n"], low: float, high: float, count: int, *, corner: float
) -> Float[np.ndarray, " n"]:
    """The place of each frequency among `count` bands from `low` to `high` Hz, counted from 0.

    The bands are evenly spaced in Hz well under the `corner`, and in octaves well over it.
    """
    first, last = np.log1p(np.array([low, high]) / corner)
    return (np.log1p(frequencies / corner) - first) / (last - first) * (count - 1)


def triangles(
    centres: Real[np.ndarray, " bands"], places: Real[np.ndarray, " n"]
) -> Float[np.ndarray, "bands n"]:
    """The share that each band has in each of `places`.

    Args:
        centres: Ascending. Each band peaks at its own, and falls to zero at its neighbours'.
        places: On the same scale. Beyond the outermost centres they belong to the outermost bands.

    Returns:
        Weights that add up to one at each place, and so also interpolate from bands to places.
    """
    return np.stack([np.interp(places, centres, peak) for peak in np.eye(len(centres))])
