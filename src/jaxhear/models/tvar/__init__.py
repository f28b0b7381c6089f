"""Time-varying autoregressive models, after Podusenko, Kouw and de Vries (2021).

model.py is the paper's model and its filter, on the messages of `jaxhear.inference.ar_node`.
smoother.py is its smoother, beliefs.py holds what the two share, and comparison.py chooses among
such models. Of estimators.py, `FrameSelection` is the paper's speech system. The other estimator,
the enhancer's inference of the noise and series.py go beyond the paper.
"""

from jaxhear.inference.gamma import Gamma
from jaxhear.models.tvar.comparison import compare
from jaxhear.models.tvar.enhancer import TVAREnhancer, enhance
from jaxhear.models.tvar.model import TVAR

__all__ = ["TVAR", "Gamma", "TVAREnhancer", "compare", "enhance"]
