"""The hearing-aid speech perception and quality indices of Kates and Arehart, version 2 of each.

`signals` aligns the two sounds, `periphery` is the ear that hears them, and `perception` and
`quality` are the two papers, which share `envelopes`. The constants are the authors', as pyclarity
gives them.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhear.core.inputs import (
    AudioLike,
    as_audio,
    checked_count,
    in_default_precision,
    without_mono_axis,
)
from jaxhear.dsp.levels import REFERENCE_LEVEL
from jaxhear.ear.indices.perception import perception_index
from jaxhear.ear.indices.quality import quality_index
from jaxhear.models.hlc import Audiogram, Ears

__all__ = ["haspi", "hasqi"]


def haspi(
    reference: AudioLike,
    processed: AudioLike,
    sample_rate: int,
    audiogram: Audiogram | Ears,
    *,
    reference_level: ArrayLike = REFERENCE_LEVEL,
) -> Float[Array, ""]:
    """The hearing-aid speech perception index (HASPI), version 2: how much is understood.

    The listener hears `processed`, and a normal ear hears `reference`. The two need not be aligned,
    and the longer is cut to the shorter. A missing sample is silent. The index is too high for less
    than about 0.5 s of speech.

    Args:
        reference: The clean speech at its natural level, with no amplification.
        processed: What reaches the ear.
        sample_rate: Of both, in Hz. Under `jit` it must be static.
        audiogram: One ear's. With `Ears`, `processed` has two channels, left and right,
            `reference` has one or two, and the index is that of the better ear.
        reference_level: The level in dB SPL of a signal whose RMS is 1.

    Returns:
        The index, from 0 to 1. It is 0 if a normal ear cannot hear the reference.
    """
    return _index(perception_index, reference, processed, sample_rate, audiogram, reference_level)


def hasqi(
    reference: AudioLike,
    processed: AudioLike,
    sample_rate: int,
    audiogram: Audiogram | Ears,
    *,
    reference_level: ArrayLike = REFERENCE_LEVEL,
) -> Float[Array, ""]:
    """The hearing-aid speech quality index (HASQI), version 2: how good it sounds.

    The listener hears both sounds, and the reference with the gains of NAL-R.

    Args:
        reference: As for `haspi`.
        processed: As for `haspi`.
        sample_rate: Of both, in Hz. Under `jit` it must be static.
        audiogram: One ear's, or `Ears` for the index of the better ear, as for `haspi`.
        reference_level: The level in dB SPL of a signal whose RMS is 1.

    Returns:
        The index, from 0 to 1. It is 0 if the listener cannot hear the reference under NAL-R.
    """
    return _index(quality_index, reference, processed, sample_rate, audiogram, reference_level)


def _index(
    of_one_ear: Callable[..., Array],
    reference: AudioLike,
    processed: AudioLike,
    sample_rate: int,
    hearing: Audiogram | Ears,
    reference_level: ArrayLike,
) -> Float[Array, ""]:
    if isinstance(sample_rate, float) and sample_rate % 1 == 0:
        sample_rate = int(sample_rate)
    rate = checked_count("sample_rate", sample_rate, most=768_000, least=1000)
    both = isinstance(hearing, Ears)
    ears = hearing.measured() if isinstance(hearing, Ears) else {"left": hearing}
    if not ears or not all(isinstance(ear, Audiogram) for ear in ears.values()):
        raise TypeError(f"`audiogram` must be an `Audiogram`, or `Ears` with one, not {hearing!r}.")
    x = _channels("reference", reference, (1, 2) if both else (1,))
    y = _channels("processed", processed, (2,) if both else (1,))
    size, level = min(len(x), len(y)), jnp.asarray(reference_level, float)
    column = {"left": 0, "right": -1}
    scores = [
        of_one_ear(x[:size, column[side]], y[:size, column[side]], rate, ear, level)
        for side, ear in ears.items()
    ]
    return jnp.stack(scores).max()


def _channels(name: str, audio: AudioLike, allowed: tuple[int, ...]) -> Float[Array, "time ears"]:
    samples = without_mono_axis(as_audio(audio))
    columns = samples[:, None] if samples.ndim == 1 else samples
    if columns.ndim != 2 or columns.shape[1] not in allowed or not len(columns):
        raise ValueError(
            f"`{name}` has the shape {samples.shape}, but needs time first and "
            f"{' or '.join(map(str, allowed))} channel(s): one for an `Audiogram`, or left and "
            "right for `Ears`. For many clips, use `jaxhear.batch`."
        )
    return in_default_precision(columns)
