import numpy as np

from jaxhear import FilterBank
from jaxhear.inference.hidden_markov import HiddenMarkovSource
from jaxhear.models import logpower
from tests.contract.case import Case, noise


def coefficients(rng, steps):
    mean = rng.normal(size=(steps, 2)) + 1j * rng.normal(size=(steps, 2))
    return logpower.Coefficients(mean, np.full((steps, 2), 0.05))


def tracker():
    dynamics = logpower.LogPowerAR([1.0, 5.0], coefficient=0.9, mean=0.5)
    return logpower.LogPowerTracker(2, dynamics, node_iterations=2)


def powers(rng, steps):
    return rng.exponential(size=(steps, 129)) * rng.lognormal(size=(steps, 1))


def source():
    rng = np.random.default_rng(0)
    spectra, jumps = rng.normal(0, 0.5, (3, 129)), rng.normal(size=(3, 3))
    return HiddenMarkovSource(FilterBank(8000), spectra, [0.01, 0.05, 0.2], jumps, 3000.0)


CASES = {
    "HiddenMarkovSource": Case(source, powers),
    "LogPowerTracker": Case(tracker, coefficients),
    "NoiseSuppressor": Case(lambda: logpower.NoiseSuppressor(FilterBank(8000)), powers),
    "RefinedSuppressor": Case(lambda: logpower.RefinedSuppressor(FilterBank(8000)), powers),
    "Denoiser": Case(lambda: logpower.Denoiser(8000, noise=source()), noise(128)),
}
