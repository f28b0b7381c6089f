"""Overlapping triangular bands, on any scale of frequency."""

import numpy as np
from jaxtyping import Float, Real

__all__ = ["triangles"]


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
