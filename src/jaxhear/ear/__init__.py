"""Differentiable models of what a normal or an impaired ear hears."""

from jaxhear.ear.spectral import loudness, sii
from jaxhear.models.hlc.cochlea import Cochlea

__all__ = [
    "Cochlea",
    "loudness",
    "sii",
]
