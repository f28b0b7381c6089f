"""What people's loudness contours say about the likelihood of a rating.

Each person rates 80 tones as their contours say. The first table is a step of expectation
maximisation on a quarter of the people, with known thresholds: the prior of `LoudnessRatings` is
right where the means are near zero. The second tests the fit on another quarter.
"""

import numpy as np

from experiments.common import print_table
from experiments.hlc.contours import contours
from jaxhear import LoudnessRatings, Thresholds, fit_hearing
from jaxhear.listener import HearingFit
from jaxhear.models.hlc import BAND_CENTRES, normal_threshold

HZ, NORMAL = np.array(BAND_CENTRES), np.asarray(normal_threshold(BAND_CENTRES))
UNKNOWNS = {"log recruitment": 11, "span": -3, "bend": -2}


def fitted(levels: np.ndarray, softest: float, *, known: bool) -> HearingFit:
    """The fit to tones from `softest` dB above the threshold up to too loud."""
    played = np.linspace(levels[0] + softest, levels[-1] + 3, 8)
    played += np.random.default_rng(0).uniform(-4, 4, played.shape)
    category = 1 + (played[:, None] >= levels).sum(axis=1)
    ratings = LoudnessRatings(
        np.resize(HZ, played.size), np.ravel(played + NORMAL), category.ravel()
    )
    return fit_hearing(ratings, Thresholds(HZ, np.where(known, levels[0], np.nan)))


def main() -> None:
    moments = [fitted(x, -5, known=True).posterior.moments() for x in contours()[1::4]]
    means, covariances = map(np.array, zip(*moments, strict=True))
    sds = np.sqrt(means.var(axis=0) + np.diag(covariances.mean(axis=0)))
    rows = [[name, means[:, i].mean(), sds[i]] for name, i in UNKNOWNS.items()]
    print_table(["unknown", "mean", "standard deviation"], rows)

    people, rows = contours()[::4], []
    energy = np.mean([fitted(x, -5, known=True).free_energy for x in people])
    print(f"With thresholds, the free energy of {len(people)} others is {energy:.1f} nats each.\n")
    for softest in (-5, 15):
        fits = [fitted(x, softest, known=False) for x in people]
        errors = np.array([fit.audiogram.at(HZ) for fit in fits]) - people[:, 0]
        covered = np.abs(errors) < 1.96 * np.array([fit.sd_at(HZ) for fit in fits])
        rows.append([softest, errors.mean(), np.abs(errors).mean(), 100 * covered.mean()])
    print_table(["softest tone", "bias (dB)", "mean error", "95 % intervals cover (%)"], rows, 1)


if __name__ == "__main__":
    main()
