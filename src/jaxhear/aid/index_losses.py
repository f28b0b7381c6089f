"""HASPI and HASQI as losses for `fit`. Either would reward a louder aid, so loudness is bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhear.aid.perception import Listening
from jaxhear.core.inputs import as_audio
from jaxhear.core.module import is_traced
from jaxhear.core.processor import Processor, process
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.ear import haspi, hasqi, loudness
from jaxhear.models.hlc import Audiogram

_PENALTY = 3.0  # For each unit of log loudness: more than either index gains from it.
_KNEE = 0.02  # A soft knee suits an optimiser, and makes it stop a few percent short of the bound.
_INAUDIBLE_SONES = 1e-3


def haspi_loss(
    aid: Processor, listening: Listening, max_loudness: ArrayLike | None = None
) -> Float[Array, ""]:
    """1 - HASPI of the aid's output, plus a steep penalty for loudness beyond a bound.

    Args:
        aid: A `HearingAid`, a `Compensator`, or a `FeedbackLoop` around one.
        listening: The sounds, and the listener's `Audiogram`.
        max_loudness: In sones. The default is what a normal ear hears at the front microphone.

    Returns:
        The loss, which is from 0 to 1 within the bound.
    """
    return _bounded(haspi, aid, listening, max_loudness)


def hasqi_loss(
    aid: Processor, listening: Listening, max_loudness: ArrayLike | None = None
) -> Float[Array, ""]:
    """1 - HASQI of the aid's output, with the same penalty.

    Args:
        aid: As for `haspi_loss`.
        listening: As for `haspi_loss`.
        max_loudness: As for `haspi_loss`.

    Returns:
        The loss, which is from 0 to 1 within the bound.
    """
    return _bounded(hasqi, aid, listening, max_loudness)


def _bounded(
    index: Callable[..., Array], aid: Processor, listening: Listening, bound: ArrayLike | None
) -> Float[Array, ""]:
    microphones, clean, ear = listening
    if not isinstance(ear, Audiogram):
        raise TypeError(f"An index's loss needs one ear's `Audiogram`, not a {type(ear).__name__}.")
    if not (bound is None or is_traced(bound) or np.asarray(bound) > 0):
        raise ValueError(f"`max_loudness` must be a positive number of sones, but got {bound}.")
    rate, level = aid.sample_rate, getattr(aid, "reference_level", REFERENCE_LEVEL)
    aided = process(aid, microphones)
    if bound is None:
        heard = as_audio(microphones)
        bound = loudness(heard.reshape(len(heard), -1)[:, 0], rate, reference_level=level)
    sones = loudness(aided, rate, ear, reference_level=level)
    excess = jnp.log((sones + _INAUDIBLE_SONES) / (bound + _INAUDIBLE_SONES))
    penalty = _PENALTY * _KNEE * jax.nn.softplus(excess / _KNEE)
    return 1 - index(clean, aided, rate, ear, reference_level=level) + penalty
