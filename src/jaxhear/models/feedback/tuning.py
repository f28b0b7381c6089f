"""The parameters of the default canceller, in units that hold at any sample rate."""

from typing import Any

from jaxtyping import Array, Float

from jaxhear.core.constraints import NON_NEGATIVE, POSITIVE, UNIT_INTERVAL, Bounded, Real
from jaxhear.core.module import Module, parameter

PRIOR_FREQUENCIES = (0, 375, 550, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)
"""Where the prior is given, in Hz. It is linear in dB between them."""

_FITTED: dict[str, Any] = {
    "prior": (-92.5, -77.0, -53.6, -48.3, -33.7, -30.4, -25.7, -24.7, -43.6, -28.9, -52.0, -70.5),
    "prior_decay": 1250.0,
    "drift": 0.000309,
    "change": 9.27,
    "least_size": 0.000261,
    "memory": 0.974,
    "motion_weights": (6.07, 1.29, 0.634),
    "motion_threshold": 9.85,
    "source_smoothing": 0.00788,
    "source_weights": (0.0841, 0.385, 0.459),
    "trust": 0.862,
    "tap_steps": (0.029, 1.62),
    "tap_thresholds": (0.181, 0.0385),
}
"""From experiments/fit_feedback.py, on the paths distributed with Linh Tran's PEM-AFC code."""


class CancellerTuning(Module):
    """What `FeedbackCanceller` assumes. The defaults were fitted through the closed loop.

    - `prior`: the power gain in dB that a path may have at each of `PRIOR_FREQUENCIES`. It falls
      by `prior_decay` dB for each second by which a partition lags.
    - `drift`, `change`: the variance that a still and a moving path gain in a second, relative to
      the path's power. That power is taken to be at least `least_size` times the prior.
    - `memory`: the seconds over which the estimate's course is judged. The log odds of motion
      weigh its straightness overall, in the bin and in the partition by `motion_weights`, less
      `motion_threshold`.
    - `source_weights`: the shares in the source's power of the bin's error, of that error over
      `source_smoothing` seconds, and of the error in all bins.
    - `trust`: the share of a block's information that counts as new.
    - `tap_steps`: the relative step of a negligible tap and of a large one. A tap is large above
      `tap_thresholds` times the taps' variance and mean power.
    - `fading`: the rate, per second, at which the estimate returns to zero where the prior is
      negligible. It undoes the bias from sound that is not shifted, and is set rather than fitted.
    """

    prior: Float[Array, " knots"] = parameter(Real(10.0), default=_FITTED["prior"])
    prior_decay: Float[Array, ""] = parameter(NON_NEGATIVE, default=_FITTED["prior_decay"])
    drift: Float[Array, ""] = parameter(NON_NEGATIVE, default=_FITTED["drift"])
    change: Float[Array, ""] = parameter(NON_NEGATIVE, default=_FITTED["change"])
    least_size: Float[Array, ""] = parameter(POSITIVE, default=_FITTED["least_size"])
    memory: Float[Array, ""] = parameter(POSITIVE, default=_FITTED["memory"])
    motion_weights: Float[Array, " 3"] = parameter(NON_NEGATIVE, default=_FITTED["motion_weights"])
    motion_threshold: Float[Array, ""] = parameter(Real(3.0), default=_FITTED["motion_threshold"])
    source_smoothing: Float[Array, ""] = parameter(POSITIVE, default=_FITTED["source_smoothing"])
    source_weights: Float[Array, " 3"] = parameter(POSITIVE, default=_FITTED["source_weights"])
    trust: Float[Array, ""] = parameter(UNIT_INTERVAL, default=_FITTED["trust"])
    tap_steps: Float[Array, " 2"] = parameter(Bounded(0.0, 2.0), default=_FITTED["tap_steps"])
    tap_thresholds: Float[Array, " 2"] = parameter(POSITIVE, default=_FITTED["tap_thresholds"])
    fading: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False, default=3.0)

    def __check_init__(self) -> None:
        for name, default in _FITTED.items():
            wanted = (len(default),) if isinstance(default, tuple) else ()
            if getattr(self, name).shape != wanted:
                raise ValueError(
                    f"CancellerTuning.{name} must have the shape {wanted}, "
                    f"but has {getattr(self, name).shape}."
                )
