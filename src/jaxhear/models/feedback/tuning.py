"""The parameters of the default canceller, in units that hold at any sample rate."""

from typing import Any, ClassVar

from jaxtyping import Array, Float

from jaxhear.core.constraints import (
    NON_NEGATIVE,
    POSITIVE,
    UNIT_INTERVAL,
    Bounded,
    Constraint,
    Real,
)
from jaxhear.core.module import Module, parameter
from jaxhear.models.feedback.canceller import LOOP_LOSS

__all__ = ["PRIOR_FREQUENCIES", "CancellerTuning"]

PRIOR_FREQUENCIES = (0, 375, 550, 800, 1200, 1800, 2600, 4000, 6000, 8000, 12000, 20000)
"""Where the prior is given, in Hz. It is linear in dB between them."""

_FITTED: dict[str, Any] = {
    "prior": (-85.7, -72.1, -54.7, -37.2, -32.5, -28.8, -22.8, -36.1, -43.9, -35.1, -52.0, -70.5),
    "prior_decay": 1660.0,
    "drift": 0.000269,
    "change": 5.0,
    "least_size": 0.00486,
    "memory": 1.21,
    "motion_weights": (6.38, 1.01, 0.71),
    "motion_threshold": 8.71,
    "source_smoothing": 0.0132,
    "source_weights": (0.0618, 0.602, 0.391),
    "trust": 0.879,
    "tap_steps": (0.0576, 1.56),
    "tap_thresholds": (0.105, 0.0113),
    "prior_margin": 3.17,
    "tap_decay": 740.0,
}
"""From experiments/feedback/fit_feedback.py, on the paths of Linh Tran's PEM-AFC code.
`change` is above the fitted 3.66, for a quicker recovery after a change of path."""


_NO_OFFSETS = (0.0,) * len(PRIOR_FREQUENCIES[2:])


def _tuned(name: str, constraint: Constraint, needs: str | None = LOOP_LOSS) -> Any:
    return parameter(constraint, default=_FITTED[name], needs=needs)


class CancellerTuning(Module):
    """What `FeedbackCanceller` assumes. The defaults were fitted through the closed loop.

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

    prior: Float[Array, " knots"] = _tuned("prior", Real(10.0))
    prior_decay: Float[Array, ""] = _tuned("prior_decay", NON_NEGATIVE)
    drift: Float[Array, ""] = _tuned("drift", NON_NEGATIVE, needs=None)
    change: Float[Array, ""] = _tuned("change", NON_NEGATIVE)
    least_size: Float[Array, ""] = _tuned("least_size", POSITIVE)
    memory: Float[Array, ""] = _tuned("memory", POSITIVE)
    motion_weights: Float[Array, " 3"] = _tuned("motion_weights", NON_NEGATIVE)
    motion_threshold: Float[Array, ""] = _tuned("motion_threshold", Real(3.0))
    source_smoothing: Float[Array, ""] = _tuned("source_smoothing", POSITIVE)
    source_weights: Float[Array, " 3"] = _tuned("source_weights", POSITIVE)
    trust: Float[Array, ""] = _tuned("trust", UNIT_INTERVAL)
    tap_steps: Float[Array, " 2"] = _tuned("tap_steps", Bounded(0.0, 2.0))
    tap_thresholds: Float[Array, " 2"] = _tuned("tap_thresholds", POSITIVE)
    fading: Float[Array, ""] = parameter(NON_NEGATIVE, learned=False, default=3.0)
    prior_margin: Float[Array, ""] = _tuned("prior_margin", NON_NEGATIVE)
    tap_decay: Float[Array, ""] = _tuned("tap_decay", NON_NEGATIVE)
    device_level: Float[Array, " bands"] = parameter(Bounded(-15.0, 15.0), default=_NO_OFFSETS)

    def __check_init__(self) -> None:
        for name, default in (_FITTED | {"device_level": _NO_OFFSETS}).items():
            wanted = (len(default),) if isinstance(default, tuple) else ()
            if getattr(self, name).shape != wanted:
                raise ValueError(
                    f"CancellerTuning.{name} must have the shape {wanted}, "
                    f"but has {getattr(self, name).shape}."
                )
