"""Noise reduction with two microphones: the adaptive beamformer, and LOCO on its beam.

kalman.py is the paper's filter with its three schemes, estimation.py gives that its models, wola.py
is its baseline, and cardioids.py and beamformer.py are its beam. balance.py, matching.py, the
weights of null.py and the inferred noise of spectra.py go beyond the paper.
"""

from jaxhear.models.loco.beamformer import Beamformer
from jaxhear.models.loco.kalman import KalmanLOCO
from jaxhear.models.loco.wola import WolaLOCO

__all__ = ["Beamformer", "KalmanLOCO", "WolaLOCO"]
