"""Choosing the order of a series in any units, and forecasting it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxhear.core.module import as_float
from jaxhear.dsp.prediction import Predictor, autocorrelation, levinson
from jaxhear.inference.gamma import Gamma
from jaxhear.inference.gaussian import Gaussian
from jaxhear.models.tvar.comparison import compare
from jaxhear.models.tvar.model import TVAR

MIN_VALUES = 8
MAX_SIZE = 50_000_000
"""The limit on samples × orders × (highest order + 1), which sets the memory."""

_NOISE_SHARES = (0.05, 1.0)
_ITERATIONS = 50


class SeriesReport(NamedTuple):
    """What was found, in the series' own units.

    Attributes:
        order: The best one.
        free_energy, probabilities: Of each order.
        coefficients, signal, noise_variance, forecast: Under the best order.
    """

    order: int
    free_energy: dict[int, float]
    probabilities: dict[int, float]
    coefficients: Gaussian
    signal: Gaussian
    noise_variance: float
    forecast: Gaussian


def analyse_series(
    values: Float[np.ndarray, " time"], orders: Sequence[int], steps: int
) -> SeriesReport:
    """Compare AR models with a bias and unknown noise, and forecast `steps` observations.

    The series is standardised, so that vague priors mean the same in any units. The free energy
    has separate minima for little and for much noise, so each order starts from both.

    Args:
        values: The series, in which NaN is missing.
        orders: Those to compare.
        steps: How many to forecast.

    Returns:
        The best order and its posterior.
    """
    observed = values[~np.isnan(values)]
    _check(len(values), observed, orders)
    peak = np.abs(observed).max() or 1.0
    centre = peak * (observed / peak).mean()
    unit = peak * max((observed / peak).std(), 1e-12)
    y = (values - centre) / unit

    priors: dict = {
        "coefficients": Gaussian(0.0, 4.0),
        "bias": Gaussian(0.0, 1.0),
        "process_precision": Gamma(0.01, 1e-8),
        "noise_precision": Gamma(0.01, 1e-8),
    }
    models = [TVAR(order, **priors) for order in orders]
    runs = [
        jax.device_get(compare(models, y, iterations=_ITERATIONS, guess=guess, accelerate=True))
        for guess in _guesses(y)
    ]
    energies = np.array([run.free_energy for run in runs], float)
    start, best = divmod(int(energies.argmin()), len(orders))
    posterior = runs[start].posteriors[best]
    weights = np.exp(energies.min() - energies.min(0))
    in_units = energies.min(0) + len(observed) * np.log(unit)

    def rescaled(belief: Gaussian) -> Gaussian:
        mean, variance = (np.asarray(part, float) for part in belief)
        return Gaussian(centre + unit * mean, unit**2 * variance)

    with np.errstate(over="ignore"):
        forecast = rescaled(models[best].forecast(posterior.state, steps).observation)
    if not (finite := np.isfinite(np.array(forecast)).all(0)).all():
        raise ValueError(
            f"The series grows so fast that its forecast overflows after {finite.argmin()} steps. "
            "Forecast fewer, or model its logarithm."
        )
    return SeriesReport(
        orders[best],
        dict(zip(orders, in_units.tolist(), strict=True)),
        dict(zip(orders, (weights / weights.sum()).tolist(), strict=True)),
        posterior.coefficients,
        rescaled(posterior.signal),
        float(unit**2 * float(posterior.noise_precision.error_variance)),
        forecast,
    )


def _check(length: int, observed: np.ndarray, orders: Sequence[int]) -> None:
    needed = max(MIN_VALUES, max(orders) + 2)
    if len(observed) < needed:
        raise ValueError(
            f"The series has {len(observed)} values, but needs at least {needed} for orders up to "
            f"{max(orders)}. Give a longer series, or lower orders."
        )
    if length * len(orders) * (max(orders) + 1) > MAX_SIZE:
        raise ValueError(
            f"{len(orders)} orders up to {max(orders)} are too many for {length} samples. "
            "Choose fewer or lower orders, or a part of the series."
        )
    peak = np.abs(observed).max()
    if peak and not 1e-100 < peak < 1e100:
        raise ValueError(f"The series reaches {peak:g}: rescale it to between 1e-100 and 1e100.")


@jax.jit
def _predictor(y: Float[Array, " time"]) -> Predictor:
    """The series has unit variance, and a floor 90 dB below that."""
    return levinson(autocorrelation(y, min(12, len(y) // 4)).at[0].add(1e-9))


def _guesses(y: Float[np.ndarray, " time"]) -> list[Gaussian]:
    """Wiener estimates of the signal, if given shares of the floor of its spectrum are noise."""
    times, observed = np.arange(len(y)), ~np.isnan(y)
    filled = np.interp(times, times[observed], y[observed])
    coefficients, variance = jax.device_get(_predictor(as_float(filled)))
    response = np.fft.rfft(np.append(1, -coefficients), 2 * len(y))[:-1]
    spectrum = variance / np.abs(response) ** 2
    guesses = []
    for noise in np.multiply(_NOISE_SHARES, np.quantile(spectrum, 0.1)):
        gain = np.maximum(1 - noise / spectrum, 0.1)
        mean = scipy.fft.idct(gain * scipy.fft.dct(filled))
        guesses.append(Gaussian(as_float(mean), as_float(np.full(len(y), noise * gain.mean()))))
    return guesses
