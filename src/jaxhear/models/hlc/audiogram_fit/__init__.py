"""Fitting an audiogram to a recording and its preferred version. None of this is in the paper.

`pair` measures the two, `model` predicts those levels for an unknown aid and holds its priors,
`posterior` is the objective and its fit, `search` compares hypotheses, and `fitting` is the call.
"""

from jaxhear.models.hlc.audiogram_fit.fitting import MAX_SECONDS, AudiogramFit, fit_audiogram

__all__ = ["MAX_SECONDS", "AudiogramFit", "fit_audiogram"]
