import numpy as np

from jaxhear.models.loco import Beamformer, KalmanLOCO, WolaLOCO
from tests.contract.case import Case


def beamformer(matched):
    return Beamformer(8000, block_size=8, matched=matched)


def pair(rng, steps):
    """A source ahead and then one behind, with some noise at each microphone."""
    source = rng.normal(size=steps * 8 + 1).cumsum()
    source = source[1:] - 0.9 * source[:-1]
    later = 0.6 * source + 0.4 * np.append(0, source[:-1])
    heard = np.stack([source, later], axis=1).reshape(steps, 8, 2)
    heard[steps // 3 :] = heard[steps // 3 :, :, ::-1]
    return heard + 0.02 * rng.normal(size=heard.shape)


CASES = {
    "Beamformer": Case(lambda: beamformer(True), pair),
    "KalmanLOCO": Case(
        lambda: KalmanLOCO(8000, beamformer=beamformer(False), order=2, frame=0.002), pair
    ),
    "WolaLOCO": Case(
        lambda: WolaLOCO(8000, beamformer=beamformer(False), frame=0.002, delay=0.002), pair
    ),
}
