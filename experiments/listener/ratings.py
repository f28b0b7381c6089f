"""What the loudness contours of 148 people say about the use of a rating scale.

The first table gives the typical style and its spread, which `LoudnessRatings` takes as its prior.
The second checks the thresholds that `fit_hearing` finds from ratings alone. Each person rates
tones as their contours say, from 15 dB above their threshold, so no rating gives that away.
"""

import jax
import numpy as np
from scipy.optimize import least_squares

from experiments.common import print_table
from experiments.hlc.contours import contours
from jaxhear import LoudnessRatings, fit_hearing
from jaxhear.listener import Listener
from jaxhear.listener.observations import TYPICAL_BEND, TYPICAL_SPAN
from jaxhear.models.hlc import BAND_CENTRES, normal_threshold

HZ, NORMAL = np.array(BAND_CENTRES), np.asarray(normal_threshold(BAND_CENTRES))


@jax.jit
def misses(style: jax.Array, thresholds: jax.Array, boundaries: LoudnessRatings) -> jax.Array:
    """By how much of the scale a listener with this span and bend misses each boundary."""
    listener = Listener(thresholds, rating_style=jax.numpy.append(style, 0.0))
    found = jax.vmap(lambda row: row.loudness(listener)[0])(boundaries)
    return found - boundaries.category / 9


def style_of(levels: np.ndarray) -> np.ndarray:
    thresholds = np.maximum(np.r_[levels[0, 0], levels[0]], 0)
    rows = np.broadcast_arrays(HZ, levels[1:] + NORMAL, np.arange(1, 10)[:, None])
    given = thresholds, LoudnessRatings(*map(np.ravel, rows))
    return least_squares(misses, [0.1, 0.1], args=given, bounds=(-4, 4), diff_step=1e-2).x


def threshold_errors(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error in dB of each band's threshold, and its standard deviation."""
    played = np.linspace(levels[0] + 15, np.maximum(levels[-1], levels[0] + 15), 8)
    category = 1 + (played[:, None] >= levels).sum(axis=1)
    fit = fit_hearing(
        LoudnessRatings(np.resize(HZ, 80), (played + NORMAL).ravel(), category.ravel())
    )
    return fit.audiogram.at(HZ) - levels[0], fit.sd_at(HZ)


def main() -> None:
    styles = np.array([*map(style_of, contours())]) + np.array([TYPICAL_SPAN, TYPICAL_BEND])
    rows = [["median", *np.median(styles, axis=0)], ["standard deviation", *styles.std(axis=0)]]
    print_table(["", "span", "bend"], rows)
    errors, sds = map(np.array, zip(*map(threshold_errors, contours()[::3]), strict=True))
    row = [
        len(errors),
        errors.mean(),
        np.abs(errors).mean(),
        100 * np.mean(abs(errors) < 1.96 * sds),
    ]
    print_table(["people", "bias (dB)", "mean error", "95 % intervals cover (%)"], [row], 1)


if __name__ == "__main__":
    main()
