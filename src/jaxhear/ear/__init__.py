"""Differentiable models of what a normal or an impaired ear hears."""

from jaxhear.ear.indices import haspi, hasqi
from jaxhear.ear.simulator import LossSimulator
from jaxhear.ear.spectral import loudness, sii
from jaxhear.models.hlc.cochlea import Cochlea

__all__ = [
    "Cochlea",
    "LossSimulator",
    "haspi",
    "hasqi",
    "loudness",
    "sii",
]
