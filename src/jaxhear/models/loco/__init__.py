"""Noise reduction with two microphones: the adaptive beamformer, and LOCO on its beam.

kalman.py is the paper's filter with its three schemes, wola.py is its baseline, and cardioids.py
and beamformer.py are its beam. matching.py, the weights that place the null and the inferred noise
of post_filter.py go beyond the paper.
"""

from jaxhear.models.loco.beamformer import Beamformer
from jaxhear.models.loco.kalman import KalmanLOCO
from jaxhear.models.loco.wola import WolaLOCO

__all__ = ["Beamformer", "KalmanLOCO", "WolaLOCO"]
