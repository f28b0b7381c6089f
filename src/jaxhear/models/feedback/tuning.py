"""The parameters of the default canceller, in units that hold at any sample rate."""

from dataclasses import fields
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Array, Float

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, Bounded, Real
from jaxhear.core.module import Module, parameter

__all__ = ["PRIOR_FREQUENCIES", "CancellerTuning"]

PRIOR_FREQUENCIES = (0, 375, 550, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)
"""Where the prior is given, in Hz. It is linear in dB between them."""

_PRIOR = (-85.7, -72.1, -54.7, -37.2, -32.5, -28.8, -22.8, -36.1, -43.9, -35.1, -52.0, -70.5)
_NO_OFFSETS = (0.0,) * len(PRIOR_FREQUENCIES[2:])


class CancellerTuning(Module):
    """What `FeedbackCanceller` assumes.

    The defaults come from experiments/feedback/fit_feedback.py, which fits them through the closed
    loop on the paths of Linh Tran's PEM-AFC code, and then sets `change` and `fading` by hand.

    Attributes:
        prior: The power gain in dB that a path may have at each of `PRIOR_FREQUENCIES`, at least.
        prior_decay: The dB by which it falls for each second that a partition lags.
        drift, change: The variance that a still and a moving path gain in a second, relative to
            the path's power.
        least_size: That power is taken to be at least this share of the prior.
        memory: The seconds over which the path-change statistic is summed.
        motion_weights, motion_threshold: The log odds of motion weigh that statistic overall, in
            the bin and in the partition, less the threshold.
        source_smoothing, source_weights: The shares in the source's power of the bin's error, of
            that error over `source_smoothing` seconds, and of the error in all bins.
        trust: The share of a block's information that counts as new.
        tap_steps: The relative step of a negligible tap and of a large one.
        tap_thresholds: A tap is large above these times the taps' variance and mean power.
        fading: The rate, per second, at which the estimate returns to zero where the prior is
            negligible. It undoes the bias from sound that is not shifted.
        prior_margin: The prior rises in each band to this many times the estimate's power, which
            leaves room for the path to change. With zero the prior is fixed.
        tap_decay: The dB by which a tap counts as smaller for each second that it lags.
        device_level: The dB, up to ±15, that a device adds to `prior` at each frequency from 550 Hz
            up. A plain `fit` learns this and `drift`. It gets no more freedom, since in a closed
            loop a wide prior at low frequencies would pass for a good one by predicting the source.
    """

    ADDED_FIELDS: ClassVar = {"prior_margin": 0.0, "tap_decay": 0.0, "device_level": _NO_OFFSETS}

    prior: Float[Array, " knots"] = parameter(Real(10.0), default=_PRIOR)
    prior_decay: Float[Array, ""] = parameter(NON_NEGATIVE, default=1660.0)
    drift: Float[Array, ""] = parameter(NON_NEGATIVE, default=0.000269)
    change: Float[Array, ""] = parameter(NON_NEGATIVE, default=5.0)
    least_size: Float[Array, ""] = parameter(POSITIVE, default=0.00486)
    memory: Float[Array, ""] = parameter(POSITIVE, default=1.21)
    motion_weights: Float[Array, " 3"] = parameter(NON_NEGATIVE, default=(6.38, 1.01, 0.71))
    motion_threshold: Float[Array, ""] = parameter(Real(3.0), default=8.71)
    source_smoothing: Float[Array, ""] = parameter(POSITIVE, default=0.0132)
    source_weights: Float[Array, " 3"] = parameter(POSITIVE, default=(0.0618, 0.602, 0.391))
    trust: Float[Array, ""] = parameter(UNIT_INTERVAL, default=0.879)
    tap_steps: Float[Array, " 2"] = parameter(Bounded(0.0, 2.0), default=(0.0576, 1.56))
    tap_thresholds: Float[Array, " 2"] = parameter(POSITIVE, default=(0.105, 0.0113))
    fading: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False, default=3.0)
    prior_margin: Float[Array, ""] = parameter(NON_NEGATIVE, default=3.17)
    tap_decay: Float[Array, ""] = parameter(NON_NEGATIVE, default=740.0)
    device_level: Float[Array, " bands"] = parameter(Bounded(-15.0, 15.0), default=_NO_OFFSETS)

    def __check_init__(self) -> None:
        for field in fields(self):
            found, wanted = getattr(self, field.name).shape, np.shape(cast(Any, field.default))
            if found != wanted:
                raise ValueError(
                    f"CancellerTuning.{field.name} must have the shape {wanted}, but has {found}."
                )
