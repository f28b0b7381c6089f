"""Noise reduction with two microphones: the adaptive beamformer and LOCO."""

from jaxhear.models.loco.beamformer import Beamformer

__all__ = ["Beamformer"]
