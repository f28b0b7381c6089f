"""Time-varying autoregressive models, after Podusenko, Kouw and de Vries (2021)."""

from jaxhear.inference.gamma import Gamma
from jaxhear.models.tvar.comparison import compare
from jaxhear.models.tvar.enhancer import TVAREnhancer, enhance
from jaxhear.models.tvar.model import TVAR

__all__ = ["TVAR", "Gamma", "TVAREnhancer", "compare", "enhance"]
