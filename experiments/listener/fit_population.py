"""Fit the prior over audiograms to the NHANES ears, and write it into the package."""

import json

import numpy as np
from jaxtyping import Float
from sklearn.mixture import GaussianMixture

from experiments.listener.ears import FREQUENCIES, is_impaired, nhanes_ears
from jaxhear.models.hlc.audiogram import AUDIOMETRIC_FREQUENCIES, POPULATION

NORMAL_COMPONENTS, IMPAIRED_COMPONENTS = 3, 6
ROUNDING_VARIANCE = 5**2 / 12
UNUSUAL = {"weight": 0.005, "mean": 50.0, "sd": 30.0, "octaves": 4.0}

Component = tuple[float, Float[np.ndarray, " points"], Float[np.ndarray, "points points"]]


def components(ears: Float[np.ndarray, "ears 7"], count: int, share: float) -> list[Component]:
    """A mixture for `ears`, whose weights add up to `share`."""
    mixture = GaussianMixture(
        count, reg_covar=ROUNDING_VARIANCE, tol=1e-4, max_iter=500, n_init=2, random_state=0
    ).fit(ears)
    return list(zip(share * mixture.weights_, mixture.means_, mixture.covariances_, strict=True))


def extended(weight: float, mean: np.ndarray, covariance: np.ndarray) -> Component:
    """The component at all audiometric frequencies, as a random walk over log frequency.

    Below 500 Hz it steps, in each octave, as far as it does from 1000 to 500 Hz. At 750 and
    1500 Hz it is a bridge between its neighbours.
    """
    wanted = AUDIOMETRIC_FREQUENCIES
    mixing = np.stack([np.interp(np.log(wanted), np.log(FREQUENCIES), row) for row in np.eye(7)], 1)
    steps = np.diff(np.eye(7), axis=0)
    to_1000, to_2000, *_ = np.diag(steps @ covariance @ steps.T)
    walk = np.zeros((len(wanted), len(wanted)))
    walk[:2, :2] = to_1000 * np.array([[2, 1], [1, 1]])
    for frequency, octave in ((750, to_1000), (1500, to_2000)):
        walk[wanted.index(frequency), wanted.index(frequency)] = octave / 4
    return weight, mixing @ mean, mixing @ covariance @ mixing.T + walk


def unusual(weight: float, mean: float, sd: float, octaves: float) -> Component:
    """A wide component, so that an ear unlike any in the survey can still be found."""
    places = np.log2(AUDIOMETRIC_FREQUENCIES)
    apart = np.abs(np.subtract.outer(places, places))
    return weight, np.full(len(places), mean), sd**2 * np.exp(-apart / octaves)


def main() -> None:
    ears = nhanes_ears("prior")
    impaired = is_impaired(ears)
    # Fitted apart, or the many normal ears would take most of the components.
    parts = components(ears[~impaired], NORMAL_COMPONENTS, 1 - impaired.mean())
    parts += components(ears[impaired], IMPAIRED_COMPONENTS, impaired.mean())
    parts = [extended(*part) for part in sorted(parts, key=lambda part: part[1].mean())]
    weights, means, covariances = map(np.array, zip(*parts, unusual(**UNUSUAL), strict=True))
    fitted = {
        "weights": (weights / weights.sum()).round(5).tolist(),
        "means": means.round(2).tolist(),
        "covariances": covariances.round(2).tolist(),
    }
    POPULATION.write_text(json.dumps(fitted) + "\n", encoding="utf-8")
    print(f"{len(ears)} ears, {impaired.sum()} of them impaired")
    for weight, mean in zip(fitted["weights"], means, strict=True):
        print(f"{weight:.3f}", mean.round())


if __name__ == "__main__":
    main()
