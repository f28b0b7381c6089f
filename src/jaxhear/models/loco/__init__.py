"""Noise reduction with two microphones: the adaptive beamformer, and LOCO on its beam."""

from jaxhear.models.loco.beamformer import Beamformer
from jaxhear.models.loco.kalman import KalmanLOCO
from jaxhear.models.loco.wola import WolaLOCO

__all__ = ["Beamformer", "KalmanLOCO", "WolaLOCO"]
