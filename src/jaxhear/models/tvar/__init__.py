"""Time-varying autoregressive models, after Podusenko, Kouw and de Vries (2021).

model.py, filtering.py and smoothing.py are the paper's model, on the messages of
`jaxhear.inference.ar_node`. comparison.py and frames.py are its speech system. bands.py, noise.py
and series.py go beyond the paper.
"""

from jaxhear.inference.gamma import Gamma
from jaxhear.models.tvar.comparison import compare
from jaxhear.models.tvar.enhancer import TVAREnhancer, enhance
from jaxhear.models.tvar.model import TVAR

__all__ = ["TVAR", "Gamma", "TVAREnhancer", "compare", "enhance"]
