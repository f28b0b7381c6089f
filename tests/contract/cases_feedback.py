import numpy as np

from jaxhear import FilterBank
from jaxhear.models import feedback
from jaxhear.scenes.loop import FeedbackLoop
from jaxhear.scenes.paths import MovingPath
from tests.contract.case import Case, noise

RATE, BLOCK = 8000, 4
SMALL = {"length": 0.001, "order": 1, "window": 0.002}


def echoes(rng, steps):
    played = rng.normal(size=(steps, BLOCK))
    return feedback.CancellerInput(0.1 * np.roll(played, 1) + noise(BLOCK)(rng, steps) / 9, played)


def default():
    return feedback.FeedbackCanceller(RATE, block_size=BLOCK, partition=0.0005, **SMALL)


def shift():
    return feedback.FrequencyShift(RATE, block_size=BLOCK, crossover=2000.0)


def amplifier():
    return feedback.Amplifier(RATE, gain=6.0, delay=0.005, rise=3.0, saturation=110.0)


def loop():
    path = MovingPath.abrupt([0.0, 0.2, -0.1], [0.1, 0.3], at=0.04)
    return FeedbackLoop(amplifier(), path, delay=0.001, saturation=108.0)


CASES = {
    "FDKF": Case(lambda: feedback.FDKF(RATE, overlap=2, transition=0.999, **SMALL), echoes),
    "FDAF": Case(lambda: feedback.FDAF(RATE, partitions=2, **SMALL), echoes),
    "NLMS": Case(lambda: feedback.NLMS(RATE, block_size=BLOCK, **SMALL), echoes),
    "FeedbackCanceller": Case(default, echoes),
    "FrequencyShift": Case(shift, noise(BLOCK)),
    "SpectralShift": Case(lambda: feedback.SpectralShift(FilterBank(RATE)), noise(129)),
    "Amplifier": Case(amplifier, noise(32)),
    "FeedbackLoop": Case(loop, noise(32)),
}
